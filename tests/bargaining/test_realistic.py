"""The rounds on markets at today's prices."""

import numpy as np
import pytest

from qpq_protocol.bargaining.central.reference import solve_reference
from tests.bargaining.sitting import Sitting
from tests.realistic import REVENUES, THIN, realistic_market, realistic_tables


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
