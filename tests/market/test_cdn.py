import itertools
import pickle
from dataclasses import replace

import numpy as np
import pytest

from qpq_protocol.errors import InputError
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.doubts import Requests
from qpq_protocol.market.model import Catalogue
from qpq_protocol.market.network import Placement
from qpq_protocol.market.provider import ContentProvider
from tests.market.sample import CDN, write

CATALOGUE = Catalogue(("007", "1e5", "Amélie"), np.ones(3), ("metro", "rural", "town"))


def test_a_zone_uses_its_cheapest_holder_and_others_fall_under_the_wildcard(tmp_path):
    cdn = Cdn.load(write(tmp_path, CDN, links=CDN["links"].replace("origin", "Origin") + "*,far,0.07\n"))
    network = pickle.loads(pickle.dumps(cdn.network(CATALOGUE)))
    assert network.costs([[0], [2]], [0, 1, 2]).tolist() == [[0.01, 0.05, 0.02], [0.06] * 3]
    assert network.hits([[0], [2]], [0, 1, 2]).tolist() == [[1, 0, 1], [0] * 3]
    assert network.wildcard.tolist() == [False, True, True]
    assert dict(zip(network.caches, network.capacities, strict=True)) == {"near": 3, "far": 8}
    assert "0.0" not in repr(cdn) + repr(cdn.links) + repr(network)
    with pytest.raises(IndexError):
        network.costs(0, 3)


def test_fractional_costs_are_the_mean_over_all_whole_placements():
    random = np.random.default_rng(0)
    costs, shares = random.random(5), random.choice([0, 0.3, 0.8, 1], (4, 3))
    links = {"zone": ["*"] * 5, "cache": [*"abcd", "origin"], "cost": costs}
    network = Cdn.from_tables(links, {"cache": ["a", "b"], "item": ["007"] * 2}).network(CATALOGUE)
    caches, items = np.indices(shares.shape).reshape(2, -1)
    network = replace(network, placement=Placement.from_entries(caches, items, shares.ravel(), 3))
    expected = np.zeros(3)
    for held in map(np.array, itertools.product([False, True], repeat=4)):
        expected += np.where(held[:, None], shares, 1 - shares).prod(axis=0) * min(costs[np.r_[held, True]])
    assert network.costs(0, np.arange(3)) == pytest.approx(expected)
    assert np.array_equal([network.placement.row(cache) for cache in range(4)], shares)


def test_a_zone_of_the_catalogue_needs_an_origin_cost(tmp_path):
    cdn = Cdn.load(write(tmp_path, CDN, links=CDN["links"].replace("*", "town")))
    with pytest.raises(InputError, match=r"links\.csv: the provider's zone 'rural' has no origin cost"):
        cdn.network(CATALOGUE)


def test_empty_caches_leave_everything_to_the_origin(tmp_path):
    cdn = Cdn.load(write(tmp_path, CDN, placement="cache,item\n", caches=None))
    assert cdn.network(CATALOGUE).costs(0, [0, 1]).tolist() == [0.05, 0.05]
    assert "No item in the placement" in cdn.doubts(CATALOGUE)[0]


def _doubts(zones, items, linked=("*", "eu", "us"), placed=("a",), requests=None):
    links = {"zone": linked, "cache": ["origin"] * len(linked), "cost": [1] * len(linked)}
    cdn = Cdn.from_tables(links, {"cache": ["edge"] * len(placed), "item": placed})
    return cdn.doubts(Catalogue(items, np.ones(len(items)), zones), requests)


def test_parties_that_agree_on_their_names_raise_no_doubt():
    assert _doubts(("eu",), ("a", "uncached")) == []
    assert _doubts(("north", "south"), ("a",), linked=("*",)) == []


def test_ids_that_nearly_match_the_catalogue_raise_doubts():
    assert _doubts(("metro",), ("007", "a"), ("METRO", "*"), ("7.0", "a")) == [
        "The item '7.0' does not match the provider's '007'.",
        "The zone 'METRO' does not match the provider's 'metro'.",
    ]


def test_a_second_spelling_is_named_with_its_share_though_the_first_one_matches():
    requests = Requests(np.array([1.0, 7.0]), np.array([3.0, 1.0]))
    assert _doubts(("EU", "eu"), ("1", "1.0"), placed=("1",), requests=requests) == [
        "The item '1' does not match the provider's '1.0' (25% of the requests).",
        "The zone 'eu' does not match the provider's 'EU' (12.5% of the requests).",
    ]


def test_names_that_match_nothing_are_named_though_the_wildcard_absorbs_them():
    assert _doubts(
        ("europe", "us"), ("a",), placed=("a", "tt01"), requests=Requests(np.array([3.0, 1.0]))
    ) == [
        "The provider's catalogue lacks 1 of the 2 items in the placement: 'tt01'.",
        "The links of * serve the provider's zone 'europe' (75% of the requests), while those of 'eu' serve nobody.",
    ]
    assert "users without a zone, while those of 'eu', 'us' serve nobody" in _doubts(("*",), ("a",))[0]


def test_the_baselines_requests_are_summed_by_zone_and_by_item():
    provider = ContentProvider.from_arrays(
        [[3, 2, 1], [1, 2, 3]], follow_rate=0.5, slots=[2, 1], weights=[40, 6], zones=["us", "eu"]
    )
    by_zone, by_item = Requests.at_baseline(provider.catalogue, (block.public for block in provider.blocks))
    assert (by_zone.tolist(), by_item.tolist()) == ([3, 20], [10, 10, 3])
