"""Groups and folded totals, against plain loops."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest

from qpq_protocol import Cdn, ContentProvider, Terms
from qpq_protocol.bargaining.posted_costs import answer_tariff
from qpq_protocol.compute.workers import Threads
from qpq_protocol.market.model import Allocation
from qpq_protocol.market.tariff.folding import TooFewUsers, fold
from qpq_protocol.market.tariff.grouping import Divisions, Grouping, Runs
from qpq_protocol.market.tariff.posting import Tariff, divisions_of
from qpq_protocol.protocol.methods.tariff.blocks import (
    decode_tariff,
    decode_totals,
    describe_tariff,
    encode_tariff,
    encode_totals,
)
from qpq_protocol.v1 import messages_pb2 as pb
from tests.markets import PRICE, random_tables

WORKERS = Threads(1)


def market(seed, **shape):
    """With partial shares, a cache that is dearer than the origin, and zones that fall under `*`."""
    rng, (provider, cdn) = np.random.default_rng(seed), random_tables(seed, caches=4, cached=0.3, **shape)
    cdn["placement"]["share"] = rng.choice([0.25, 0.5, 1, 1], len(cdn["placement"]["item"]))
    links = cdn["links"]
    links["cost"][0] = 1.0
    kept = links["zone"] != "zone001"
    links["zone"] = np.where(links["zone"] == "zone002", "*", links["zone"])
    cdn["links"] = {name: column[kept] for name, column in links.items()}
    return ContentProvider.from_tables(**provider), Cdn.from_tables(**cdn)


def posted(provider, cdn):
    network = cdn.network(provider.catalogue)
    return Tariff.of(Grouping.of(divisions_of(cdn, provider.catalogue, network)), network)


def every_pair(catalogue):
    return np.indices((len(catalogue.zones), len(catalogue.items)), np.int32).reshape(2, -1)


def group_for_each_item(provider, cdn):
    count, zones = len(provider.catalogue.items), np.arange(len(provider.catalogue.zones), dtype=np.int32)
    items = np.arange(count, dtype=np.int32)
    divisions = Divisions(count, Runs.of([items]), items, Runs.of([items[:1]]), 0 * zones, zones)
    return Tariff.of(Grouping.of(divisions), cdn.network(provider.catalogue))


@pytest.mark.parametrize("seed", range(20))
def test_groups_are_numbered_as_the_specification_says(seed):
    rng = np.random.default_rng(seed)
    count, size = int(rng.integers(1, 12)), int(rng.integers(0, 5))

    def subset(of):
        return np.flatnonzero(rng.random(of) < rng.choice([0, 0.5, 1])).astype(np.int32)

    listed, reaches = [subset(count) for _ in range(size)], [subset(size) for _ in range(3)]
    classes = [rng.integers(0, 3, len(items)).astype(np.int32) for items in listed]
    area_reaches, zone_areas = rng.integers(0, 3, 4).astype(np.int32), np.array([2, 0, 3, 1, 0], np.int32)
    grouping = Grouping.of(
        Divisions(count, Runs.of(listed), Runs.of(classes).values, Runs.of(reaches), area_reaches, zone_areas)
    )

    labels, numbers = [dict(zip(*pair, strict=True)) for pair in zip(listed, classes, strict=True)], {}
    by_area = [
        [
            numbers.setdefault((area, *(labels[d].get(item) for d in reaches[reach])), len(numbers))
            for item in range(count)
        ]
        for area, reach in enumerate(area_reaches)
    ]
    zones, items = np.indices((5, count), np.int32).reshape(2, -1)
    assert grouping.count == len(numbers)
    assert grouping.groups(zones, items).tolist() == [
        number for area in zone_areas for number in by_area[area]
    ]
    every = np.arange(len(numbers), dtype=np.int32)
    assert np.array_equal(grouping.groups(*grouping.examples(every)), every)


@pytest.mark.parametrize("seed", range(5))
def test_a_tariff_crosses_whole_and_gives_every_item_its_own_cost(seed):
    provider, cdn = market(seed)
    tariff = posted(provider, cdn)
    stated = describe_tariff(tariff.grouping.divisions, len(tariff.costs))
    decoded = decode_tariff(encode_tariff(tariff), stated, provider.catalogue)
    pairs = every_pair(provider.catalogue)
    true = cdn.network(provider.catalogue).costs(*pairs)
    assert np.array_equal(decoded.costs[decoded.grouping.groups(*pairs)], true)
    assert stated.divisions <= 4 < stated.groups < len(true) / 2


@pytest.mark.parametrize("seed", range(5))
def test_the_groups_do_not_depend_on_any_cost_or_on_the_caches_names(seed):
    provider, cdn = market(seed)
    rng, links, stock = np.random.default_rng(seed), cdn.links, cdn.placement

    def renamed(names):
        return tuple(name if name == "origin" else name[::-1].translate({48: "9", 49: "8"}) for name in names)

    def without_costs(other):
        tariff = posted(provider, other)
        return encode_tariff(replace(tariff, costs=0 * tariff.costs))

    others = [
        replace(cdn, links=replace(links, costs=costs))
        for costs in (rng.permutation(links.costs), np.ones(len(links.costs)), rng.random(len(links.costs)))
    ]
    others.append(
        replace(
            cdn,
            links=replace(links, caches=renamed(links.caches)),
            placement=replace(stock, caches=renamed(stock.caches)),
        )
    )
    assert all(without_costs(other) == without_costs(cdn) for other in others)


def by_hand(provider, policy, tariff):
    """For each group, each user's GB under the baseline and under the policy; and the discounted GB by user."""
    cells, discounted = defaultdict(lambda: defaultdict(lambda: np.zeros(2))), defaultdict(float)
    for number, (private, part) in enumerate(zip(provider.blocks, policy, strict=True)):
        block, shares = private.public, dict(zip(part.positions.tolist(), part.probabilities, strict=True))
        groups = tariff.grouping.groups(block.spread(block.zones), block.items)
        for at, user in enumerate(block.spread(np.arange(block.users))):
            whole = block.rates[user] * provider.catalogue.sizes[block.items[at]]
            cells[groups[at]][number, user] += whole * np.array([block.baseline[at], shares.get(at, 0.0)])
            discounted[number, user] += whole * shares.get(at, 0.0) * (not block.baseline[at])
    return cells, discounted


