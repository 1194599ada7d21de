"""What a deal really earned the CDN, from its own meters before and during the window.

    gain = profit during - audience * profit before - rebate

A profit is the sum of (price - cost) * GB, and `audience` is the ratio of the two windows' plays. A deal changes
which titles are played, and so the GB and the fees, but not the number of plays. That is why plays, and not GB,
scale the earlier window.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol._util.folder import PLACEMENT_CSVS, RESULT
from qpq_protocol._util.text import quoted
from qpq_protocol.audit.result import load_private, load_result
from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.model import Catalogue, Role
from qpq_protocol.market.observed import Observed
from qpq_protocol.market.schema import ANY_ZONE
from qpq_protocol.settlement.deal import Deal
from qpq_protocol.settlement.matching import Priced, delivered_gigabytes
from qpq_protocol.settlement.traffic import Traffic
from qpq_protocol.tables.ids import find, look_alike
from qpq_protocol.tables.reading import listed

_BEYOND_CHANCE = 3.0
"""In standard errors."""
_WORTH_A_NOTE = 0.05
"""A share of the metered GB."""


@dataclass(frozen=True, kw_only=True)
class RealisedGain:
    """What a deal earned the CDN, by its own meters and costs. It is private: keep it off the invoice.

    Attributes:
        gain: In money: `saving + volume_margin`, less the rebate.
        error: The gain's standard error, if plays are Poisson and only the deal changed their mix.
        expected_gain: The CDN's gain as negotiated. None unless the folder is the CDN's own.
        saving: The fall in the cost per GB, times the GB during the window.
        volume_margin: The fees less the costs of `extra_gigabytes`, at the earlier cost per GB.
        extra_gigabytes: The GB that the same plays took during the window, less what they would have before.
        cost_before: The metered cost per GB without the deal.
        cost_during: The same during the window.
        audience: The plays during the window, as a multiple of those before.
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
    notes: tuple[str, ...]


class Meters(NamedTuple):
    """The CDN's side of `settle`'s arguments."""

    cdn: Cdn
    before: Observed
    during: Observed
    placement: Any

    @staticmethod
    def load(cdn: Cdn | None, before: Any, during: Any, placement: Any, limits: Limits) -> "Meters | None":
        if all(given is None for given in (cdn, before, during, placement)):
            return None
        if not isinstance(cdn, Cdn) or before is None or during is None:
            raise InputError(
                "the realised gain needs the CDN's tables (--data), and its metered traffic both before "
                "(--observed) and during the window (--observed-during)"
            )
        return Meters(cdn, Observed.load(before, limits), Observed.load(during, limits), placement)


class _Window(NamedTuple):
    """One metered table, row by row, and the CDN's tables that give its costs."""

    cdn: Cdn
    gigabytes: Floats
    costs: Floats
    sizes: Floats
    """NaN for a title whose size the agreement does not give."""


def realised_gain(deal: Deal, priced: Priced, meters: Meters, limits: Limits) -> RealisedGain:
    price, rate = deal.agreement.terms.price, deal.rate
    cdn_during = _during_the_deal(deal, meters, limits)
    before, during = _window(meters.before, meters.cdn, deal), _window(meters.during, cdn_during, deal)
    # A title of unknown size counts as an average one: by plays to count them, and by GB for their variance.
    gigabytes, sizes = np.append(before.gigabytes, during.gigabytes), np.append(before.sizes, during.sizes)
    known = ~np.isnan(sizes)
    mean_size = gigabytes[known].sum() / (gigabytes / sizes)[known].sum()
    large_size = (gigabytes * sizes)[known].sum() / gigabytes[known].sum()

    def plays(window: _Window) -> float:
        return math.fsum(window.gigabytes / np.nan_to_num(window.sizes, nan=mean_size))

    old, new = math.fsum(before.gigabytes), math.fsum(during.gigabytes)
    old_cost, new_cost = (math.fsum(w.gigabytes * w.costs) / math.fsum(w.gigabytes) for w in (before, during))
    audience = plays(during) / plays(before)
    saving, extra = (old_cost - new_cost) * new, new - audience * old
    margin = (price - old_cost) * extra
    gain = saving + margin - rate * math.fsum(priced.discounted_gigabytes)

    # The delta method. Each GB moves the gain by its margin, less its share of an average earlier play's.
    per_play = (price - old_cost) * old / plays(before)

    def effects(costs: Floats, sizes: Floats) -> Floats:
        return price - costs - per_play / np.nan_to_num(sizes, nan=mean_size)

    def variance(w: _Window) -> float:
        return math.fsum(
            w.gigabytes * np.nan_to_num(w.sizes, nan=large_size) * effects(w.costs, w.sizes) ** 2
        )

    total = variance(during) + audience**2 * variance(before) + rate**2 * priced.variance
    # The plays that earn the rebate are among the metered ones, and the two move together.
    if (paid := _paid_rows(priced, cdn_during, deal)) is not None:
        total -= 2 * rate * math.fsum(paid.gigabytes * paid.sizes * effects(paid.costs, paid.sizes))
    # Where the traffic is no part of the meters, that could go too far. The earlier window's chance remains.
    total = max(total, audience**2 * variance(before))
    found = RealisedGain(
        gain=gain,
        error=math.sqrt(total),
        expected_gain=_expected_gain(deal),
        saving=saving,
        volume_margin=margin,
        extra_gigabytes=extra,
        cost_before=old_cost,
        cost_during=new_cost,
        audience=audience,
        notes=(),
    )
    notes = *_verdict(found, priced), *_doubts(meters, before, during, priced)
    return replace(found, notes=tuple(dict.fromkeys(notes)))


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


