from dataclasses import replace
from itertools import islice

import cvxpy
import numpy as np
import pytest

from qpq_protocol import ContentProvider, InputError
from qpq_protocol.bargaining.central.reference import Candidates
from qpq_protocol.bargaining.corners import floor_arrays
from qpq_protocol.bargaining.distributed.local import FastSolver
from qpq_protocol.bargaining.distributed.projection import project, quantised, quantised_dense
from qpq_protocol.bargaining.problem import Problem
from qpq_protocol.market.model import Margins, Role
from qpq_protocol.market.terms import Terms
from qpq_protocol.solvers import make_offer
from tests.bargaining.sitting import Sitting, assert_fit_for_the_wire, dense, full_rebates
from tests.markets import PRICE, VARIANTS, random_market


@pytest.mark.parametrize("discount", [0.3, (0.05, 0.45), (0.35, 0.4), (0.0, 0.05)])
@pytest.mark.parametrize("variant", ["ties", "everything"])
def test_the_providers_step_is_the_maximiser_that_cvxpy_finds(variant, discount):
    market = random_market(7, users=6, items=15, **VARIANTS[variant])
    sitting = Sitting(*market, Terms(PRICE, discount, cp_power=0.6, tolerance=1e-9))
    list(islice(sitting.play(), 2))
    state, [block], [margins] = sitting.consensus, sitting.blocks, sitting.cp.margins
    offer = FastSolver(sitting.cp).propose(state)

    policy, part = cvxpy.Variable(len(block.items)), cvxpy.Variable()
    [duals], [penalties], limit = state.duals, state.penalties, state.rebate_limit
    gain = (margins.values @ (policy - block.baseline) + limit * part) / sitting.cp.ideal
    merit = (
        1.2 * cvxpy.log(gain)
        - dense(block, duals.positions, duals.values) @ policy
        - block.spread(penalties / 2) @ cvxpy.square(policy - sitting.dense(state.centre))
        - state.rebate_dual * part
        - state.rebate_penalty / 2 * cvxpy.square(part - state.rebate_centre)
    )
    room = sitting.cp.half_range * full_rebates(block, sitting.sizes, PRICE) / (limit or 1) @ policy
    rules = [*Candidates.of(market[0]).constraints(policy), cvxpy.abs(part) <= room]
    best = cvxpy.Problem(cvxpy.Maximize(merit), rules).solve(solver="CLARABEL")
    policy.value, part.value = sitting.dense(offer.policy), offer.rebate / (limit or 1)
    assert merit.value == pytest.approx(best, abs=2e-6)
    assert all(np.max(rule.violation()) < 1e-7 for rule in rules)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9, 1e17, 1e150])
@pytest.mark.parametrize("variant", ["ties", "ragged", "everything"])
@pytest.mark.parametrize(("users", "items"), [(200, 12), (20, 1100)])
def test_a_projection_is_feasible_however_far_the_point(variant, scale, users, items):
    sitting = Sitting(*random_market(8, users=users, items=items, **VARIANTS[variant]), Terms(PRICE, 0.3))
    [block], [margins], nothing = sitting.blocks, sitting.cp.margins, np.empty(0)
    floors, values = (
        floor_arrays(margins),
        np.random.default_rng(8).integers(-2, 3, len(block.items)) / 3,
    )
    score = (float(scale), values), (0.0, nothing), (0.0, (np.empty(0, np.int32), nothing))
    found = project(
        block, score, block.baseline_policy(), np.ones(block.users), floors, np.zeros(len(floors[1]))
    )
    policy = sitting.workers.hold([found.policy])
    assert_fit_for_the_wire(sitting.blocks, policy)
    assert sitting.cp.meets_floors(policy)


