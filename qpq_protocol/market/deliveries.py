"""A table of deliveries: all that a CDN served for one provider, by zone, item and the cache that served it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qpq_protocol._util.arrays import Floats, Indices
from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.market.model import Catalogue
from qpq_protocol.market.network import Network
from qpq_protocol.market.schema import ANY_ZONE, GIGABYTES, ITEM, ORIGIN, ZONE_OR_ANY
from qpq_protocol.market.timed_rows import TimedRows
from qpq_protocol.tables.ids import find, look_alike
from qpq_protocol.tables.problems import Problems
from qpq_protocol.tables.reader import try_table
from qpq_protocol.tables.reading import listed, twin_notes
from qpq_protocol.tables.schema import Id, Table, plain_name
from qpq_protocol.tables.times import TIME_COLUMNS, with_seconds

FALSE_ALARMS = 0.005
"""The most often that deliveries may contradict an honest partner, if plays are Poisson and the windows alike."""
HIT, MISS = "hit", "miss"
"""What a log with only a status says in place of a cache's name, in any case."""

_COLUMNS = (
    replace(ZONE_OR_ANY, if_absent=f"all of the metered traffic is in the zone {ANY_ZONE}"),
    replace(ITEM, limit="max_items"),
    Id(
        "cache",
        optional=True,
        default="(empty)",
        limit="max_zones",
        keyword=ORIGIN,
        aliases=("cache_id", "cache_name"),
    ),
    GIGABYTES,
)
_UNTIMED = Table("observed", "max_candidates", _COLUMNS)
_TIMED = Table("deliveries", "max_candidates", (*_COLUMNS, *TIME_COLUMNS))
_TIMES = {key for column in TIME_COLUMNS for key in column.spellings}
_WORTH_A_NOTE = 0.01
"""The share of the metered GB from which ids that the provider lacks get a note."""


class MeterCheck(NamedTuple):
    """What a party's deliveries say of the other side's claim. The notes are private."""

    contradicted: bool
    notes: list[str]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Deliveries(TimedRows):
    """The GB that were delivered in a window. A zone, an item and a cache may have several rows."""

    gigabytes: Floats
    caches: list[str]
    cache_index: Indices | None
    """For each row, the index of the cache that served it. None if the table does not say."""

    @staticmethod
    def load(table: Any, limits: Limits | None = None, *, timed: bool = False) -> "Deliveries":
        """Read a path or a data frame with the columns `zone`, `item`, `gigabytes` and, optionally, `cache`.

        Unless it is `timed`, it stands for one whole window: its times are not read, and it must have traffic.
        """
        if isinstance(table, Deliveries):
            return table
        problems = Problems()
        adapt = partial(with_seconds, problems=problems) if timed else None
        rows = try_table(table, _TIMED if timed else _UNTIMED, limits or Limits(), problems, adapt=adapt)
        problems.check()
        assert rows
        if not (timed or rows["gigabytes"].sum() > 0):
            raise InputError(f"{rows.source} has no traffic: it must hold all that was delivered in a window")
        notes = [
            note for what in ("zone", "item") for note in twin_notes(what, rows.names(what), rows.source)
        ]
        defaults = []
        if not timed and any(plain_name(label) in _TIMES for label in rows.record.unused):
            defaults.append(f"all of {rows.source} counts as one window (its times are not read)")
            unused = tuple(label for label in rows.record.unused if plain_name(label) not in _TIMES)
            rows.record = replace(rows.record, unused=unused)
        caches = rows["cache"] if "cache" in rows.present else None
        found = Deliveries.from_rows(
            rows, gigabytes=rows["gigabytes"], caches=rows.names("cache"), cache_index=caches
        )
        reading = replace(found.reading, defaults=(*found.reading.defaults, *defaults))
        return replace(found, reading=reading.noting(notes))

    def require_caches(self) -> None:
        """Refuse a table that does not say which cache served each row."""
        if self.cache_index is None and self.count:
            raise InputError(
                f"{self.source} has no column cache, or an empty one, and a saving is measured by where each GB "
                "came from. "
                f"Give each row the name of its cache in the CDN's links, or {HIT} or {MISS} from the access log's "
                "cache status. For example: python examples/recipes/query.py nginx deliveries "
                "--set logs=access.log --out deliveries.csv"
            )

    def require_zones(self, routes: Indices) -> None:
        """Refuse a table without zones, unless `routes` gives all of the provider's zones the same links."""
        if self.zones == [ANY_ZONE] and len(np.unique(routes)) > 1:
            raise InputError(
                f"{self.source} needs a column zone, with more than {ANY_ZONE}, since the provider's "
                "zones have different links"
            )

    def links_in(self, network: Network, zones: Indices) -> Indices:
        """For each row, the link that served it, as an index into `network.all_costs`, or -1 if there is none.

        Args:
            zones: For each row, its zone in the network, or -1.
        """
        assert self.cache_index is not None or not self.count
        codes = np.zeros(0, np.int32) if self.cache_index is None else self.cache_index
        routes, named = network.routes[zones].astype(np.int64), find(self.caches, network.caches)
        # A cache that is really called "hit" or "miss" is taken at its word.
        words = np.array(
            [name.casefold() if at < 0 else "" for name, at in zip(self.caches, named, strict=True)]
        )
        counts, width = np.diff(network.offsets), len(network.caches)
        keys = network.link_routes.astype(np.int64) * width + network.link_caches
        order, wanted = np.argsort(keys), routes * width + named[codes]
        at = np.append(order, -1)[np.searchsorted(keys[order], wanted)]
        links = np.select(
            [
                zones < 0,
                np.isin(words, (ORIGIN, MISS))[codes],
                (words == HIT)[codes] & (counts[routes] > 0),
                (named[codes] >= 0) & (np.append(keys, -1)[at] == wanted),
            ],
            [-1, len(keys) + routes, network.offsets[routes], at],
            -1,
        )
        return links.astype(np.int32)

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
