import math
from types import SimpleNamespace

import cvxpy
import numpy as np
import pytest

from qpq_protocol.bargaining.central.reference import Candidates
from qpq_protocol.bargaining.distributed import constrained
from qpq_protocol.bargaining.distributed.constrained import ConstrainedSolver
from qpq_protocol.bargaining.distributed.stopping import Verdict
from qpq_protocol.errors import InputError, QpqError
from qpq_protocol.market.terms import Terms
from tests.bargaining.sitting import Sitting, assert_fit_for_the_wire, binding_rules, solver
from tests.markets import PRICE, VARIANTS, random_market


def optimum(market, sitting, rules):
    """Both parties' rules in one central problem."""
    table = Candidates.of(market[0])
    policy, rebate, unit = cvxpy.Variable(len(table.items)), cvxpy.Variable(), sitting.cp.ideal
    cp, cdn = (np.concatenate([m.values for m in p.margins]) / unit for p in (sitting.cp, sitting.cdn))
    gains = cvxpy.hstack([cp @ (policy - table.baseline) + rebate, cdn @ (policy - table.baseline) - rebate])
    room = sitting.cp.half_range * PRICE * table.rates * table.sizes * (1 - table.baseline) / unit @ policy
    constraints = [*table.constraints(policy), *rules(policy), cvxpy.abs(rebate) <= room]
    cvxpy.Problem(cvxpy.Maximize(cvxpy.geo_mean(gains)), constraints).solve(solver="CLARABEL")
    return SimpleNamespace(cp_gain=unit * gains.value[0], cdn_gain=unit * gains.value[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variant", "discount"), [("plain", 0.3), ("everything", 0.3), ("weights and sizes", (0.2, 0.4))]
)
def test_the_signed_policy_meets_both_sides_rules_within_a_true_gap(variant, discount):
    market = random_market(20, items=20, **VARIANTS[variant])
    sitting = Sitting(*market, Terms(PRICE, discount), users_a_block=5)
    exposure, load = binding_rules(market[0], sitting)
    best = optimum(market, sitting, lambda policy: exposure(policy) + load(policy))
    assert best.cp_gain * best.cdn_gain < 0.999 * sitting.central().cp_gain * sitting.central().cdn_gain
    for played in sitting.play(cp=solver(exposure), cdn=solver(load)):
        assert_fit_for_the_wire(sitting.blocks, played.cp.policy)
        if played.judgement.gap < math.inf:
            policy = cvxpy.Constant(sitting.dense(played.cp.policy))
            assert all(rule.violation() <= 1e-4 for rule in exposure(policy) + load(policy))
            assert sitting.cp.meets_floors(played.cp.policy)
            assert sitting.shortfall(played.cp, best) <= played.judgement.gap + 1e-6
        if played.judgement.verdict is not Verdict.CONTINUE:
            break
    assert played.judgement.verdict is Verdict.AGREE


@pytest.fixture
def sitting():
    return Sitting(*random_market(21, users=4, items=12), Terms(PRICE, 0.3))


def test_rules_that_contradict_each_other_end_in_no_deal(sitting):
    result = sitting.bargain(cp=solver(lambda y: [y[0] >= 0.8]), cdn=solver(lambda y: [y[0] <= 0.2]))
    assert result.rounds and (result.verdict, result.offer) == (Verdict.NO_DEAL, None)


def test_rules_that_leave_no_gain_end_it_at_once(sitting):
    assert not ConstrainedSolver(sitting.cp, lambda y, rows: [y == rows.baseline]).can_gain()


@pytest.mark.slow
def test_a_replay_gives_the_same_rounds(sitting):
    first, second = (sitting.bargain(cdn=solver(lambda y: [y <= 0.9])).history for _ in range(2))
    assert first == second and len(first) > 1


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        (lambda y, rows: [y >= 0, cvxpy.norm(y) >= 1], "rule 2 is not a constraint"),
        (lambda y, rows: [True], "rule 1 is not a constraint"),
        (lambda y, rows: y >= 0, "must return a list"),
        (lambda y, rows: [y <= cvxpy.Variable()], "other than the policy"),
        (lambda y, rows: [rows.of_item("item999") @ y >= 1], "item999"),
        (lambda y, rows: [rows.of_item("item001") @ y >= 5], "no policy meets"),
    ],
)
def test_a_rule_that_cannot_work_is_refused(sitting, rules, message):
    with pytest.raises(InputError, match=message):
        ConstrainedSolver(sitting.cp, rules).can_gain()


def test_a_market_past_the_limit_is_refused(sitting, monkeypatch):
    monkeypatch.setattr(constrained, "MAX_CANDIDATES_WITH_RULES", 47)
    with pytest.raises(InputError, match="48 candidates"):
        ConstrainedSolver(sitting.cp, lambda y, rows: [])


def test_a_passing_solver_failure_is_ridden_out_and_a_lasting_one_is_an_error(sitting, monkeypatch):
    solve, calls = constrained._solve, iter(range(10**6))
    monkeypatch.setattr(
        constrained, "_solve", lambda *task: "failed" if 6 < next(calls) < 10 else solve(*task)
    )
    assert sitting.bargain(cp=solver(lambda y: [y <= 0.9])).verdict is Verdict.AGREE
    monkeypatch.setattr(constrained, "_solve", lambda *task: "failed")
    with pytest.raises(QpqError, match="could not solve"):
        sitting.bargain(cp=solver(lambda y: [y <= 0.9]))