@pytest.mark.parametrize("slots", [1, 5, 100, 510])
@pytest.mark.parametrize("length", [511, 512, 1007])
def test_a_long_list_is_projected_as_bisection_does_it(length, slots):
    rng = np.random.default_rng([length, slots])
    [block] = ContentProvider.from_arrays(rng.random((1, length)), follow_rate=1, slots=slots).blocks
    for spread in (1e-3, 0.1, 3.0, 1e3):
        normal, one_column = rng.normal(size=length), np.arange(length) % (length // 16) == 3
        for point in spread * np.array([normal, normal.round(), np.sort(normal), normal + 9 * one_column]):
            low, high = point.min() - 1, point.max()
            for _ in range(70):
                level = (low + high) / 2
                low, high = (level, high) if np.clip(point - level, 0, 1).sum() > slots else (low, level)
            found = quantised_dense(block.public, Margins(point), point)
            found = dense(block.public, found.positions, found.probabilities)
            assert np.abs(found - np.clip(point - level, 0, 1)).max() < 2e-7


@pytest.mark.parametrize("discount", [0.3, (0.1, 0.4)])
@pytest.mark.parametrize("role", ["cp", "cdn"])
def test_an_offer_made_from_any_probabilities_has_a_true_gap(role, discount):
    rng = np.random.default_rng(13)

    class Shaky(FastSolver):
        def propose(self, consensus):
            offer = super().propose(consensus)
            exact = sitting.dense(offer.policy)
            shaken = exact * rng.uniform(0.98, 1.02, len(exact))
            return make_offer(self._problem, consensus, [shaken], offer.rebate * 1.01)

    sitting = Sitting(*random_market(13, **VARIANTS["everything"]), Terms(PRICE, discount))
    judged = [played for played in islice(sitting.play(**{role: Shaky}), 15) if played.judgement.gap < np.inf]
    assert min(played.judgement.gap for played in judged) < 0.05
    for played in judged:
        assert_fit_for_the_wire(sitting.blocks, played.cp.policy)
        assert sitting.cp.meets_floors(played.cp.policy)
        assert sitting.shortfall(played.cp, sitting.central()) <= played.judgement.gap
    for bad in (np.ones(3), np.full(len(sitting.dense(played.cp.policy)), np.nan)):
        with pytest.raises(InputError, match="finite probabilities"):
            make_offer(sitting.cp, sitting.consensus, [bad])


def test_a_floor_at_the_most_relevant_list_is_met():
    provider, cdn = random_market(9, floors=True, ties=True)
    [block] = provider.blocks
    highest = np.sort(block.relevance.reshape(12, -1))[:, -3:].sum(axis=1)
    floors = np.where(np.arange(12) % 4 == 0, highest, -np.inf)
    sitting = Sitting(replace(provider, blocks=[replace(block, floors=floors)]), cdn, Terms(PRICE, 0.3))
    assert not sitting.cp.meets_floors(sitting.workers.hold([block.public.baseline_policy()]))
    reached = (sitting.dense(sitting.bargain().offer.policy) * block.relevance).reshape(12, -1).sum(axis=1)
    assert np.all(reached >= floors - 1e-9)


def test_quantising_the_central_policy_keeps_its_gains_and_floors():
    sitting = Sitting(*random_market(10, **VARIANTS["everything"]), Terms(PRICE, 0.3), users_a_block=5)
    best = sitting.central()
    policy = sitting.blocks.map(quantised, sitting.cp.margins, best.policy)
    assert_fit_for_the_wire(sitting.blocks, policy)
    assert sitting.cp.meets_floors(policy)
    assert np.abs(sitting.dense(policy) - sitting.dense(best.policy)).max() < 1e-6
    assert sitting.cdn.gain(policy, 0.3) == pytest.approx(best.cdn_gain, rel=1e-5)


def test_the_gain_at_another_discount_is_that_of_margins_computed_there():
    market = random_market(11, **VARIANTS["weights and sizes"])
    ranged, fixed = Sitting(*market, Terms(PRICE, (0.1, 0.4))), Sitting(*market, Terms(PRICE, 0.37))
    policy = ranged.bargain().offer.policy
    for problem, there in ((ranged.cp, fixed.cp), (ranged.cdn, fixed.cdn)):
        [margins], [block] = there.margins, there.blocks
        assert problem.gain(policy, 0.37) == pytest.approx(
            margins.values @ (fixed.dense(policy) - block.baseline)
        )


def test_an_offset_counts_as_gain():
    sitting = Sitting(*random_market(12), Terms(PRICE, 0.3))
    plain, offset = sitting.cdn, sitting.cdn.ideal / 2
    sitting.cdn = Problem(Role.CDN, plain.terms, plain.blocks, plain.margins, plain.sizes, offset)
    result = sitting.bargain()
    assert (
        0 <= sitting.shortfall(result.offer, sitting.central(cdn_offset=offset)) + 1e-12 <= result.gap <= 1e-4
    )
