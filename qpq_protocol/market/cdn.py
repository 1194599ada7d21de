"""The CDN's private data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qpq_protocol._util.arrays import Floats, Indices
from qpq_protocol._util.files import StrPath
from qpq_protocol._util.text import quoted
from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.market.model import Catalogue
from qpq_protocol.market.network import Network, Placement
from qpq_protocol.market.schema import ANY_ZONE, CACHES, LINKS, ORIGIN, PLACEMENT
from qpq_protocol.tables.batch import Bound
from qpq_protocol.tables.ids import find, look_alike, outline
from qpq_protocol.tables.problems import Problems
from qpq_protocol.tables.reader import TableRows, try_table
from qpq_protocol.tables.sources import Folder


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
    """A content delivery network's links, and what its caches hold."""

    links: Links
    placement: Stock
    capacities: Mapping[str, float]
    """GB by cache. Empty without a `caches` table."""

    @staticmethod
    def load(folder: StrPath, *, limits: Limits | None = None) -> "Cdn":
        """Read the tables `links`, `placement` and, if it is there, `caches`."""
        tables = Folder.open(folder)
        return Cdn.from_tables(tables, tables, tables.optional(CACHES), limits=limits)

    @staticmethod
    def from_tables(links: Any, placement: Any, caches: Any = None, *, limits: Limits | None = None) -> "Cdn":
        """Take the same tables from pandas, Polars or Arrow, or as dicts of columns such as NumPy arrays."""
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
        )

    def doubts(self, catalogue: Catalogue) -> list[str]:
        """Signs that the two parties spell ids differently. They are private, and never sent."""
        notes = []
        if set(self.placement.items).isdisjoint(catalogue.items):
            notes.append(
                "No item in the placement is in the provider's catalogue, so the origin serves them all."
            )
        for what, own, theirs in (
            ("item", self.placement.items, catalogue.items),
            ("zone", self.links.zones, catalogue.zones),
        ):
            if pairs := look_alike(own, theirs):
                mine, other = next(iter(pairs.items()))
                notes.append(
                    f"The {what} {quoted(mine)} does not match the provider's {quoted(other)}"
                    + (f", and {len(pairs) - 1:,} more differ as little." if len(pairs) > 1 else ".")
                )
        return notes

    def network(self, catalogue: Catalogue) -> Network:
        """These tables on the indices of a provider's catalogue. Items outside it are left out."""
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
        used = used[links.costs[used] <= origin_costs[link_routes[used]]]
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
    """A cache that no link reaches is normal, unless it is a linked one under another spelling."""
    outlines = set(map(outline, links.codes["cache"]))
    misspelt = [
        name not in links.codes["cache"] and outline(name) in outlines for name in rows.names("cache")
    ]
    rows.refuse_ids("cache", np.array(misspelt, bool), f"is spelt differently in {links.source}", problems)
