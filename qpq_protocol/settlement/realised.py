"""What a deal really earned the CDN, from its own meters before and during the window, at its true costs.

The arithmetic is that of `market.savings.rule`. Under a savings share each zone has its own reference, as in the
agreement. Under a discount all zones have one.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from qpq_protocol._util.arrays import Floats, Indices
from qpq_protocol._util.folder import PLACEMENT_CSVS, RESULT
from qpq_protocol._util.text import quoted
from qpq_protocol.audit.result import load_private, load_result
from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.deliveries import HIT, MISS, Deliveries
from qpq_protocol.market.model import Catalogue, Role
from qpq_protocol.market.network import Network
from qpq_protocol.market.savings.rule import Reference, saving_and_margin
from qpq_protocol.market.schema import ANY_ZONE, ORIGIN
from qpq_protocol.market.timed_rows import TimedRows
from qpq_protocol.settlement.deal import Deal
from qpq_protocol.settlement.matching import Priced, delivered_gigabytes
from qpq_protocol.tables.ids import find, look_alike
from qpq_protocol.tables.reading import listed

_BEYOND_CHANCE = 3.0
"""The standard errors by which the gain must fall short, for chance not to explain it."""
_WORTH_A_NOTE = 0.05
"""The share of the metered GB from which a flaw in the tables gets a note."""


@dataclass(frozen=True, kw_only=True)
class RealisedGain:
    """What a deal earned the CDN, by its own meters and costs. It is private: keep it off the invoice.

    Attributes:
        gain: In money: `saving + volume_margin`, less the rebate.
        error: The gain's standard error, if plays are Poisson and only the deal changed their mix.
        expected_gain: The CDN's gain as negotiated, from the provider's forecast. None unless the folder is the
            CDN's own.
        saving: The fall in the cost per GB, times the GB during the window.
        volume_margin: The fees less the costs of `extra_gigabytes`, at the earlier cost per GB.
        extra_gigabytes: The GB that the same plays took during the window, less what they would have before.
        cost_before: The metered cost per GB without the deal.
        cost_during: The same during the window.
        audience: The plays during the window, as a multiple of those before.
        measured: Whether the costs are those of the caches that the tables name, and not the placement's.
        notes: Doubts about the metered tables, and whether the gain fell short beyond chance.
    """

    gain: float
    error: float
    expected_gain: float | None
    saving: float
    volume_margin: float
    extra_gigabytes: float
    cost_before: float
    cost_during: float
    audience: float
    measured: bool = False
    notes: tuple[str, ...]


class Meters(NamedTuple):
    """The arguments of `settle` that only the CDN gives: its tables, and its deliveries before and during the deal."""

    cdn: Cdn
    before: Deliveries
    during: Deliveries
    placement: Any

    @staticmethod
    def load(cdn: Cdn | None, before: Any, during: Any, placement: Any, limits: Limits) -> "Meters | None":
        if all(given is None for given in (cdn, before, during, placement)):
            return None
        if not isinstance(cdn, Cdn) or before is None or during is None:
            raise InputError(
                "the realised gain needs the CDN's tables (--data), and its metered traffic both before "
                "(--observed) and during the window (--observed-during, or under a savings share --traffic)"
            )
        return Meters(cdn, Deliveries.load(before, limits), Deliveries.load(during, limits), placement)


class _Window(NamedTuple):
    """One metered table, row by row, and the CDN's tables that give its costs."""

    cdn: Cdn
    gigabytes: Floats
    costs: Floats
    sizes: Floats
    """The GB of each row's title, or NaN where the agreement does not give its size."""
    assumed: float = 0.0
    """The GB whose cache is not among the links, and whose cost is therefore the placement's."""


