import math
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from qpq_protocol.bargaining.distributed.consensus import Consensus, Start, is_well_formed
from qpq_protocol.bargaining.distributed.local import FastSolver
from qpq_protocol.bargaining.distributed.pace import Arithmetic
from qpq_protocol.bargaining.distributed.stopping import Report, StoppingRule, Verdict
from qpq_protocol.bargaining.duals import Duals
from qpq_protocol.compute.workers import Threads
from qpq_protocol.limits import MAX_AMOUNT, MAX_PENALTY, MIN_PENALTY
from qpq_protocol.market.model import UNIT, Allocation, Role
from qpq_protocol.market.terms import Terms
from tests.bargaining.sitting import Sitting, assert_fit_for_the_wire, erratic_offer, full_rebates
from tests.markets import PRICE, VARIANTS, random_market

RANGE = Terms(PRICE, (0.1, 0.4))


def assert_sane(step):
    assert math.isfinite(step.primal_residual) and math.isfinite(step.dual_residual)
    assert MIN_PENALTY <= step.penalty <= MAX_PENALTY


def test_rulings_and_reports_do_not_depend_on_the_threads():
    market, runs = random_market(0, users=40, **VARIANTS["everything"]), []
    for count in (1, 3):
        with Threads(count) as workers:
            rounds = islice(Sitting(*market, RANGE, workers=workers, users_a_block=4).play(), 8)
            runs.append([(played.step, played.cp.report, played.cdn.report) for played in rounds])
    assert runs[0] == runs[1]


@pytest.mark.parametrize("honest", [Role.CP, Role.CDN])
@pytest.mark.parametrize("stubborn", [True, False])
@pytest.mark.parametrize("arithmetic", Arithmetic)
def test_an_honest_party_stays_valid_against_any_feasible_offers(honest, stubborn, arithmetic):
    sitting = Sitting(
        *random_market(1, users=5, items=12, **VARIANTS["everything"]), RANGE, arithmetic=arithmetic
    )
    consensus, random = sitting.new_consensus(), np.random.default_rng(1)
    problem = sitting.cp if honest is Role.CP else sitting.cdn
    solver, hostile = FastSolver(problem), erratic_offer(sitting, random)
    for _ in range(540 if stubborn else 60):
        for role in (Role.CP, Role.CDN):
            offer = hostile if stubborn else erratic_offer(sitting, random)
            if role is honest:
                offer = solver.propose(consensus)
                assert_fit_for_the_wire(sitting.blocks, offer.policy)
                assert consensus.admits_rebate(role, offer)
                assert offer.report.slack >= 0 and math.isfinite(offer.report.reach)
                assert 0 < offer.report.leverage < math.inf
                assert problem.meets_floors(offer.policy)
            consensus.take(role, offer)
        assert_sane(consensus.advance())


@pytest.mark.parametrize("rate", [0.0, 5e-324, 1e-170, MAX_AMOUNT])
@pytest.mark.parametrize("size", [0.0, 5e-324, 1.0, MAX_AMOUNT])
def test_extreme_rates_and_sizes_leave_every_number_finite(rate, size):
    provider, cdn = random_market(2, users=4, items=10)
    [block] = provider.blocks
    block = replace(block, public=replace(block.public, rates=np.array([rate, rate, 0, rate])))
    catalogue = replace(provider.catalogue, sizes=np.full(10, size))
    sitting = Sitting(
        replace(provider, blocks=[block], catalogue=catalogue), cdn, replace(RANGE, max_rounds=30)
    )
    for step, _ in sitting.bargain().history:
        assert_sane(step)
    random = np.random.default_rng(2)
    for _ in range(5):
        for role in (Role.CP, Role.CDN):
            offer = erratic_offer(sitting, random)
            assert 0.1 <= sitting.consensus.discount(offer) <= 0.4
            sitting.consensus.take(role, offer)
        assert_sane(sitting.consensus.advance())


def test_a_rebate_is_admitted_only_while_the_discount_stays_in_the_range():
    sitting = Sitting(*random_market(3), RANGE)
    offer, consensus = sitting.bargain().offer, sitting.consensus
    [block] = sitting.blocks
    room = 0.15 * full_rebates(block, sitting.sizes, PRICE) @ sitting.dense(offer.policy)
    for sign, end in ((1, 0.4), (-1, 0.1)):
        inside, outside = (replace(offer, rebate=sign * room * factor) for factor in (1 - 1e-9, 1 + 1e-9))
        assert consensus.admits_rebate(Role.CP, inside) and not consensus.admits_rebate(Role.CP, outside)
        assert consensus.discount(inside) == pytest.approx(end)
    for role in (Role.CP, Role.CDN):
        for rebate in (math.nan, math.inf, 1.01 * consensus.rebate_limit):
            assert not consensus.admits_rebate(role, replace(offer, rebate=rebate))
        fixed = Consensus(sitting.blocks, sitting.sizes, Terms(PRICE, 0.3), arithmetic=Arithmetic.ANCHORED)
        assert not fixed.admits_rebate(role, replace(offer, rebate=1e-300))


def test_each_flaw_in_a_start_is_found():
    [private] = random_market(4, users=2, items=6, slots=1)[0].blocks

    def policy(positions, probabilities):
        return {"policy": Allocation(np.int32(positions), np.float64(probabilities))}

    def duals(positions, values):
        return {"duals": Duals(np.int32(positions), np.float64(values))}

    start = Start(**policy([0, 1, 6], [0.5, 0.5, 1]), **duals([2, 11], [1, -1]), penalties=np.ones(2))
    assert is_well_formed(private.public, start)
    flaws = [
        policy([], []),
        policy([0, 1], [1, 1]),
        policy([0, 1, 6], [0.5, 0.5 - 1 / UNIT, 1]),
        policy([0, 1, 6], [0.3, 0.7, 1]),
        policy([0, 1, 6], [1.5, -0.5, 1]),
        policy([0, 0, 6], [0.5, 0.5, 1]),
        policy([0, 12], [1, 1]),
        policy([0, 6], [1]),
        duals([-1], [1]),
        duals([3, 2], [1, 1]),
        *(duals([2], [value]) for value in (0, math.nan, 2.0**61)),
        *({"penalties": np.float64(values)} for values in ([1], [1, 0], [1, math.nan], [1, 2.0**41])),
        *({"rebate": value} for value in (1.5, math.nan)),
        {"rebate_dual": math.inf},
    ]
    assert not any(is_well_formed(private.public, replace(start, **flaw)) for flaw in flaws)


def test_at_the_round_limit_the_best_round_is_the_one_with_the_lowest_gap():
    judge, none = StoppingRule(Terms(PRICE, 0.3, max_rounds=4)), Report(0.0, 1.0, 1.0)
    rulings = [judge.judge(none, Report(slack, 1.0, 1.0)) for slack in (math.inf, 0.2, 0.1, 0.3)]
    assert [ruling.best_round for ruling in rulings] == [0, 2, 3, 3]
    assert [ruling.verdict for ruling in rulings] == [Verdict.CONTINUE] * 3 + [Verdict.ROUND_LIMIT]
