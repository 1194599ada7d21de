"""docs/spec/tariff.md in plain Python, against the tariff's vectors; and the product against the same.

If the protocol was changed on purpose, run `python -m tools.make_tariff_vectors`.
"""

import json
import math
import struct
from collections import defaultdict
from itertools import accumulate, islice

import pytest

from qpq_protocol.v1.blocks_pb2 import CataloguePage, GroupTotals, TariffTable
from qpq_protocol.v1.messages_pb2 import REASON_CONVERGED, VERDICT_AGREE, Ruling
from tests.conformance.published_runs import PublishedRun, refereed
from tests.conformance.test_vectors import load, raw
from tools import make_tariff_vectors

GIVEN = load("tariff")
each_grouping = pytest.mark.parametrize("given", GIVEN["groupings"], ids=lambda given: given["name"])
each_run = pytest.mark.parametrize("run", GIVEN["runs"], ids=lambda run: run["name"])


def varints(data):
    value = shift = 0
    for byte in data:
        value, shift = value | (byte & 127) << shift, shift + 7
        if byte < 128:
            yield value
            value = shift = 0


def steps(numbers):
    return list(accumulate(numbers, lambda last, step: last + step + 1))


def doubles(data):
    return [value for (value,) in struct.iter_unpack("<d", data)]


def read_tariff(encoded, item_count):
    """Returns the message's fields, each zone's group for each item, and the costs."""
    table = TariffTable.FromString(encoded)
    items, classes, members = map(varints, (table.items, table.classes, table.reach_divisions))
    divisions = [
        dict(zip(steps(islice(items, size)), islice(classes, size), strict=True))
        for size in varints(table.division_sizes)
    ]
    reaches = [[divisions[d] for d in steps(islice(members, size))] for size in varints(table.reach_sizes)]
    count, areas = 0, []
    for reach in varints(table.area_reaches):
        keys = [tuple(division.get(item) for division in reaches[reach]) for item in range(item_count)]
        number = {key: count + place for place, key in enumerate(dict.fromkeys(keys))}
        count += len(number)
        areas.append([number[key] for key in keys])
    stated = {"divisions": len(divisions), "reaches": len(reaches), "areas": len(areas), "groups": count}
    listed = sum(map(len, divisions)) + sum(1 + len(division) for reach in reaches for division in reach)
    by_zone = [areas[area] for area in varints(table.zone_areas)]
    return stated | {"size": sum(stated.values()) + listed}, by_zone, doubles(table.costs)


class Run(PublishedRun):
    def __init__(self, given):
        super().__init__(given)
        blocks = self.blocks
        page, totals = CataloguePage.FromString(blocks["catalogue"]), GroupTotals.FromString(blocks["plan"])
        self.stated, by_zone, self.costs = read_tariff(blocks["tariff"], len(page.items))
        figures = doubles(totals.baseline_gigabytes), doubles(totals.policy_gigabytes)
        self.listed = dict(zip(steps(varints(totals.groups)), zip(*figures, strict=True), strict=True))
        for row in self.rows:
            row["group"] = by_zone[list(page.zones).index(row["zone"])][list(page.items).index(row["item"])]


@each_grouping
def test_the_groups_and_the_size_follow_the_page(given):
    stated, by_zone, costs = read_tariff(raw(given["table"]), given["items"])
    assert (stated, by_zone, len(costs)) == (
        given["tariff"],
        given["group_by_zone_and_item"],
        stated["groups"],
    )


@each_grouping
def test_the_product_still_makes_those_groups(given):
    assert json.loads(make_tariff_vectors.render(make_tariff_vectors.grouping(given["name"]))) == given


@each_run
def test_the_plan_has_the_totals_of_the_policy(run):
    played, traffic = Run(run), defaultdict(lambda: [0.0, 0.0])
    assert played.stated == {name: getattr(played.tariff, name) for name in played.stated}
    for row in played.rows:
        for place, column in enumerate(("baseline", "probability")):
            traffic[row["group"]][place] += row["rate"] * row["size"] * row[column]
    assert played.listed
    for group, figures in played.listed.items():
        assert figures == pytest.approx(traffic.pop(group), rel=1e-12)
    rest = [
        (old, new, played.costs[g] * old, played.costs[g] * new, abs(new - old))
        for g, (old, new) in traffic.items()
    ]
    names = "baseline_gigabytes", "policy_gigabytes", "baseline_cost", "policy_cost", "moved_gigabytes"
    stated = [getattr(played.plan.remainder, name) for name in names]
    old, new, old_cost, new_cost, moved = (sum(row[place] for row in rest) for place in range(5))
    assert stated[:2] == pytest.approx([old, new], rel=1e-12)
    assert stated[3] - stated[2] == pytest.approx(new_cost - old_cost, rel=1e-12)
    assert moved * (1 - 1e-12) <= stated[4] <= 2 * moved
    assert all(stated) == ("remainder" in run["name"])
    outside = sum(
        row["rate"] * row["size"] * row["probability"] for row in played.rows if not row["baseline"]
    )
    assert played.plan.discounted_gigabytes == pytest.approx(outside, rel=1e-12)


@each_run
def test_the_assessment_follows_the_page_to_the_bit(run):
    played = Run(run)
    plan, rest, price, gain = played.plan, played.plan.remainder, played.statement.terms.price, 0.0
    for group, (baseline, policy) in played.listed.items():
        gain += (price - played.costs[group]) * (policy - baseline)
    gain = gain + price * (rest.policy_gigabytes - rest.baseline_gigabytes)
    gain = gain - (rest.policy_cost - rest.baseline_cost)
    gain = gain - (price * plan.discount) * plan.discounted_gigabytes
    assert gain > 0
    said, statement = played.assessment, played.statement
    assert (said.cdn_gain, said.gap, said.verdict) == (gain, plan.slack, VERDICT_AGREE)
    assert (statement.rounds, statement.reason, statement.discount) == (1, REASON_CONVERGED, plan.discount)
    assert statement.ruling == Ruling(
        round=1, gap=said.gap, verdict=said.verdict, no_deal_bound=math.inf, best_round=1
    )
    assert [statement.terms_digest.hex()] == [m["hash"] for m in run["messages"] if "catalogue" in m["view"]]


@each_run
def test_the_commitments_follow_the_page(run):
    played = Run(run)
    assert played.catalogue.baseline_commitment == played.commitment(run["baseline_salt"], "baseline")
    policy = played.commitment(run["policy_salt"], "probability")
    assert (
        played.plan.policy_commitment
        == played.decision.policy_digest
        == played.statement.policy_digest
        == policy
    )


@each_run
def test_the_products_referee_accepts_the_run(run):
    assert refereed(run).statement.agreed


@each_run
def test_the_cdns_disclosed_gain_follows_the_page(run):
    played = Run(run)
    price, rest = played.statement.terms.price, played.plan.remainder
    utility = sum((price - played.costs[group]) * baseline for group, (baseline, _) in played.listed.items())
    utility += price * rest.baseline_gigabytes - rest.baseline_cost
    assert played.statement.cdn.gain.relative == pytest.approx(
        played.assessment.cdn_gain / utility, rel=1e-12
    )
