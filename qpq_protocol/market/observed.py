"""A CDN's own meters, and whether the baseline that a provider declares can be true beside them.

Requests that follow a recommendation are a part of all that a CDN delivers. So no part of a declared baseline
can exceed what was metered in a like window without a deal, beyond chance.
"""

import math
from collections.abc import Iterator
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
from qpq_protocol.tables.ids import find, look_alike
from qpq_protocol.tables.reader import read_table
from qpq_protocol.tables.reading import Reading, listed, twin_notes
from qpq_protocol.tables.schema import Table, plain_name
from qpq_protocol.tables.times import TIME_COLUMNS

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
_TIMES = {key for column in TIME_COLUMNS for key in column.spellings}
_MOST_THRESHOLDS = 16
_LARGEST_REQUEST = 200.0
"""In GB."""
_NAMED = 3
"""The most groups that the notes name."""
_WORTH_A_NOTE = 0.01
"""A share of the metered GB."""
_TOO_AMPLE = 10
"""Meters with this many times the baseline's GB can contradict hardly any baseline."""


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
            raise InputError(f"{rows.source} has no traffic: it must hold all that was delivered in a window")
        zones, items = rows.names("zone"), rows.names("item")
        notes = twin_notes("zone", zones, rows.source) + twin_notes("item", items, rows.source)
        if any(plain_name(label) in _TIMES for label in rows.record.unused):
            notes.append(f"{rows.source}: its times are not read, so every row counts as part of one window.")
        reading = rows.reading().noting(notes)
        return Observed(rows.source, zones, items, rows["zone"], rows["item"], rows["gigabytes"], reading)

    def require_zones(self, routes: Indices) -> None:
        """Refuse a table without zones, unless `routes` gives all of the provider's zones the same links."""
        if self.zones == [ANY_ZONE] and len(np.unique(routes)) > 1:
            raise InputError(
                f"{self.source} needs a column zone, since the provider's zones have different links"
            )

    def doubts(self, catalogue: Catalogue) -> Iterator[str]:
        """Name the ids that the provider lacks, with their share of the GB."""
        kinds = [("item", self.items, self.item_index, catalogue.items)]
        if catalogue.zones and [ANY_ZONE] not in (self.zones, list(catalogue.zones)):
            kinds.insert(0, ("zone", self.zones, self.zone_index, catalogue.zones))
        for what, own, index, theirs in kinds:
            lacking = find(own, theirs) < 0
            if (
                what == "zone" and ANY_ZONE in theirs
            ):  # It takes the other zones, so only a misspelling matters.
                lacking = find(own, list(look_alike(own, theirs))) >= 0
            if (share := self.gigabytes[lacking[index]].sum() / self.gigabytes.sum()) >= _WORTH_A_NOTE:
                names = listed([own[at] for at in np.flatnonzero(lacking)])
                yield f"{self.source}: {share:.0%} of the GB are for {what}s that the provider lacks: {names}."

    def check(self, catalogue: Catalogue, tariff: Tariff, totals: Totals) -> BaselineCheck:
        """Test each listed group, and then the part of all costs that lies above each of some thresholds.

        The second kind of test finds a lie that is spread thinly over many zones, or hidden in a plan's
        remainder.
        """
        metered, notes = self._by_group(catalogue, tariff), list(self.doubts(catalogue))
        largest = self._largest_request(catalogue)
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
            claimed = excess[groups] @ declared + max(
                rest.baseline_cost - threshold * rest.baseline_gigabytes, 0
            )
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
                0, f"The provider's baseline has more traffic than {self.source} shows, beyond chance."
            )
        elif metered.sum() > _TOO_AMPLE * totals.baseline_gigabytes > 0:
            notes.append(
                f"{self.source} has {metered.sum() / totals.baseline_gigabytes:,.0f} times the GB of the "
                "baseline, so even a false baseline could pass. Is it in GB, and for one window?"
            )
        return BaselineCheck(contradicted, notes)

    def _largest_request(self, catalogue: Catalogue) -> float:
        """The most GB that one request is taken to have.

        The larger it is, the more excess passes for chance, and a provider could declare a giant title to that
        end. So it is at most twice the largest title that the meters bear out.
        """
        items = find(self.items, catalogue.items)
        declared = min(float(catalogue.sizes.max()), _LARGEST_REQUEST)
        by_item = np.bincount(self.item_index, self.gigabytes, len(self.items))
        seen = np.minimum(catalogue.sizes[items], by_item)[items >= 0].max(initial=0)
        return min(declared, 2 * float(seen)) or declared

    def _by_group(self, catalogue: Catalogue, tariff: Tariff) -> Floats:
        """The metered GB of each group."""
        self.require_zones(tariff.grouping.divisions.zone_areas)
        zones, items = find(self.zones, catalogue.zones), find(self.items, catalogue.items)
        zones[zones < 0] = 0 if self.zones == [ANY_ZONE] else find([ANY_ZONE], catalogue.zones)[0]
        zones, items = zones[self.zone_index], items[self.item_index]
        known = (zones >= 0) & (items >= 0)
        groups = tariff.grouping.groups(zones[known], items[known])
        return np.bincount(groups, self.gigabytes[known], len(tariff.costs)).astype(float)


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
