from collections import defaultdict

import numpy as np
import pytest

from qpq_protocol import Cdn, ContentProvider, Terms
from qpq_protocol.bargaining.joint import JointMarket
from qpq_protocol.compute.workers import Threads
from qpq_protocol.market import forecast as module
from qpq_protocol.market.effects import cdn_effects, provider_effects
from qpq_protocol.market.forecast import Forecast
from tests.markets import PRICE, random_market


def solved(provider, cdn):
    with Threads(1) as workers:
        market = JointMarket.of(provider, cdn, Terms(PRICE, 0.3), workers)
        solution, _ = market.solve()
    assert solution.agreed
    return market, solution, list(zip(market.blocks, solution.policy, strict=True))


def cells(forecast):
    ids = zip(forecast.zone_index, forecast.item_index, strict=True)
    amounts = np.transpose([forecast.baseline, forecast.agreed, forecast.discounted]).tolist()
    return {(forecast.zones[z], forecast.items[i]): row for (z, i), row in zip(ids, amounts, strict=True)}


@pytest.mark.parametrize("seed", range(3))
def test_the_forecast_is_the_sum_over_users_however_often_it_merges(seed, monkeypatch, tmp_path):
    provider, cdn = random_market(seed, users=30, ragged=True, weights=True, sizes=True)
    catalogue, pairs = provider.catalogue, solved(provider, cdn)[2] * 5
    expected = defaultdict(lambda: np.zeros(3))
    for block, allocation in pairs:
        shares = dict(zip(allocation.positions, allocation.probabilities, strict=True))
        for user in range(block.users):
            for at in range(block.offsets[user], block.offsets[user + 1]):
                old, new = int(block.baseline[at]), shares.get(at, 0)
                if old or new:
                    key = catalogue.zones[block.zones[user]], catalogue.items[block.items[at]]
                    expected[key] += block.rates[user] * np.array([old, new, new * (1 - old)])
    forecast = Forecast.of(catalogue, pairs)
    assert cells(forecast) == {key: row.tolist() for key, row in expected.items()}
    monkeypatch.setattr(module, "_MERGE_AFTER", 1)
    Forecast.of(catalogue, pairs).save(tmp_path / "forecast.csv")
    assert cells(Forecast.load(tmp_path / "forecast.csv")) == cells(forecast)


@pytest.mark.parametrize("seed", range(3))
def test_the_effects_and_the_forecast_account_for_both_gains(seed):
    provider, cdn = random_market(seed, weights=True, sizes=True)
    market, solution, pairs = solved(provider, cdn)
    forecast = Forecast.of(provider.catalogue, pairs)
    revenue = provider_effects(Threads(1).hold(provider.blocks), solution.policy)["revenue"]
    cost = cdn_effects(forecast, market.network, market.network)["delivery_cost"]
    bill = PRICE * (forecast.agreed - forecast.baseline - 0.3 * forecast.discounted) @ forecast.sizes
    assert revenue[1] - revenue[0] - bill == pytest.approx(solution.cp_gain)
    assert bill - (cost[1] - cost[0]) == pytest.approx(solution.cdn_gain)


def test_a_market_without_requests_has_an_empty_forecast_and_no_rates(tmp_path):
    provider = ContentProvider.from_arrays([[1.0, 2.0]], relevance=[[1, 1]], follow_rate=0, slots=1)
    links = {"zone": ["*"], "cache": ["origin"], "cost": [1]}
    network = Cdn.from_tables(links, {"cache": ["c"], "item": ["0"]}).network(provider.catalogue)
    (block,) = provider.blocks
    forecast = Forecast.of(provider.catalogue, [(block.public, block.public.baseline_policy())])
    forecast.save(tmp_path / "forecast.csv")
    assert cells(Forecast.load(tmp_path / "forecast.csv")) == {}
    assert provider_effects(Threads(1).hold([block]), [block.public.baseline_policy()]) == {"revenue": [0, 0]}
    assert "hit_rate" not in cdn_effects(forecast, network, network)