def realised_gain(
    deal: Deal,
    meters: Meters,
    limits: Limits,
    rebate: float,
    *,
    priced: Priced | None = None,
    share: float = 0.0,
) -> RealisedGain:
    """Work out the CDN's realised gain, by setting its deliveries during the deal against those before.

    Args:
        priced: Under a discount, the traffic that earned the rebate.
        share: Under a savings share, the part of any further saving that would be paid back.
    """
    price, rate = deal.agreement.terms.price, deal.rate
    cdn_during, tables = _during_the_deal(deal, meters, limits), (meters.before, meters.during)
    measured = all(table.cache_index is not None for table in tables)
    before, during = (
        _window(t, cdn, deal, measured) for t, cdn in zip(tables, (meters.cdn, cdn_during), strict=True)
    )
    # A title of unknown size counts as an average one: by plays to count them, and by GB for their variance.
    gigabytes, sizes = np.append(before.gigabytes, during.gigabytes), np.append(before.sizes, during.sizes)
    known = ~np.isnan(sizes)
    mean_size = gigabytes[known].sum() / (gigabytes / sizes)[known].sum()
    large_size = (gigabytes * sizes)[known].sum() / gigabytes[known].sum()
    old_plays, new_plays = (w.gigabytes / np.nan_to_num(w.sizes, nan=mean_size) for w in (before, during))

    old_zones, new_zones = (_reference_zones(table, meters, deal) for table in tables)
    count = 1 + max(old_zones.max(), new_zones.max())
    old, paid, plays = (
        _by_zone(old_zones, v, count) for v in (before.gigabytes, before.gigabytes * before.costs, old_plays)
    )
    reference = Reference(paid / old, old / plays)
    at_old, at_new = (
        Reference(*(by_zone[zones] for by_zone in reference)) for zones in (old_zones, new_zones)
    )
    saving, margin = map(
        math.fsum, saving_and_margin(price, at_new, during.gigabytes, during.costs, new_plays)
    )

    # The delta method. Each GB moves the gain by its margin, less its share of an average earlier play's.
    def effects(at: Reference, w: _Window) -> Floats:
        per_play = (price - at.costs) * at.gigabytes_per_play
        return (
            price - w.costs - per_play / np.nan_to_num(w.sizes, nan=mean_size) - share * (at.costs - w.costs)
        )

    def variances(at: Reference, w: _Window) -> Floats:
        return w.gigabytes * np.nan_to_num(w.sizes, nan=large_size) * effects(at, w) ** 2

    audiences = np.bincount(new_zones, new_plays, count) / plays
    earlier = math.fsum(audiences[old_zones] ** 2 * variances(at_old, before))
    total = math.fsum(variances(at_new, during)) + earlier + (rate**2 * priced.variance if priced else 0.0)
    # The plays that earn a discount are among the metered ones, and the two move together.
    if priced and (earning := _paid_rows(priced, cdn_during, deal)) is not None:
        total -= 2 * rate * math.fsum(earning.gigabytes * earning.sizes * effects(reference, earning))
    old_cost, new_cost = (math.fsum(w.gigabytes * w.costs) / math.fsum(w.gigabytes) for w in (before, during))
    found = RealisedGain(
        gain=saving + margin - rebate,
        # Where the traffic is no part of the meters, that could go too far. The earlier window's chance remains.
        error=math.sqrt(max(total, earlier)),
        expected_gain=_expected_gain(deal),
        saving=saving,
        volume_margin=margin,
        extra_gigabytes=math.fsum(during.gigabytes - new_plays * at_new.gigabytes_per_play),
        cost_before=old_cost,
        cost_during=new_cost,
        audience=math.fsum(new_plays) / math.fsum(old_plays),
        measured=measured,
        notes=(),
    )
    notes = *_verdict(found, priced), *_doubts(meters, before, during, priced)
    return replace(found, notes=tuple(dict.fromkeys(notes)))


def _reference_zones(table: Deliveries, meters: Meters, deal: Deal) -> Indices:
    """For each row, the number of the reference that it is set against."""
    if not deal.offered or [ANY_ZONE] in (meters.before.zones, meters.during.zones):
        return np.zeros(table.count, np.int32)
    return table.zones_among(deal.catalogue.zones) + 1


def _by_zone(zones: Indices, values: Floats, count: int) -> Floats:
    """The sums for each reference. One that has no traffic of its own gets those of all."""
    sums = np.bincount(zones, values, count).astype(float)
    return np.where(sums > 0, sums, sums.sum())


def _during_the_deal(deal: Deal, meters: Meters, limits: Limits) -> Cdn:
    placement, links = meters.placement, meters.cdn.links
    if placement is None and deal.agreement.terms.caching:
        placement = deal.folder / PLACEMENT_CSVS[0]
        if not placement.exists():
            raise InputError(f"the deal changed the caches, and {placement} is missing: give --placement")
    if placement is None:
        return meters.cdn
    table = {"zone": list(links.zones), "cache": list(links.caches), "cost": links.costs}
    return Cdn.from_tables(table, placement, limits=limits)


def _window(metered: Deliveries, cdn: Cdn, deal: Deal, measured: bool) -> _Window:
    linked = set(cdn.links.zones)
    if metered.zones == [ANY_ZONE]:
        metered.require_zones(cdn.network(deal.catalogue).routes)
    elif ANY_ZONE not in linked and (unlinked := sorted(set(metered.zones) - linked)):
        raise InputError(
            f"{metered.source}, column zone: {cdn.links.source} has no costs for {listed(unlinked)}, "
            f"and no zone {ANY_ZONE}"
        )
    sizes = np.append(deal.catalogue.sizes, np.nan)[find(metered.items, deal.catalogue.items)][
        metered.item_index
    ]
    if not metered.gigabytes[~np.isnan(sizes)].any():
        raise InputError(
            f"{metered.source} has no traffic for any of the agreement's items: are its ids the same?"
        )
    network, zones = _network(metered, np.arange(metered.count), cdn, deal)
    links = metered.links_in(network, zones) if measured else np.full(metered.count, -1)
    costs = network.all_costs[links]
    if len(unknown := np.flatnonzero(links < 0)):
        costs[unknown] = network.without_dear_links().costs(zones[unknown], metered.item_index[unknown])
    return _Window(cdn, metered.gigabytes, costs, sizes, float(metered.gigabytes[unknown].sum()) * measured)


