"""The CDN's private data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qpq_protocol._util.arrays import Floats, Indices
from qpq_protocol._util.files import StrPath
from qpq_protocol._util.text import quoted
from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.market.doubts import Requests, item_doubts, zone_doubts
from qpq_protocol.market.model import Catalogue
from qpq_protocol.market.network import Network, Placement
from qpq_protocol.market.schema import ANY_ZONE, CACHES, LINKS, ORIGIN, PLACEMENT
from qpq_protocol.tables.batch import Bound
from qpq_protocol.tables.folder import Folder
from qpq_protocol.tables.ids import find, outline
from qpq_protocol.tables.problems import Problems
from qpq_protocol.tables.reader import TableRows, try_table
from qpq_protocol.tables.reading import Reading, twin_notes


@dataclass(frozen=True, eq=False, repr=False)
class Links:
    """The rows of the `links` table."""

    zones: tuple[str, ...]
    caches: tuple[str, ...]
    costs: Floats
    source: str = "the links table"


@dataclass(frozen=True, eq=False, repr=False)
class Stock:
    """The `placement` table: `caches[cache_index[k]]` holds `shares[k]` of `items[item_index[k]]`."""

    caches: tuple[str, ...]
    items: tuple[str, ...]
    cache_index: Indices
    item_index: Indices
    shares: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Cdn:
    """A content delivery network's links, and what its caches hold. Make one with `load` or `from_tables`.

    Attributes:
        links: What each cache costs per GB in each zone.
        placement: What each cache holds.
        capacities: GB by cache. Empty without a `caches` table.
        reading: What was read, in `reading.tables`, and in `reading.notes` what was ignored or defaulted where
            that could change the result. The notes are private.
    """

    links: Links
    placement: Stock
    capacities: Mapping[str, float]
    reading: Reading = field(default_factory=Reading)

    @staticmethod
    def load(folder: StrPath, *, limits: Limits | None = None) -> "Cdn":
        """Read a CDN's folder. docs/tables.md gives the columns, and the forms that a table may take.

        Args:
            folder: Holds the tables `links`, `placement` and, optionally, `caches`.
            limits: The most rows and zones to accept.

        Raises:
            InputError: A table is missing, malformed or past a limit, or a zone has no origin cost. One error
                names all the problems, each with its file, row and column.
        """
        tables = Folder.open(folder)
        cdn = Cdn.from_tables(tables, tables, tables.optional(CACHES), limits=limits)
        return replace(cdn, reading=cdn.reading.noting(tables.unread((LINKS, PLACEMENT, CACHES))))

    @staticmethod
    def from_tables(links: Any, placement: Any, caches: Any = None, *, limits: Limits | None = None) -> "Cdn":
        """Take the tables one by one: each a pandas, Polars, Dask or Arrow table, a dict of columns, or a path.

        Args:
            links: `zone`, `cache` and `cost` per GB. Every zone needs a row with the cache "origin".
            placement: `cache`, `item`, and optionally the `share` of it that is held.
            caches: `cache` and `capacity` in GB. Only a negotiation with caching needs it.
            limits: The most rows and zones to accept.

        Raises:
            InputError: As for `load`. The rows of a data frame are counted from 0.
        """
        limits, problems = limits or Limits(), Problems()
        link_rows = try_table(links, LINKS, limits, problems)
        stock = try_table(placement, PLACEMENT, limits, problems)
        cache_rows = None if caches is None else try_table(caches, CACHES, limits, problems)
        for rows, key in (
            (link_rows, ("zone", "cache")),
            (stock, ("cache", "item")),
            (cache_rows, ("cache",)),
        ):
            if rows:
                rows.refuse_repeats(problems, *key)
        if link_rows:
            with problems.collecting():
                _check_zones(link_rows, limits, problems)
            for rows in filter(None, (stock, cache_rows)):
                _check_spelling(rows, link_rows, problems)
        problems.check()
        assert link_rows and stock
        return Cdn(
            Links(_ids(link_rows, "zone"), _ids(link_rows, "cache"), link_rows["cost"], link_rows.source),
            Stock(
                tuple(stock.names("cache")),
                tuple(stock.names("item")),
                stock["cache"],
                stock["item"],
                stock["share"],
            ),
            dict(zip(_ids(cache_rows, "cache"), cache_rows["capacity"].tolist(), strict=True))
            if cache_rows
            else {},
            _reading(link_rows, stock, cache_rows),
        )

    def doubts(self, catalogue: Catalogue, requests: Requests | None = None) -> list[str]:
        """Name the zones and items that match nothing on the other side, or nearly match something.

        Args:
            catalogue: The provider's items and zones.
            requests: The traffic by zone and by item, so that each sentence can give the share that it concerns.

        Returns:
            Sentences for this side's eyes. They quote private ids, and are never sent.
        """
        by_zone, by_item = requests or Requests()
        return [
            *item_doubts(self.placement.items, catalogue.items, by_item),
            *zone_doubts(self.links.zones, catalogue.zones, by_zone),
        ]

    def linked_among(self, zones: Sequence[str]) -> tuple[str, ...]:
        """Those of the zones that have links, of their own or through `*`. If none has, all that do."""
        listed = set(self.links.zones)
        return tuple(sorted([zone for zone in zones if zone in listed or ANY_ZONE in listed] or listed))

    def network(self, catalogue: Catalogue) -> Network:
        """These tables on the indices of a provider's catalogue. Items outside it are left out.

        Args:
            catalogue: The provider's items and zones.

        Raises:
            InputError: One of the provider's zones has no links, and there is no zone `*`.
        """
        return self.every_link(catalogue).without_dear_links()

    def every_link(self, catalogue: Catalogue) -> Network:
        """`network`, with the links that are dearer than the origin too."""
        links, stock = self.links, self.placement
        caches = tuple(sorted({*links.caches, *stock.caches, *self.capacities} - {ORIGIN}))
        listed = set(links.zones)
        wildcard = np.array([zone == ANY_ZONE or zone not in listed for zone in catalogue.zones], bool)
        labels = [zone if zone in listed else ANY_ZONE for zone in catalogue.zones]
        names = sorted(set(labels))
        routes, link_routes, link_caches = (
            find(labels, names),
            find(links.zones, names),
            find(links.caches, caches),
        )

        origin_costs = np.full(len(names), np.nan)
        at_origin = (link_routes >= 0) & (link_caches < 0)
        origin_costs[link_routes[at_origin]] = links.costs[at_origin]
        problems = Problems()
        problems.add(
            "zones without an origin cost",
            np.flatnonzero(np.isnan(origin_costs[routes])),
            lambda zone: (
                f"{links.source}: the provider's zone {quoted(catalogue.zones[zone])} has no origin cost: "
                f"add a row with the cache {ORIGIN}, for this zone or for the zone {ANY_ZONE}"
            ),
        )
        problems.check()

        used = np.flatnonzero((link_routes >= 0) & (link_caches >= 0))
        used = used[np.lexsort((link_caches[used], links.costs[used], link_routes[used]))]
        holders = find(stock.caches, caches)[stock.cache_index]
        items = find(stock.items, catalogue.items)[stock.item_index]
        known = (holders >= 0) & (items >= 0)
        return Network(
            routes=routes,
            wildcard=wildcard,
            offsets=np.searchsorted(link_routes[used], np.arange(len(names) + 1)).astype(np.int32),
            link_caches=link_caches[used],
            link_costs=links.costs[used],
            origin_costs=origin_costs,
            caches=caches,
            capacities=np.array([self.capacities.get(cache, np.nan) for cache in caches], float),
            placement=Placement.from_entries(
                holders[known], items[known], stock.shares[known], len(catalogue.items)
            ),
        )


def _reading(links: TableRows, stock: TableRows, caches: TableRows | None) -> Reading:
    tables = ((rows.table, rows.record) for rows in (links, stock, caches) if rows)
    named = ((links, "zone"), (links, "cache"), (stock, "item"))
    return Reading.of(*tables).noting(
        note for rows, column in named for note in twin_notes(column, rows.names(column), rows.source)
    )


def _ids(rows: TableRows, column: str) -> tuple[str, ...]:
    return tuple(map(rows.names(column).__getitem__, rows[column].tolist()))


def _check_zones(links: TableRows, limits: Limits, problems: Problems) -> None:
    zones, names = links["zone"], links.names("zone")
    if not links.count:
        raise InputError(f"{links.source} has no rows")
    Bound(limits, "max_zones").check(links.source, len(names) - (ANY_ZONE in names), "zones")
    served = np.array([not name for name in names])  # A bad id has its own message.
    served[zones[links["cache"] == links.codes["cache"].get(ORIGIN, -1)]] = True
    problems.add(
        f"zones without an origin cost in {links.source}",
        np.unique(zones, return_index=True)[1][~served],
        lambda row: (
            f"{links.where(row)}, column zone: {quoted(names[zones[row]])} has no origin cost: "
            f"add a row for it with the cache {ORIGIN}"
        ),
    )


def _check_spelling(rows: TableRows, links: TableRows, problems: Problems) -> None:
    """Refuse a cache that is a linked one under another spelling. Any other cache without a link is normal."""
    outlines = set(map(outline, links.codes["cache"]))
    misspelt = [
        name not in links.codes["cache"] and outline(name) in outlines for name in rows.names("cache")
    ]
    rows.refuse_ids("cache", np.array(misspelt, bool), f"is spelt differently in {links.source}", problems)
