"""A tariff and a plan's totals, to bytes and back. Nothing decoded here may hold a bad index."""

from collections.abc import Sequence

import numpy as np

from qpq_protocol._util.arrays import Floats, offsets_of
from qpq_protocol.limits import MAX_AMOUNT
from qpq_protocol.market.model import Catalogue
from qpq_protocol.market.tariff.grouping import Divisions, Grouping, Runs
from qpq_protocol.market.tariff.posting import Tariff
from qpq_protocol.market.tariff.totals import Remainder, Totals
from qpq_protocol.protocol import packing
from qpq_protocol.protocol.catalogue import amounts, present
from qpq_protocol.protocol.envelope import parse
from qpq_protocol.protocol.methods.posted.referee import in_pieces
from qpq_protocol.protocol.rules import Rule, Violation
from qpq_protocol.v1 import messages_pb2 as pb
from qpq_protocol.v1.blocks_pb2 import GroupTotals, TariffTable

_MOST_GIGABYTES = MAX_AMOUNT**3
_LEEWAY = 1e-9
"""The share by which rounding may have moved a total past a bound."""


def describe_tariff(divisions: Divisions, groups: int) -> pb.Tariff:
    return pb.Tariff(
        divisions=len(divisions.items.sizes),
        reaches=len(divisions.cache_sets.sizes),
        areas=len(divisions.area_sets),
        groups=groups,
        size=divisions.size + groups,
    )


def encode_tariff(tariff: Tariff) -> list[bytes]:
    divisions = tariff.grouping.divisions
    table = TariffTable(
        division_sizes=packing.pack_varints(divisions.items.sizes),
        items=packing.pack_steps(divisions.items.values, divisions.items.offsets),
        classes=packing.pack_varints(divisions.classes),
        reach_sizes=packing.pack_varints(divisions.cache_sets.sizes),
        reach_divisions=packing.pack_steps(divisions.cache_sets.values, divisions.cache_sets.offsets),
        area_reaches=packing.pack_varints(divisions.area_sets),
        zone_areas=packing.pack_varints(divisions.zone_areas),
        costs=packing.pack_doubles(tariff.costs),
    )
    return in_pieces(table.SerializeToString())


def decode_tariff(blocks: Sequence[bytes], stated: pb.Tariff, catalogue: Catalogue) -> Tariff:
    """Decode and check a tariff.

    The stated size has been held against the limits. Here it is found true before the groups are made.
    """
    rule, item_count = Rule.TARIFF, len(catalogue.items)
    wire = parse(TariffTable, b"".join(blocks), rule)
    items = _runs(wire.division_sizes, wire.items, stated.divisions, item_count, stated.size, "items")
    cache_sets = _runs(
        wire.reach_sizes, wire.reach_divisions, stated.reaches, stated.divisions, stated.size, "divisions"
    )
    classes = present(packing.unpack_varints(wire.classes, len(items.values)), rule, "classes")
    area_sets = present(packing.unpack_varints(wire.area_reaches, stated.areas), rule, "reaches")
    zone_areas = present(packing.unpack_varints(wire.zone_areas, len(catalogue.zones)), rule, "areas")
    if zone_areas.max() >= stated.areas or len(np.unique(zone_areas)) < stated.areas:
        raise Violation(rule, "a zone has no area, or an area has no zone")
    if area_sets.max() >= stated.reaches:
        raise Violation(rule, "an area has no reach")
    divisions = Divisions(item_count, items, classes, cache_sets, area_sets, zone_areas)
    if divisions.size + stated.groups != stated.size:
        raise Violation(rule, "the tariff does not have the size that it states")
    grouping = Grouping.of(divisions)
    if grouping.count != stated.groups:
        raise Violation(rule, f"the tariff has {grouping.count:,} groups, and states {stated.groups:,}")
    return Tariff(grouping, amounts(wire.costs, stated.groups, rule, "costs"))


