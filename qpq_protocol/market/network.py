"""The CDN's costs, on the indices of one catalogue."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qpq_protocol._util.arrays import Flags, Floats, Indices
from qpq_protocol.compute.compiled import kernel
from qpq_protocol.market.model import Block, Margins

_WORTH_A_TABLE = 4
"""Looking a cost up is several times as quick as walking its route, so a table this many blocks long pays."""


@dataclass(frozen=True, eq=False, repr=False)
class Placement:
    """The share of each item that each cache stores. Only shares above zero are kept.

    Item `i` owns the positions `offsets[i]` up to `offsets[i + 1]`, in ascending order of cache.
    """

    offsets: NDArray[np.int64]
    caches: Indices
    shares: Floats

    @classmethod
    def from_entries(
        cls, caches: NDArray[Any], items: NDArray[Any], shares: Floats, count: int
    ) -> "Placement":
        """Build it from distinct (cache, item, share) triples, for a catalogue of `count` items."""
        order = np.lexsort((caches, items))
        order = order[shares[order] > 0]
        offsets = np.searchsorted(items[order], np.arange(count + 1)).astype(np.int64)
        return cls(offsets, caches[order].astype(np.int32), shares[order].astype(np.float64))

    @property
    def items(self) -> Indices:
        """The item at each position."""
        return np.repeat(np.arange(len(self.offsets) - 1, dtype=np.int32), np.diff(self.offsets))

    def row(self, cache: int) -> Floats:
        """One cache's share of every item."""
        mine = self.caches == cache
        row = np.zeros(len(self.offsets) - 1)
        row[self.items[mine]] = self.shares[mine]
        return row


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """What it costs a CDN to deliver each item to each zone. `Cdn.network` makes one; use `costs` and `hits`.

    Each zone has a route: the caches that it tries in turn, cheapest first, and then the origin.
    Route `r` owns the positions `offsets[r]` up to `offsets[r + 1]` of `link_caches` and `link_costs`.
    The zones that fall under `*` share one route. A cache dearer than the origin is on none, except in
    `Cdn.every_link`, which serves to price deliveries.
    """

    routes: Indices
    """For each zone, its route."""
    wildcard: Flags
    """For each zone, whether its links are those of `*`."""
    offsets: Indices
    link_caches: Indices
    link_costs: Floats
    origin_costs: Floats
    """For each route, the cost per GB of its origin."""
    caches: tuple[str, ...]
    """The ids that cache indices stand for, in ascending order, without the origin."""
    capacities: Floats
    """For each cache, its GB, or NaN where the `caches` table does not say."""
    placement: Placement

    @property
    def all_costs(self) -> Floats:
        """The cost per GB of each link to a cache, and after those of each route's origin."""
        return np.concatenate((self.link_costs, self.origin_costs))

    @property
    def link_routes(self) -> Indices:
        """For each link to a cache, its route."""
        return np.repeat(np.arange(len(self.origin_costs), dtype=np.int32), np.diff(self.offsets))

    def without_dear_links(self) -> "Network":
        """A copy without the links that cost more than their zone's origin, since no request would take them."""
        used = self.link_costs <= self.origin_costs[self.link_routes]
        offsets = np.searchsorted(np.flatnonzero(used), self.offsets).astype(np.int32)
        return replace(
            self, offsets=offsets, link_caches=self.link_caches[used], link_costs=self.link_costs[used]
        )

    def links(self, zone: int) -> tuple[Indices, Floats, float]:
        """A zone's caches, their costs, and the origin's cost."""
        route = self.routes[zone]
        span = slice(self.offsets[route], self.offsets[route + 1])
        return self.link_caches[span], self.link_costs[span], float(self.origin_costs[route])

    def costs(self, zones: ArrayLike, items: ArrayLike) -> Floats:
        """The cost per GB of sending each item to the matching zone.

        Args:
            zones: Indices into the catalogue's zones.
            items: Indices into the catalogue's items. The two arrays are broadcast together.

        Raises:
            IndexError: A zone or an item is outside the catalogue.
        """
        return self._expected(zones, items, self.link_costs, self.origin_costs)

    def hits(self, zones: ArrayLike, items: ArrayLike) -> Floats:
        """The share of each item that a cache serves to the matching zone.

        Args:
            zones: Indices into the catalogue's zones.
            items: Indices into the catalogue's items. The two arrays are broadcast together.

        Raises:
            IndexError: A zone or an item is outside the catalogue.
        """
        return self._expected(zones, items, np.ones(len(self.link_costs)), np.zeros(len(self.origin_costs)))

    def margins(self, block: Block, sizes: Floats, price: float, discount: float) -> Margins:
        """rate * (fee - cost) * size, where only items outside the baseline get the discount."""
        return margins_from_costs(self.costs_of(block), block, sizes, price, discount)

    def costs_of(self, block: Block) -> Floats:
        """The cost per GB of each of a block's candidates."""
        routes, items = self.routes[block.zones], len(self.placement.offsets) - 1
        if len(self.origin_costs) * items <= _WORTH_A_TABLE * len(block.items):
            return self._cost_table.take(block.spread(routes * items) + block.items)
        return self._walk(routes, block.offsets, block.items, self.link_costs, self.origin_costs)

    @cached_property
    def _cost_table(self) -> Floats:
        """The cost per GB of every item on every route, route after route."""
        routes, items = len(self.origin_costs), len(self.placement.offsets) - 1
        every, runs = (
            np.tile(np.arange(items, dtype=np.int32), routes),
            np.arange(routes + 1, dtype=np.int32) * items,
        )
        return self._walk(np.arange(routes, dtype=np.int32), runs, every, self.link_costs, self.origin_costs)

    def _expected(self, zones: ArrayLike, items: ArrayLike, at_links: Floats, at_origin: Floats) -> Floats:
        routes, wanted = np.broadcast_arrays(
            self.routes[np.asarray(zones, np.intp)], np.asarray(items, np.int32)
        )
        singly = np.arange(wanted.size + 1, dtype=np.int32)
        return self._walk(routes.flatten(), singly, wanted.flatten(), at_links, at_origin).reshape(
            wanted.shape
        )

    def _walk(
        self, routes: Indices, runs: Indices, items: Indices, at_links: Floats, at_origin: Floats
    ) -> Floats:
        """The expected value for each item, where those from `runs[r]` up to `runs[r + 1]` take `routes[r]`."""
        stored = self.placement
        links = self.offsets, self.link_caches, at_links, at_origin
        return _walk_routes(routes, runs, items, *links, stored.offsets, stored.caches, stored.shares)