def users_behind(groups):
    """The users in the baseline's total, in the policy's, and in their difference."""
    tests = (lambda old, new: old > 0, lambda old, new: new > 0, lambda old, new: abs(new - old) > 1e-9)
    return [len({user for cells in groups for user, gb in cells.items() if test(*gb)}) for test in tests]


@pytest.mark.parametrize("least", [1, 3, 10, 25])
@pytest.mark.parametrize("make", [posted, group_for_each_item])
@pytest.mark.parametrize("seed", range(4))
def test_every_total_is_true_and_describes_enough_users(seed, make, least):
    provider, cdn = market(seed, users=150, sizes=True, ragged=bool(seed % 2))
    whole = provider.blocks[0]
    provider = replace(provider, blocks=[whole.part(0, 70), whole.part(70, 150)])
    tariff, terms = make(provider, cdn), Terms(PRICE, 0.15)
    solution = answer_tariff(provider, tariff, terms, WORKERS, None).solution
    blocks = WORKERS.hold([block.public for block in provider.blocks])
    totals, fewest = fold(blocks, solution.policy, tariff, provider.catalogue.sizes, least)

    cells, discounted = by_hand(provider, solution.policy, tariff)
    rest = [group for group in cells if group not in totals.groups]
    counts = [*users_behind([cells[group] for group in rest]), sum(map(bool, discounted.values()))]
    counts += [count for group in totals.groups for count in users_behind([cells[group]])]
    assert least <= fewest <= min(filter(None, counts))
    sums = {group: sum(users.values()) for group, users in cells.items()}
    assert np.c_[totals.baseline, totals.policy] == pytest.approx(
        np.reshape([sums[group] for group in totals.groups], (-1, 2))
    )
    old, new = np.reshape([sums[group] for group in rest], (-1, 2)).T
    costs = tariff.costs[np.array(rest, int)]
    told, moved = totals.remainder, abs(new - old).sum()
    assert told[:2] == pytest.approx((old.sum(), new.sum()))
    assert told.policy_cost - told.baseline_cost == pytest.approx(costs @ (new - old))
    assert moved - 1e-9 <= told.moved_gigabytes <= 2 * moved
    assert totals.discounted == pytest.approx(sum(discounted.values()))
    assert np.all(totals.baseline + totals.policy > 0), "an empty group would show which others are thin"
    assert least > 1 or not any(totals.remainder)

    plan = pb.Plan()
    decoded = decode_totals(encode_totals(totals, plan), plan, tariff)
    assert decoded.cdn_gain(tariff.costs, PRICE, 0.15) == pytest.approx(solution.cdn_gain, 1e-9)
    for draw in range(20):  # Whatever the true costs are, the gain is within the stated doubt.
        true = tariff.costs + np.random.default_rng(draw).choice([-0.002, 0.003], len(tariff.costs))
        gain = sum((PRICE - true[g]) * (new - old) for g, (old, new) in sums.items())
        worth = totals.cdn_worth(tariff.costs, true, PRICE, 0.15)
        assert abs(gain - PRICE * 0.15 * totals.discounted - worth.gain) <= worth.gain_doubt + 1e-9


