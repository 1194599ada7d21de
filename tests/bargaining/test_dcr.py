import json
import math
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from qpq_protocol.bargaining.distributed.stopping import Verdict
from qpq_protocol.market.terms import Terms
from tests.bargaining.sitting import Sitting, assert_fit_for_the_wire
from tests.markets import CASES, PRICE, VARIANTS, load_case, random_market
from tests.reference import solve_reference

TERMS = {
    "fixed": Terms(PRICE, 0.3),
    "wide range": Terms(PRICE, (0.05, 0.45)),
    "binding range": Terms(PRICE, (0.35, 0.45)),
    "unequal power": Terms(PRICE, 0.2, cp_power=0.8),
    "range and power": Terms(PRICE, (0.0, 0.1), cp_power=0.3),
}


@pytest.mark.parametrize("name", sorted(path.name for path in CASES.iterdir()))
def test_the_reference_cases_come_out_right_in_few_rounds(name):
    expected = json.loads((CASES / name / "expected.json").read_text())
    sitting = Sitting(*load_case(name), Terms(expected["price"], expected["discount"]))
    result = sitting.bargain()
    assert result.rounds <= 25
    utilities = {"cp": sitting.cp.baseline_utility, "cdn": sitting.cdn.baseline_utility}
    assert utilities == pytest.approx(expected["baseline_utility"])
    if expected["status"] == "no_deal":
        assert (result.verdict, result.offer) == (Verdict.NO_DEAL, None)
    else:
        best = (expected["gain"]["cp"], expected["gain"]["cdn"])
        assert result.verdict is Verdict.AGREE
        assert sitting.gains(result.offer) == pytest.approx(best, rel=0.01)
        assert math.prod(sitting.gains(result.offer)) == pytest.approx(math.prod(best), rel=1.01e-4)


@pytest.mark.parametrize("terms", TERMS.values(), ids=TERMS)
@pytest.mark.parametrize("variant", VARIANTS)
def test_both_bounds_hold_in_every_round(variant, terms):
    agreed = 0
    for seed, money in enumerate([1, 1e-6, 1e6, 1, 1, 1]):
        market = random_market(seed, money=money, **VARIANTS[variant])
        sitting = Sitting(*market, replace(terms, price=PRICE * money, max_rounds=60), users_a_block=5)
        best = sitting.central()
        if not (sitting.cp.ideal and sitting.cdn.ideal):
            assert not best.agreed
            continue
        worth = math.sqrt(best.cp_gain / sitting.cp.ideal * best.cdn_gain / sitting.cdn.ideal)
        for played in sitting.play():
            ruling = played.judgement
            assert ruling.no_deal_bound >= worth
            assert ruling.gap == math.inf or -1e-9 <= sitting.shortfall(played.cp, best) <= ruling.gap
            assert sitting.cp.meets_floors(played.cp.policy)
            assert_fit_for_the_wire(sitting.blocks, played.cp.policy)
            assert_fit_for_the_wire(sitting.blocks, played.cdn.policy)
            if ruling.verdict is not Verdict.CONTINUE:
                break
        assert ruling.verdict is (Verdict.AGREE if best.agreed else Verdict.NO_DEAL)
        agreed += best.agreed
    assert agreed


@pytest.mark.parametrize("terms", TERMS.values(), ids=TERMS)
@pytest.mark.parametrize("variant", ["plain", "everything"])
def test_the_agreement_is_within_its_gap_of_cvxpy(variant, terms):
    market = random_market(13, **VARIANTS[variant])
    sitting = Sitting(*market, terms)
    result = sitting.bargain()
    assert -1e-6 <= sitting.shortfall(result.offer, solve_reference(*market, terms)) <= result.gap + 1e-6
    assert result.gap <= 1e-4


def test_the_gap_stays_true_down_to_the_rounding():
    sitting = Sitting(*random_market(5), Terms(PRICE, 0.3, tolerance=1e-14))
    best, lowest = sitting.central(), math.inf
    for played in islice(sitting.play(), 5, 60):
        assert sitting.shortfall(played.cp, best) <= played.judgement.gap
        lowest = min(lowest, played.judgement.gap)
    assert lowest < 1e-7


def test_a_party_that_cannot_gain_ends_it_before_the_first_round():
    result = Sitting(*random_market(0), Terms(PRICE, 0.6)).bargain()
    assert (result.rounds, result.verdict, result.offer, result.gap) == (0, Verdict.NO_DEAL, None, None)


def test_the_round_limit_yields_the_best_proposal_so_far():
    sitting = Sitting(*random_market(0), Terms(PRICE, 0.3, max_rounds=4))
    result = sitting.bargain()
    assert result.verdict is Verdict.ROUND_LIMIT
    assert 0 <= sitting.shortfall(result.offer, sitting.central()) <= result.gap < math.inf


def test_a_fixed_penalty_is_the_papers_iteration():
    sitting = Sitting(*random_market(0, weights=True), Terms(PRICE, 0.3, fixed_penalty=0.02))
    duals = 0
    for played in islice(sitting.play(), 10):
        apart = sitting.dense(played.cp.policy) - sitting.dense(played.cdn.policy)
        duals = duals + 0.02 * apart
        [state] = sitting.consensus.duals
        assert np.array_equal(state.values, duals[duals != 0])
        assert played.step.primal_residual == pytest.approx(np.linalg.norm(apart))
        assert played.step.penalty == 0.02
    assert sitting.bargain().verdict is Verdict.AGREE