def encode_totals(totals: Totals, plan: pb.Plan) -> list[bytes]:
    """Fill in the plan's part of the totals, and return the rest as blocks."""
    plan.groups, plan.discounted_gigabytes = len(totals.groups), totals.discounted
    plan.remainder.CopyFrom(pb.Remainder(**totals.remainder._asdict()))
    listed = GroupTotals(
        groups=packing.pack_steps(totals.groups),
        baseline_gigabytes=packing.pack_doubles(totals.baseline),
        policy_gigabytes=packing.pack_doubles(totals.policy),
    )
    return in_pieces(listed.SerializeToString())


def decode_totals(blocks: Sequence[bytes], plan: pb.Plan, tariff: Tariff) -> Totals:
    rule = Rule.TOTALS
    wire = parse(GroupTotals, b"".join(blocks), rule)
    groups = present(packing.unpack_steps(wire.groups, plan.groups), rule, "groups")
    if len(groups) and groups[-1] >= len(tariff.costs):
        raise Violation(rule, "the plan lists a group that the tariff lacks")
    baseline, policy = (
        present(packing.unpack_doubles(encoded, plan.groups), rule, "totals")
        for encoded in (wire.baseline_gigabytes, wire.policy_gigabytes)
    )
    rest = Remainder(*(getattr(plan.remainder, name) for name in Remainder._fields))
    totals = Totals(groups, baseline, policy, rest, plan.discounted_gigabytes)
    gigabytes = np.concatenate((baseline, policy, [*rest[:2], rest.moved_gigabytes, totals.discounted]))
    if not np.all((gigabytes >= 0) & (gigabytes <= _MOST_GIGABYTES)):
        raise Violation(rule, "a total is not a number in range")
    _check_consistency(totals, totals.unlisted(tariff.costs))
    return totals


def _check_consistency(totals: Totals, unlisted_costs: Floats) -> None:
    """Refuse totals that no real policy could have."""
    rest, require = totals.remainder, Rule.TOTALS.require
    old, new, moved = rest.baseline_gigabytes, rest.policy_gigabytes, rest.moved_gigabytes
    require(len(unlisted_costs) or not (old or new), "the remainder has traffic, and no groups")
    low, high = (unlisted_costs.min(), unlisted_costs.max()) if len(unlisted_costs) else (0.0, 0.0)
    for gigabytes, cost in ((old, rest.baseline_cost), (new, rest.policy_cost)):
        require(
            low * gigabytes * (1 - _LEEWAY) <= cost <= high * gigabytes * (1 + _LEEWAY),
            "the remainder's cost does not fit the posted costs of its groups",
        )
    leeway = _LEEWAY * (totals.baseline_gigabytes + totals.policy_gigabytes)
    require(abs(new - old) - leeway <= moved <= old + new + leeway, "the remainder's moved GB do not fit it")
    # A group's traffic can grow only by items outside a baseline, and all of those are discounted.
    growth = float(np.maximum(totals.policy - totals.baseline, 0).sum()) + (moved + new - old) / 2
    require(
        growth - leeway <= totals.discounted <= totals.policy_gigabytes + leeway,
        "the discounted GB do not fit the groups' totals",
    )


def _runs(sizes: bytes, values: bytes, count: int, bound: int, most: int, name: str) -> Runs:
    """Decode `count` ascending lists of indices below `bound`, with at most `most` indices in all."""
    lengths = present(packing.unpack_varints(sizes, count), Rule.TARIFF, f"counts of {name}")
    total = int(lengths.sum(dtype=np.int64))
    if total > most:
        raise Violation(Rule.TARIFF, "the tariff does not have the size that it states")
    offsets = offsets_of(lengths)
    indices = present(packing.unpack_steps(values, total, offsets), Rule.TARIFF, name)
    if indices.max(initial=-1) >= bound:
        raise Violation(Rule.TARIFF, f"one of the tariff's {name} does not exist")
    return Runs(offsets, indices)