def test_a_thin_remainder_takes_in_the_smallest_group_that_mends_it():
    zones = ["large"] * 30 + ["small"] * 12 + ["tiny"] * 2
    provider = ContentProvider.from_arrays([[0.3, 0.29]] * 44, follow_rate=1, slots=1, zones=zones)
    links = {
        "zone": sorted({*zones}) * 2,
        "cache": ["near"] * 3 + ["origin"] * 3,
        "cost": [0] * 3 + [0.1] * 3,
    }
    tariff = posted(provider, Cdn.from_tables(links, {"cache": ["near"], "item": ["1"]}))
    policy = answer_tariff(provider, tariff, Terms(PRICE, 0.3), WORKERS, None).solution.policy
    arguments = WORKERS.hold([provider.blocks[0].public]), policy, tariff, provider.catalogue.sizes
    totals, fewest = fold(*arguments, 10)
    assert (totals.baseline.tolist(), totals.policy.tolist()) == ([30, 0], [0, 30])
    assert (totals.remainder[:2], fewest) == ((14, 14), 14)
    with pytest.raises(TooFewUsers):
        fold(*arguments, 45)


def one_slot_market(choices, costs):
    """Each user moves from the first item of its pair to the second. The CDN posts a cost for each item."""
    revenue = np.zeros((len(choices), len(costs)))
    revenue[np.arange(len(choices)), [old for old, _ in choices]] = 1
    rates = np.random.default_rng(0).uniform(0.5, 1, len(choices))
    provider = ContentProvider.from_arrays(revenue, follow_rate=rates, slots=1)
    cdn = Cdn.from_tables({"zone": ["*"], "cache": ["origin"], "cost": [1]}, {"cache": [], "item": []})
    tariff = replace(group_for_each_item(provider, cdn), costs=np.array(costs, float))
    positions = np.array([len(costs) * user + new for user, (_, new) in enumerate(choices)], np.int32)
    policy = WORKERS.hold([Allocation(positions, np.ones(len(choices)))])
    totals = fold(
        WORKERS.hold([provider.blocks[0].public]), policy, tariff, provider.catalogue.sizes, 10
    ).totals
    plan = pb.Plan()
    return decode_totals(encode_totals(totals, plan), plan, tariff), rates


@pytest.mark.parametrize("thin_cost", [0.0, 0.05 + 1e-9, 0.06])
def test_subtracting_the_ordinary_cost_does_not_leave_a_thin_groups_traffic(thin_cost):
    choices = [(3, 1)] + [(0, 1)] * 30 + [(0, 2)] * 20 + [(2, 1)] * 15
    totals, rates = one_slot_market(choices, [0.05, 0.01, 0.03, thin_cost])
    rest = totals.remainder
    for ordinary in (0.05, 0.01, 0.03):
        guess = (rest.baseline_cost - ordinary * rest.baseline_gigabytes) / (thin_cost - ordinary)
        assert guess != pytest.approx(rates[0], rel=0.1)


def test_an_extreme_cost_on_a_thin_group_gets_no_plan():
    with pytest.raises(TooFewUsers, match="a few users"):
        one_slot_market([(3, 1)] + [(0, 1)] * 30 + [(2, 1)] * 15, [0.05, 0.01, 0.03, 1e6])


def test_a_cost_that_no_group_can_cover_is_shifted_and_the_gain_stays_exact():
    totals, rates = one_slot_market([(2, 2)] + [(0, 1)] * 30, [0.05, 0.01, 0.02])
    rest = totals.remainder
    assert rest.baseline_cost == pytest.approx(0.05 * rest.baseline_gigabytes)
    assert totals.cdn_gain(np.array([0.05, 0.01, 0.02]), PRICE, 0) == pytest.approx(0.04 * rates[1:].sum())


def test_neither_the_discounted_nor_the_moved_gigabytes_give_a_thin_groups_growth():
    choices = [(0, 3)] + [(0, 2)] * 20 + [(1, 2)] * 20 + [(0, 4)] * 30
    totals, rates = one_slot_market(choices, [0.05, 0.08, 0.01, 0.06, 0.02])
    rest, listed_growth = totals.remainder, np.maximum(totals.policy - totals.baseline, 0).sum()
    grown = (rest.moved_gigabytes + rest.policy_gigabytes - rest.baseline_gigabytes) / 2
    assert min(grown, totals.discounted - listed_growth) > 5 * rates[0]