def _window(metered: Observed, cdn: Cdn, deal: Deal) -> _Window:
    linked = set(cdn.links.zones)
    if metered.zones == [ANY_ZONE]:
        metered.require_zones(cdn.network(deal.catalogue).routes)
    elif ANY_ZONE not in linked and (unlinked := sorted(set(metered.zones) - linked)):
        raise InputError(
            f"{metered.source}, column zone: {cdn.links.source} has no costs for {listed(unlinked)}, "
            f"and no zone {ANY_ZONE}"
        )
    costs = _costs(metered, np.arange(len(metered.gigabytes)), cdn, deal)
    assert costs is not None
    sizes = np.append(deal.catalogue.sizes, np.nan)[find(metered.items, deal.catalogue.items)][
        metered.item_index
    ]
    if not metered.gigabytes[~np.isnan(sizes)].any():
        raise InputError(
            f"{metered.source} has no traffic for any of the agreement's items: are its ids the same?"
        )
    return _Window(cdn, metered.gigabytes, costs, sizes)


def _paid_rows(priced: Priced, cdn: Cdn, deal: Deal) -> _Window | None:
    rows = np.flatnonzero(priced.discounted_gigabytes)
    costs = _costs(priced.traffic, rows, cdn, deal)
    return (
        None
        if costs is None
        else _Window(cdn, priced.discounted_gigabytes[rows], costs, priced.matched.sizes[rows])
    )


def _costs(table: Observed | Traffic, rows: Any, cdn: Cdn, deal: Deal) -> Floats | None:
    """The cost per GB of these rows, or None if that depends on zones which the table lacks."""
    used, zone_index = np.unique(table.zone_index[rows], return_inverse=True)
    has_zones = table.zones != [ANY_ZONE]
    zones: Sequence[str] = (
        [table.zones[zone] for zone in used.tolist()] if has_zones else deal.catalogue.zones
    )
    network = cdn.network(Catalogue(tuple(table.items), np.ones(len(table.items)), tuple(zones)))
    if not has_zones and len(set(network.routes.tolist())) > 1:
        return None
    return network.costs(zone_index, table.item_index[rows])


def _expected_gain(deal: Deal) -> float | None:
    path = deal.folder / RESULT
    if not path.exists() or load_private(path, RESULT).get("role") != Role.CDN:
        return None
    return load_result(deal.folder).money.cdn


def _verdict(found: RealisedGain, priced: Priced) -> Iterator[str]:
    most = found.gain + _BEYOND_CHANCE * found.error
    # With less traffic than forecast, less is to be gained.
    delivered = math.fsum(delivered_gigabytes(priced.traffic, priced.matched.sizes))
    share = min(delivered / (priced.matched.expected_gigabytes or math.inf), 1.0)
    causes = "The declared baseline may be false, the policy not served, or the two windows unlike."
    if most < 0:
        yield f"Warning: the deal lost the CDN money, beyond chance. {causes}"
    elif most < share * (found.expected_gain or 0.0):
        yield f"Warning: the CDN gained less than was forecast for this much traffic, beyond chance. {causes}"


def _doubts(meters: Meters, before: _Window, during: _Window, priced: Priced) -> Iterator[str]:
    for metered, window in ((meters.before, before), (meters.during, during)):
        yield from window.cdn.reading.notes
        yield from metered.reading.notes
        if (share := window.gigabytes[np.isnan(window.sizes)].sum() / window.gigabytes.sum()) > _WORTH_A_NOTE:
            yield (
                f"{metered.source}: {share:.0%} of the GB are for titles whose size the agreement does not give. "
                "Their plays are counted at the average size."
            )
        yield from (f"{metered.source}: {doubt}" for doubt in _id_doubts(metered, window.cdn))
    recommended = (
        priced.traffic.gigabytes if priced.traffic.gigabytes is not None else priced.discounted_gigabytes
    )
    if recommended.sum() > (1 + _WORTH_A_NOTE) * during.gigabytes.sum():
        yield (
            f"{priced.traffic.source} has more GB than {meters.during.source}, of which it should be a part. "
            "Do both cover the same window?"
        )


def _id_doubts(metered: Observed, cdn: Cdn) -> Iterator[str]:
    """An id that misses the CDN's own tables is costed at the origin, or by the links of `*`."""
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