def margins_from_costs(costs: Floats, block: Block, sizes: Floats, price: float, discount: float) -> Margins:
    """The CDN's margins, from each candidate's cost per GB. They overwrite the array of costs."""
    rows = block.offsets, block.rates, block.items, block.baseline
    _costs_to_margins(costs, *rows, sizes, float(price), float(price * (1 - discount)))
    return Margins(costs)


@kernel
def _walk_routes(
    routes: Indices,
    runs: Indices,
    items: Indices,
    offsets: Indices,
    link_caches: Indices,
    at_links: Floats,
    at_origin: Floats,
    stored_offsets: NDArray[np.int64],
    stored_caches: Indices,
    stored_shares: Floats,
) -> Floats:
    """sum_j k_j x_j prod_{l<j} (1 - x_l) along a route, where x is the stored share (1 at the origin)."""
    values = np.empty(len(items))
    for run, route in enumerate(routes):
        origin = at_origin[route]
        for at in range(np.uint32(runs[run]), np.uint32(runs[run + 1])):
            item = np.uint32(items[at])
            if item >= len(stored_offsets) - 1:
                raise IndexError("an item is outside the catalogue")
            start, end = stored_offsets[item], stored_offsets[item + np.uint32(1)]
            if start == end:
                values[at] = origin
                continue
            total, missing = 0.0, 1.0
            for link in range(offsets[route], offsets[route + 1]):
                low, high = start, end
                while low < high:
                    middle = (low + high) >> 1
                    if stored_caches[middle] < link_caches[link]:
                        low = middle + 1
                    else:
                        high = middle
                if low < end and stored_caches[low] == link_caches[link]:
                    total += at_links[link] * stored_shares[low] * missing
                    missing *= 1.0 - stored_shares[low]
                    if not missing:
                        break
            values[at] = total + origin * missing
    return values


@kernel
def _costs_to_margins(
    values: Floats,
    offsets: Indices,
    rates: Floats,
    items: Indices,
    baseline: Flags,
    sizes: Floats,
    full_fee: float,
    reduced_fee: float,
) -> None:
    """Replace each cost by rate * (fee - cost) * size."""
    for user in range(len(rates)):
        rate = rates[user]
        for at in range(np.uint32(offsets[user]), np.uint32(offsets[user + 1])):
            fee = full_fee if baseline[at] else reduced_fee
            values[at] = rate * (fee - values[at]) * sizes[np.uint32(items[at])]
