"""The rounds on markets at today's prices."""

import math
from dataclasses import replace

import numpy as np
import pytest

from qpq_protocol.bargaining.distributed.pace import Arithmetic, calls_for_restart
from qpq_protocol.bargaining.distributed.stopping import Verdict
from qpq_protocol.market.terms import Terms
from qpq_protocol.protocol import opening
from qpq_protocol.protocol.methods.dcr.method import ANCHORED_DUALS
from tests.bargaining.sitting import Sitting
from tests.markets import PRICE, random_market
from tests.realistic import REVENUES, THIN, realistic_market, realistic_tables
from tests.reference import solve_reference


@pytest.mark.parametrize("revenue", REVENUES)
def test_a_baseline_by_profit_leaves_the_provider_nothing_to_gain_without_a_discount(revenue):
    for baseline in ("profit", "relevance"):
        market = realistic_market(0, users=30, revenue=revenue, baseline=baseline, discount=0, floors=True)
        sitting = Sitting(*market)
        assert sitting.cp.meets_floors(sitting.blocks.map(lambda block: block.baseline_policy()))
        assert (sitting.cp.ideal == 0) == (baseline == "profit")


def test_a_thin_market_is_thin_by_cvxpy_too_and_the_same_each_time():
    market = realistic_market(1, thin=True, users=40, cohorts=False)
    sitting, best = Sitting(*market), solve_reference(*market)
    assert 0 < min(best.cp_gain / sitting.cp.ideal, best.cdn_gain / sitting.cdn.ideal) < THIN
    np.testing.assert_equal(*(realistic_tables(1, thin=True, users=40)[:2] for _ in range(2)))


@pytest.mark.parametrize(
    "shape", [{}, {"cohorts": True}, {"floors": True}, {"discount": (0.05, 0.2)}], ids=str
)
def test_thin_deals_converge_to_the_fair_gains(shape):
    for seed in range(4):
        provider, cdn, terms = realistic_market(seed, thin=True, users=100, **shape)
        sitting = Sitting(provider, cdn, replace(terms, max_rounds=100))
        result = sitting.bargain()
        assert result.verdict is Verdict.AGREE
        assert -1e-9 <= sitting.shortfall(result.offer, sitting.central()) <= result.gap


@pytest.fixture(scope="module")
def stalling():
    """A market on which the original arithmetic is still short of the tolerance at the round limit."""
    provider, cdn, terms = realistic_market(1, thin=True, users=400)
    market = provider, cdn, replace(terms, max_rounds=40)
    assert Sitting(*market, arithmetic=Arithmetic.ORIGINAL).bargain().verdict is Verdict.ROUND_LIMIT
    return market


def test_two_new_peers_finish_a_deal_that_stalls_the_original_arithmetic(stage, stalling):
    cp, cdn = stage.negotiate(stalling[:2], stalling[2])
    best = Sitting(*stalling).central()
    assert cp.reason == "converged"
    assert cp.money.cp * cdn.money.cdn == pytest.approx(best.cp_gain * best.cdn_gain, rel=1.01e-4)


@pytest.mark.parametrize("meeting", ["negotiate", "mediate"])
def test_one_hello_without_the_feature_keeps_the_original_arithmetic(stage, stalling, monkeypatch, meeting):
    hello = opening.hello

    def listener_is_old(*arguments, **options):
        said = hello(*arguments, **options)
        if said.listening:
            said.features.remove(ANCHORED_DUALS)
        return said

    monkeypatch.setattr(opening, "hello", listener_is_old)
    provider, cdn, terms = stalling
    getattr(stage, meeting)((provider, cdn), terms := replace(terms, max_rounds=6))
    original = Sitting(provider, cdn, terms, arithmetic=Arithmetic.ORIGINAL).bargain().history[-1][0]
    assert original != Sitting(provider, cdn, terms).bargain().history[-1][0]
    assert original.duals_digest.hex() in (stage.out("cp") / "audit.jsonl").read_text()


@pytest.mark.parametrize("seed", range(4))
def test_an_easy_market_takes_the_very_rounds_of_the_original_arithmetic(seed):
    market = *random_market(seed, users=60), Terms(PRICE, 0.3)
    assert (
        Sitting(*market).bargain().history
        == Sitting(*market, arithmetic=Arithmetic.ORIGINAL).bargain().history
    )


@pytest.mark.parametrize(
    ("growths", "gaps", "restarts"),
    [
        ([2.3, 0.8, 1.0, 1.0], [math.inf, 1.4, 0.2, 0.08], False),
        ([1.9, 2.0, 2.0], [math.inf] * 3, False),
        ([1.9, 2.0, 2.0, 1.8], [math.inf] * 4, True),
        ([3.3, 4.0, 4.0, 4.0, 4.0], [math.inf] * 5, False),
        ([3.3, 4.0, 4.0, 4.0, 1.6], [math.inf] * 5, False),
        ([1.0] * 24, [0.8**n for n in range(24)], False),
        ([1.0] * 24, [0.9**n for n in range(24)], True),
        ([1.0] * 24, [math.inf] * 24, True),
    ],
    ids=["easy", "too soon", "steady growth", "no deal", "tiny for both", "slow", "too slow", "no gap yet"],
)
def test_only_the_signs_of_a_stall_restart_the_rounds(growths, gaps, restarts):
    assert calls_for_restart(Arithmetic.ANCHORED, growths, gaps) == restarts
    assert not calls_for_restart(Arithmetic.ORIGINAL, growths, gaps)