def _paid_rows(priced: Priced, cdn: Cdn, deal: Deal) -> _Window | None:
    """The rows that earn a discount, or None if their costs depend on zones which the table lacks."""
    traffic, rows = priced.traffic, np.flatnonzero(priced.discounted_gigabytes)
    network, zones = _network(traffic, rows, cdn, deal)
    if traffic.zones == [ANY_ZONE] and len(set(network.routes.tolist())) > 1:
        return None
    costs = network.without_dear_links().costs(zones, traffic.item_index[rows])
    return _Window(cdn, priced.discounted_gigabytes[rows], costs, priced.matched.sizes[rows])


def _network(table: TimedRows, rows: Any, cdn: Cdn, deal: Deal) -> tuple[Network, Indices]:
    """The CDN's links on the table's own items and zones, and the zone of each of these rows."""
    used, zone_index = np.unique(table.zone_index[rows], return_inverse=True)
    zones = (
        deal.catalogue.zones if table.zones == [ANY_ZONE] else [table.zones[zone] for zone in used.tolist()]
    )
    catalogue = Catalogue(tuple(table.items), np.ones(len(table.items)), tuple(zones))
    return cdn.every_link(catalogue), zone_index.astype(np.int32)


def _expected_gain(deal: Deal) -> float | None:
    path = deal.folder / RESULT
    if not path.exists() or load_private(path, RESULT).get("role") != Role.CDN:
        return None
    return load_result(deal.folder).money.cdn


def _verdict(found: RealisedGain, priced: Priced | None) -> Iterator[str]:
    most, share = found.gain + _BEYOND_CHANCE * found.error, min(found.audience, 1.0)
    causes = "The policy may not have been served, the placement may be wrong, or the two windows"
    if priced:  # With less traffic than forecast, less is to be gained.
        delivered = math.fsum(delivered_gigabytes(priced.traffic, priced.matched.sizes))
        share = min(delivered / (priced.matched.expected_gigabytes or math.inf), 1.0)
        causes = "The declared baseline may be false, the policy not served, the placement wrong, or the two windows"
    if most < 0:
        yield f"Warning: the deal lost the CDN money, beyond chance. {causes} unlike."
    elif most < share * (found.expected_gain or 0.0):
        yield f"Warning: the CDN gained less than was forecast for this much traffic, beyond chance. {causes} unlike."


def _doubts(meters: Meters, before: _Window, during: _Window, priced: Priced | None) -> Iterator[str]:
    if lacking := [table.source for table in (meters.before, meters.during) if table.cache_index is None]:
        yield (
            "This figure assumes that each title came from the caches that the placement gives, since there is no "
            f"column cache in {' or '.join(dict.fromkeys(lacking))}. Where caches evict, it can be far from the truth."
        )
    for metered, window in ((meters.before, before), (meters.during, during)):
        yield from window.cdn.reading.notes
        yield from metered.reading.notes
        if (share := window.gigabytes[np.isnan(window.sizes)].sum() / window.gigabytes.sum()) > _WORTH_A_NOTE:
            yield (
                f"{metered.source}: {share:.0%} of the GB are for titles whose size the agreement does not give. "
                "Their plays are counted at the average size."
            )
        if window.assumed:
            strange = sorted(name for name in metered.caches if name.casefold() not in (HIT, MISS, ORIGIN))
            yield (
                f"{metered.source}: {window.assumed / window.gigabytes.sum():.1%} of the GB come from a cache that "
                f"their zone has no link to, so their cost is the placement's. The table names {listed(strange)}."
            )
        yield from (f"{metered.source}: {doubt}" for doubt in _id_doubts(metered, window.cdn))
    if not priced:
        return
    recommended = (
        priced.traffic.gigabytes if priced.traffic.gigabytes is not None else priced.discounted_gigabytes
    )
    if recommended.sum() > (1 + _WORTH_A_NOTE) * during.gigabytes.sum():
        yield (
            f"{priced.traffic.source} has more GB than {meters.during.source}, of which it should be a part. "
            "Do both cover the same window?"
        )


def _id_doubts(metered: Deliveries, cdn: Cdn) -> Iterator[str]:
    """Notes on ids that nearly match the CDN's own. Their rows are costed at the origin, or by the links of `*`."""
    linked = () if metered.zones == [ANY_ZONE] else set(cdn.links.zones)
    for what, own, index, theirs in (
        ("zone", metered.zones, metered.zone_index, linked),
        ("item", metered.items, metered.item_index, set(cdn.placement.items)),
    ):
        if alike := look_alike(own, theirs):
            share = metered.gigabytes[np.isin(index, find(list(alike), own))].sum() / metered.gigabytes.sum()
            mine, other = next(iter(alike.items()))
            yield (
                f"the {what} {quoted(mine)} does not match the CDN's {quoted(other)}, so its cost may be wrong. "
                f"Such {what}s have {share:.1%} of the GB."
            )
