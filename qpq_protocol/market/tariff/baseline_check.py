"""Whether the baseline that a provider declares can be true, beside the CDN's own meters.

Requests that follow a recommendation are a part of all that a CDN delivers. So no part of a declared baseline
can exceed what was metered in a like window without a deal, beyond chance.
"""

import math
from typing import Any

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol._util.text import quoted
from qpq_protocol.market.deliveries import FALSE_ALARMS, Deliveries, MeterCheck
from qpq_protocol.market.model import Catalogue
from qpq_protocol.market.schema import ANY_ZONE
from qpq_protocol.market.tariff.posting import Tariff
from qpq_protocol.market.tariff.totals import Totals
from qpq_protocol.tables.ids import find
from qpq_protocol.tables.reading import listed

_MOST_THRESHOLDS = 16
_LARGEST_REQUEST = 200.0
"""The most GB that one request is ever taken to have."""
_NAMED = 3
"""The most groups that the notes name."""
_TOO_AMPLE = 10
"""Meters with this many times the baseline's GB can contradict hardly any baseline."""


def check_baseline(observed: Deliveries, catalogue: Catalogue, tariff: Tariff, totals: Totals) -> MeterCheck:
    """Test each listed group, and then the part of all costs that lies above each of some thresholds.

    The second kind of test finds a lie that is spread thinly over many zones, or hidden in a plan's
    remainder.
    """
    metered, notes = _by_group(observed, catalogue, tariff), list(observed.doubts(catalogue))
    largest = _largest_request(observed, catalogue)
    thresholds = np.unique(np.append(tariff.costs, 0.0))[:-1]
    thresholds = thresholds[
        np.linspace(0, len(thresholds) - 1, min(len(thresholds), _MOST_THRESHOLDS), dtype=int)
    ]
    # All the tests share the allowance for false alarms.
    bar = math.log((len(totals.groups) + len(thresholds) + 1) / FALSE_ALARMS)

    groups, declared = totals.groups, totals.baseline
    surprises = _surprise(declared, metered[groups], largest)
    worst = [at for at in np.argsort(-surprises)[:_NAMED] if surprises[at] > bar]
    for at in worst:
        zones, titles = _in_words(groups[at], catalogue, tariff)
        notes.append(
            f"In {zones}, the baseline has {declared[at]:,.6g} GB of {titles}, "
            f"and {metered[groups[at]]:,.6g} GB were metered."
        )
    rest, contradicted = totals.remainder, bool(worst)
    for threshold in () if contradicted else thresholds[::-1]:
        excess = np.maximum(tariff.costs - threshold, 0)
        claimed = excess[groups] @ declared + max(rest.baseline_cost - threshold * rest.baseline_gigabytes, 0)
        if contradicted := bool(_surprise(claimed, excess @ metered, excess.max() * largest) > bar):
            zones, titles = _in_words(np.lexsort((excess, excess * metered))[-1], catalogue, tariff)
            notes.append(
                f"Over all zones, the part of the cost above {threshold:.3g} per GB comes to {claimed:,.6g} "
                f"for the baseline, and to {excess @ metered:,.6g} for the metered traffic. "
                f"In {zones}, {titles} have the largest part of the latter."
            )
            break
    if contradicted:
        notes.insert(
            0, f"The provider's baseline has more traffic than {observed.source} shows, beyond chance."
        )
    elif metered.sum() > _TOO_AMPLE * totals.baseline_gigabytes > 0:
        notes.append(
            f"{observed.source} has {metered.sum() / totals.baseline_gigabytes:,.0f} times the GB of the "
            "baseline, so even a false baseline could pass. Is it in GB, and for one window?"
        )
    return MeterCheck(contradicted, notes)


def _largest_request(observed: Deliveries, catalogue: Catalogue) -> float:
    """The most GB that one request is taken to have.

    The larger it is, the more excess passes for chance, and a provider could declare a giant title to that
    end. So it is at most twice the largest title that the meters bear out.
    """
    items = find(observed.items, catalogue.items)
    declared = min(float(catalogue.sizes.max()), _LARGEST_REQUEST)
    by_item = np.bincount(observed.item_index, observed.gigabytes, len(observed.items))
    seen = np.minimum(catalogue.sizes[items], by_item)[items >= 0].max(initial=0)
    return min(declared, 2 * float(seen)) or declared


def _by_group(observed: Deliveries, catalogue: Catalogue, tariff: Tariff) -> Floats:
    """The metered GB of each group."""
    observed.require_zones(tariff.grouping.divisions.zone_areas)
    zones, items = find(observed.zones, catalogue.zones), find(observed.items, catalogue.items)
    zones[zones < 0] = 0 if observed.zones == [ANY_ZONE] else find([ANY_ZONE], catalogue.zones)[0]
    zones, items = zones[observed.zone_index], items[observed.item_index]
    known = (zones >= 0) & (items >= 0)
    groups = tariff.grouping.groups(zones[known], items[known])
    return np.bincount(groups, observed.gigabytes[known], len(tariff.costs)).astype(float)


def _in_words(group: int, catalogue: Catalogue, tariff: Tariff) -> tuple[str, str]:
    """A group's zones, and its titles."""
    (zone,), (item,) = tariff.grouping.examples(np.array([group], np.int32))
    areas = tariff.grouping.divisions.zone_areas
    zones = [catalogue.zones[at] for at in np.flatnonzero(areas == areas[zone])]
    return (
        f"the zone{'s' * (len(zones) > 1)} {listed(zones)}",
        f"the titles that are cached like {quoted(catalogue.items[item])}",
    )


def _surprise(expected: Any, seen: Any, largest: float) -> Floats:
    """Chernoff's bound on -log P(a sum comes to at most `seen`).

    The sum is of Poisson requests that each add at most `largest`, and its mean is at least `expected`.
    """
    from scipy.special import rel_entr

    surprise: Floats = np.where(seen < expected, (expected - seen + rel_entr(seen, expected)) / largest, 0.0)
    return surprise
