"""A CDN's own meters, and whether the baseline that a provider declares can be true beside them.

Requests that follow a recommendation are a part of all that a CDN delivers. So no part of a declared baseline
can exceed what was metered in a like window without a deal, beyond chance.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from qpq_protocol._util.arrays import Floats, Indices
from qpq_protocol._util.text import quoted
from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.market.model import Catalogue
from qpq_protocol.market.schema import ANY_ZONE, GIGABYTES, ITEM, ZONE_OR_ANY
from qpq_protocol.market.tariff.posting import Tariff
from qpq_protocol.market.tariff.totals import Totals
from qpq_protocol.tables.ids import find
from qpq_protocol.tables.reader import read_table
from qpq_protocol.tables.reading import Reading, listed
from qpq_protocol.tables.schema import Table

FALSE_ALARMS = 0.005
"""The most often that an honest baseline is contradicted, if requests are Poisson and the windows alike."""

_TABLE = Table(
    "observed",
    "max_candidates",
    (
        replace(ZONE_OR_ANY, if_absent=f"all of the metered traffic is in the zone {ANY_ZONE}"),
        replace(ITEM, limit="max_items"),
        GIGABYTES,
    ),
)
_MOST_THRESHOLDS = 16
_LARGEST_REQUEST = 200.0
_NAMED = 3
_WORTH_A_NOTE = 0.01


class BaselineCheck(NamedTuple):
    """What the meters say of a baseline. The notes are private."""

    contradicted: bool
    notes: list[str]


@dataclass(frozen=True, eq=False, repr=False)
class Observed:
    """All that a CDN delivered for one provider in a window. A zone and an item may have several rows."""

    source: str
    zones: list[str]
    items: list[str]
    zone_index: Indices
    item_index: Indices
    gigabytes: Floats
    reading: Reading

    @staticmethod
    def load(table: Any, limits: Limits | None = None) -> "Observed":
        """From a path or a data frame with the columns `zone`, `item` and `gigabytes`."""
        rows = read_table(table, _TABLE, limits)
        if not rows["gigabytes"].sum() > 0:
            raise InputError(f"{rows.source} has no traffic, so it would contradict every baseline")
        ids = rows.names("zone"), rows.names("item"), rows["zone"], rows["item"]
        return Observed(rows.source, *ids, rows["gigabytes"], Reading.of((_TABLE, rows.record)))

    def check(self, catalogue: Catalogue, tariff: Tariff, totals: Totals) -> BaselineCheck:
        """Test each listed group, and all traffic that is dearer than each of some costs.

        The second kind finds a lie that is spread thinly over many zones, or hidden in a plan's remainder.
        """
        metered, notes = self._by_group(catalogue, tariff)
        largest = self._largest_request(catalogue)
        thresholds = np.unique(np.append(tariff.costs, 0.0))[:-1]
        thresholds = thresholds[
            np.linspace(0, len(thresholds) - 1, min(len(thresholds), _MOST_THRESHOLDS), dtype=int)
        ]
        bar = math.log((len(totals.groups) + len(thresholds) + 1) / FALSE_ALARMS)

        groups, declared = totals.groups, totals.baseline
        surprises = _surprise(declared, metered[groups], largest)
        worst = [at for at in np.argsort(-surprises)[:_NAMED] if surprises[at] > bar]
        for at, zone, item in zip(worst, *tariff.grouping.examples(groups[worst]), strict=True):
            notes.append(
                f"In the zone {quoted(catalogue.zones[zone])}, the baseline has {declared[at]:,.6g} GB of the titles "
                f"that are cached like {quoted(catalogue.items[item])}, and {metered[groups[at]]:,.6g} GB were metered."
            )
        rest, contradicted = totals.remainder, bool(worst)
        for threshold in () if contradicted else thresholds[::-1]:
            excess = np.maximum(tariff.costs - threshold, 0)
            claimed = excess[groups] @ declared + max(
                rest.baseline_cost - threshold * rest.baseline_gigabytes, 0
            )
            if contradicted := bool(_surprise(claimed, excess @ metered, excess.max() * largest) > bar):
                dearest = np.lexsort((excess, excess * metered))[-1:].astype(np.int32)
                (zone,), (item,) = tariff.grouping.examples(dearest)
                notes.append(
                    f"Over all zones, the part of the cost above {threshold:.3g} per GB comes to {claimed:,.6g} "
                    f"for the baseline, and to {excess @ metered:,.6g} for the metered traffic. "
                    f"In the zone {quoted(catalogue.zones[zone])}, the titles that are cached like "
                    f"{quoted(catalogue.items[item])} have the largest part of the latter."
                )
                break
        if contradicted:
            notes.insert(
                0, f"The provider's baseline has more traffic than {self.source} shows, beyond chance."
            )
        return BaselineCheck(contradicted, notes)

    def _largest_request(self, catalogue: Catalogue) -> float:
        """The more GB one request can have, the more is put down to chance. So sizes are not simply believed."""
        items, largest = (
            find(self.items, catalogue.items),
            min(float(catalogue.sizes.max()), _LARGEST_REQUEST),
        )
        by_item = np.bincount(self.item_index, self.gigabytes, len(self.items))
        seen = np.minimum(catalogue.sizes[items], by_item)[items >= 0].max(initial=0)
        return min(largest, 2 * float(seen)) or largest

    def _by_group(self, catalogue: Catalogue, tariff: Tariff) -> tuple[Floats, list[str]]:
        """The metered GB of each group, and notes on what belongs to none."""
        zones, items = find(self.zones, catalogue.zones), find(self.items, catalogue.items)
        if len(tariff.grouping.divisions.area_reaches) == 1 and self.zones == [ANY_ZONE]:
            zones[:] = 0
        elif self.zones == [ANY_ZONE]:
            raise InputError(
                f"{self.source} needs a column zone, since the provider's zones have different links"
            )
        zones[zones < 0] = find([ANY_ZONE], catalogue.zones)[0]
        notes = []
        for what, names, found, index in (
            ("zones", self.zones, zones, self.zone_index),
            ("items", self.items, items, self.item_index),
        ):
            if (share := self.gigabytes[found[index] < 0].sum() / self.gigabytes.sum()) >= _WORTH_A_NOTE:
                unknown = listed([names[at] for at in np.flatnonzero(found < 0)])
                notes.append(
                    f"{self.source}: {share:.0%} of the GB are for {what} that the provider lacks: {unknown}."
                )
        zones, items = zones[self.zone_index], items[self.item_index]
        known = (zones >= 0) & (items >= 0)
        groups = tariff.grouping.groups(zones[known], items[known])
        return np.bincount(groups, self.gigabytes[known], len(tariff.costs)).astype(float), notes


def _surprise(expected: Any, seen: Any, largest: float) -> Floats:
    """Chernoff's bound on -log P(a sum comes to at most `seen`).

    The sum is of Poisson requests that each add at most `largest`, and its mean is at least `expected`.
    """
    from scipy.special import rel_entr

    surprise: Floats = np.where(seen < expected, (expected - seen + rel_entr(seen, expected)) / largest, 0.0)
    return surprise
