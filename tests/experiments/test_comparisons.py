import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from qpq_protocol.bargaining.central.reference import Candidates
from qpq_protocol.cli.main import main
from qpq_protocol.experiments.comparisons import compare
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.terms import Terms
from tests.markets import CASES, PRICE, load_case, random_market

pytestmark = pytest.mark.slow

TERMS = Terms(PRICE, 0.25)


def test_cache_friendly_recommendations_cost_the_toys_provider_a_tenth_as_in_the_paper():
    schemes = compare(*load_case("toy"), Terms(0.5, 0.3))
    friendly = schemes["cache_friendly"]
    assert (friendly.cp_gain, friendly.cdn_gain) == pytest.approx((-0.1, 0.75))
    assert (schemes["baseline"].hit_rate, friendly.hit_rate, friendly.quality) == (0, 1, None)


def test_the_measures_of_a_market_worked_by_hand():
    provider = ContentProvider.from_arrays(
        [[1.0, 0.9], [1.0, 0.1]], relevance=[[1.0, 0.5], [0.8, 0.2]], follow_rate=1, slots=1, weights=[3, 1]
    )
    links = {"zone": ["*", "*"], "cache": ["near", "origin"], "cost": [0.0, 0.4]}
    cdn = Cdn.from_tables(links, {"cache": ["near"], "item": ["1"]})
    row = compare(provider, cdn, Terms(0.5, 0.3))["aggregate_profit"]  # Only the first user switches.
    assert (row.cp_money, row.cdn_money, row.total_gain) == pytest.approx((-0.3, 1.2, 0.9 / 2.4))
    assert (row.hit_rate, row.quality) == pytest.approx((0.75, 2.3 / 3.8))
    assert (row.worst_quality, row.best_quality) == (0.5, 1)


@pytest.mark.parametrize("seed", range(3))
def test_each_scheme_is_the_optimum_of_its_linear_programme_within_the_floors(seed):
    provider, cdn = random_market(seed, floors=True, sizes=True, weights=True)
    table, network, schemes = (
        Candidates.of(provider),
        cdn.network(provider.catalogue),
        compare(provider, cdn, TERMS),
    )
    owns = table.users == np.arange(len(table.slots))[:, None]

    def most(values):
        return -linprog(-values, -(owns * table.relevance), -table.floors, owns, table.slots, (0, 1)).fun

    profits = table.rates * (table.revenue - network.costs(table.zones, table.items) * table.sizes)
    hits = table.rates * network.hits(table.zones, table.items) / (table.rates @ table.baseline)
    best = schemes["aggregate_profit"]
    assert best.cp_money + best.cdn_money == pytest.approx(most(profits) - profits @ table.baseline)
    assert schemes["cache_friendly"].hit_rate == pytest.approx(most(hits), 1e-5)


def test_the_aggregate_profit_rises_when_the_placement_may_change():
    fixed, free = (
        compare(*random_market(0), replace(TERMS, caching=on))["aggregate_profit"] for on in (False, True)
    )
    assert free.cp_money + free.cdn_money > fixed.cp_money + fixed.cdn_money


def test_the_command_shows_every_scheme(capsys):
    toy = [
        "--cp",
        str(CASES / "toy/cp"),
        "--cdn",
        str(CASES / "toy/cdn"),
        "--price",
        "0.5",
        "--discount",
        "0.3",
    ]
    assert main(["compare", *toy]) == 0
    assert capsys.readouterr().out.splitlines()[2].split()[:5] == [
        "Cache",
        "friendly",
        "0.0%",
        "-10.0%",
        "+75.0%",
    ]
    assert main(["compare", *toy, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["bargain"]["cp_gain"] == pytest.approx(0.2)
