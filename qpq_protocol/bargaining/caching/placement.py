"""What the CDN's caches should hold for a given demand.

The cost of delivery is linear in one cache's contents, so with the others fixed they are a knapsack.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Floats, Indices, offsets_of
from qpq_protocol._util.text import quoted
from qpq_protocol.compute.compiled import kernel
from qpq_protocol.compute.workers import Shards
from qpq_protocol.errors import InputError
from qpq_protocol.market.cdn import Cdn, Stock
from qpq_protocol.market.model import Allocation, Block, Catalogue, DirectDemand, Margins
from qpq_protocol.market.network import Network, Placement
from qpq_protocol.market.terms import Terms

_ROUNDING = 1e-9
"""The share by which sizes may add up past a capacity, and by which a change must beat what it replaces."""
_MOST_SWEEPS = 8


class Row(NamedTuple):
    """What one cache holds of the catalogue."""

    items: Indices
    shares: Floats


EMPTY = Row(np.empty(0, np.int32), np.empty(0))

Contents = tuple[Row, ...]
"""One row for each of the network's caches. A row that a step leaves alone stays the same object."""


class Alone(NamedTuple):
    """What the CDN can do without a deal: refill its caches for the baseline and the direct requests."""

    contents: Contents
    saving: float
    """What the refill saves against today's placement, in money. Never negative."""


class Demand(NamedTuple):
    """Recommended requests. Route `r` owns the positions `offsets[r]` up to `offsets[r + 1]`."""

    offsets: NDArray[np.int64]
    items: Indices
    requests: Floats


_Routes = tuple[Indices, Floats, Indices, Indices, Floats]
"""For each route, its offset among the links and its origin's cost. For each link, its route, cache and cost."""
_Ragged = tuple[NDArray[np.int64], Indices, Floats]
"""(offsets, items, amounts), in which row `r` owns the positions `offsets[r]` up to `offsets[r + 1]`."""


def require_capacities(cdn: Cdn) -> None:
    """Refuse caching without a caches table. This needs no catalogue, so a CDN can check it before it connects."""
    if not cdn.capacities:
        raise InputError("caching needs the CDN's caches table, with the columns cache and capacity")


class Caches:
    """A network's caches, and the requests that they serve with and without recommendations.

    A cache without a capacity is left as it is. Items outside the catalogue stay where they are, and since
    their sizes are unknown, their cache offers only the room that the catalogue takes in it now.
    """

    def __init__(
        self,
        blocks: Shards[Block],
        network: Network,
        catalogue: Catalogue,
        direct: DirectDemand,
        stock: Stock,
    ) -> None:
        self.blocks, self.network, self.catalogue = blocks, network, catalogue
        self._popularity = direct.popularity
        self._direct = np.bincount(network.routes, direct.requests, len(network.origin_costs)).astype(float)
        stored, count = network.placement, len(network.caches)
        items = stored.items
        self.current: Contents = tuple(
            Row(items[at], stored.shares[at]) for at in _groups(stored.caches, count)
        )
        self._links = _groups(network.link_caches, count)
        self._link_routes = np.repeat(np.arange(len(self._direct), dtype=np.int32), np.diff(network.offsets))

        known = set(catalogue.items)
        at = np.flatnonzero(np.array([item not in known for item in stock.items], bool)[stock.item_index])
        self.outside = Stock(
            stock.caches, stock.items, stock.cache_index[at], stock.item_index[at], stock.shares[at]
        )
        """The rows of the placement table that are about other catalogues."""
        sharing = {
            stock.caches[cache] for cache in np.unique(self.outside.cache_index[self.outside.shares > 0])
        }
        self.shared = np.array([cache in sharing for cache in network.caches], bool)
        used = np.array([catalogue.sizes[row.items] @ row.shares for row in self.current])
        if len(overfull := np.flatnonzero(used > network.capacities * (1 + _ROUNDING))):
            raise InputError(
                *(
                    f"caching cannot work: the cache {quoted(network.caches[cache])} has a capacity of "
                    f"{network.capacities[cache]:.10g} GB, but holds {used[cache]:.10g} GB of the catalogue"
                    for cache in overfull[:10]
                )
            )
        self.rooms = np.where(self.shared, used, network.capacities)
        """The GB that the catalogue may take in each cache."""
        self.movable = [
            c for c in range(count) if len(self._links[c]) and not np.isnan(network.capacities[c])
        ]
        self.baseline_demand = self.demand(blocks.map(Block.baseline_policy))

    @cached_property
    def alone(self) -> Alone:
        """The best of three refills: from today's contents, and from empty caches in either order.

        It is exact if no zone reaches two caches that may change. Otherwise a better placement may exist.
        """
        demand, today = self.baseline_demand, self.current
        emptied = tuple(EMPTY if cache in self.movable else row for cache, row in enumerate(today))
        best, noise = Alone(today, 0.0), _ROUNDING * self.saving(emptied, today, demand)
        for start, order in ((today, self.movable), (emptied, self.movable), (emptied, self.movable[::-1])):
            contents = self.refill(start, demand, order=order)
            if (saving := self.saving(today, contents, demand)) > best.saving + noise:
                best = Alone(contents, saving)
        return best

    def demand(self, policy: Shards[Allocation]) -> Demand:
        width = len(self.catalogue.items)
        return self._merged(self.blocks.map(_requests, policy, routes=self.network.routes, width=width))

    def blend(self, weighted: Iterable[tuple[float, Demand]]) -> Demand:
        starts = np.arange(len(self._direct)) * len(self.catalogue.items)
        return self._merged(
            (np.repeat(starts, np.diff(demand.offsets)) + demand.items, weight * demand.requests)
            for weight, demand in weighted
        )

    def _merged(self, parts: Iterable[tuple[NDArray[np.int64], Floats]]) -> Demand:
        """Add up several parts into one `Demand`. Each has keys, which are route * items + item, and their requests."""
        width = len(self.catalogue.items)
        keys, requests = _added_up(*map(np.concatenate, zip(*parts, strict=True)))
        offsets = np.searchsorted(keys, np.arange(len(self._direct) + 1) * width)
        return Demand(offsets.astype(np.int64), (keys % width).astype(np.int32), requests)

    def refill(
        self, contents: Contents, demand: Demand, newcomers: int | None = None, order: Iterable[int] = ()
    ) -> Contents:
        """Give each cache in turn its best contents, until none changes. No step raises the cost.

        With `newcomers`, each cache has one turn, and takes in at most that many items.
        """
        turns = list(order) or self.movable
        for _ in range(_MOST_SWEEPS if newcomers is None else 1):
            before = contents
            for cache in turns:
                savings, held = self._savings(contents, cache, demand), contents[cache]
                row = _knapsack(savings, self.catalogue.sizes, self.rooms[cache], held, newcomers)
                if self._worth(savings, row) > self._worth(savings, held) * (1 + _ROUNDING):
                    contents = _with_row(contents, cache, row)
            if contents is before or len(self.movable) == 1:
                break
        return contents

    def rounded(self, contents: Contents, demand: Demand) -> Contents:
        """Whole items only: each cache that holds part of one is packed afresh, greedily, within its room."""
        sizes = self.catalogue.sizes
        for cache in self.movable:
            held = contents[cache]
            if held.shares.min(initial=1) < 1:
                savings = self._savings(contents, cache, demand)
                # Packing by density alone can lose nearly everything to one large item.
                packings = [
                    _packed(rank, sizes, self.rooms[cache], held) for rank in (savings, savings * sizes)
                ]
                if self.current[cache].shares.min(initial=1) == 1:
                    packings.insert(0, self.current[cache])
                worths = [self._worth(savings, row) for row in packings]
                contents = _with_row(contents, cache, packings[worths.index(max(worths))])
        return contents

    def saving(self, old: Contents, new: Contents, demand: Demand) -> float:
        """The fall in the cost of these requests and the direct ones, one changed cache at a time."""
        terms = []
        for cache, row in enumerate(new):
            if row is not old[cache]:
                change = np.zeros(len(self.catalogue.sizes))
                change[row.items] = row.shares
                change[old[cache].items] -= old[cache].shares
                terms.append(float((self._savings(old, cache, demand) * self.catalogue.sizes * change).sum()))
                old = _with_row(old, cache, row)
        return math.fsum(terms)

    def margins(self, contents: Contents, terms: Terms) -> tuple[Shards[Margins], float]:
        """The CDN's margins with these contents, and what they alone gain it under the baseline policy."""
        margins = network_margins(self.blocks, self.network_with(contents), self.catalogue.sizes, terms)
        return margins, self.saving(self.current, contents, self.baseline_demand)

    def extreme_margins(self, terms: Terms) -> tuple[Shards[Margins], Shards[Margins]]:
        """The CDN's margins if the caches held nothing, and if each held everything."""
        network, cheapest = self.network, self.network.origin_costs.copy()
        np.minimum.at(cheapest, self._link_routes, network.link_costs)
        bare = replace(network, offsets=np.zeros_like(network.offsets))
        empty, full = (replace(bare, origin_costs=costs) for costs in (network.origin_costs, cheapest))
        sizes = self.catalogue.sizes
        return network_margins(self.blocks, empty, sizes, terms), network_margins(
            self.blocks, full, sizes, terms
        )

    def direct_utility(self, price: float) -> float:
        """What the CDN earns today from requests made outside recommendations."""
        unprompted = Demand(np.zeros(len(self._direct) + 1, np.int64), *EMPTY)
        volume = float((self._popularity * self.catalogue.sizes).sum())
        from_origin = volume * float((self._direct * (price - self.network.origin_costs)).sum())
        return from_origin + self.saving((EMPTY,) * len(self.current), self.current, unprompted)

    def network_with(self, contents: Contents) -> Network:
        if contents is self.current:
            return self.network
        offsets, items, shares = _end_to_end(contents)
        caches = np.repeat(np.arange(len(contents)), np.diff(offsets))
        placement = Placement.from_entries(caches, items, shares, len(self.catalogue.items))
        return replace(self.network, placement=placement)

    def _worth(self, savings: Floats, row: Row) -> float:
        return float((savings[row.items] * self.catalogue.sizes[row.items] * row.shares).sum())

    def _savings(self, contents: Contents, cache: int, demand: Demand) -> Floats:
        network = self.network
        routes = (
            network.offsets,
            network.origin_costs,
            self._link_routes,
            network.link_caches,
            network.link_costs,
        )
        recommended, direct = (
            (demand.offsets, demand.items, demand.requests),
            (self._direct, self._popularity),
        )
        return _savings(self._links[cache], routes, _end_to_end(contents), recommended, direct)


def network_margins(blocks: Shards[Block], network: Network, sizes: Floats, terms: Terms) -> Shards[Margins]:
    return blocks.map(network.margins, sizes=sizes, price=terms.price, discount=terms.reference_discount)


@kernel
def _savings(
    links: NDArray[np.intp],
    routes: _Routes,
    held: _Ragged,
    recommended: _Ragged,
    direct: tuple[Floats, Floats],
) -> Floats:
    """What one GB of each item saves in the cache at the end of `links`.

    It is the sum over those links of `requests * reaching * (beyond - link cost)`, where `reaching` is the
    share that the cheaper caches lack and `beyond` is the cost of the rest of the route. `beyond` is kept as
    a difference from the origin's cost, so that only the items in a route's caches need a visit.

    `held` has each cache's shares, and `recommended` each route's requests. `direct` has each route's other
    requests, and each item's share of them.
    """
    offsets, origin_costs, link_routes, caches, costs = routes
    (held_offsets, held_items, held_shares), (demand_offsets, demand_items, requests) = held, recommended
    direct_requests, popularity = direct
    count = len(popularity)
    savings, reaching, beyond = np.zeros(count), np.ones(count), np.zeros(count)
    if_uncached = 0.0  # What direct requests save, per unit of popularity, on an item that no cache holds.
    for own in links:
        route = link_routes[own]
        first, last, origin = offsets[route], offsets[route + 1], origin_costs[route]
        saved = origin - costs[own]
        if_uncached += direct_requests[route] * saved
        for link in range(last - 1, first - 1, -1):
            for at in range(held_offsets[caches[link]], held_offsets[caches[link] + 1]):
                item = held_items[at]
                if link > own:
                    beyond[item] += held_shares[at] * (costs[link] - origin - beyond[item])
                elif link < own:
                    reaching[item] *= 1 - held_shares[at]
        for at in range(demand_offsets[route], demand_offsets[route + 1]):
            item = demand_items[at]
            savings[item] += requests[at] * reaching[item] * (saved + beyond[item])
        for link in range(first, last):
            for at in range(held_offsets[caches[link]], held_offsets[caches[link] + 1]):
                item = held_items[at]
                correction = reaching[item] * (saved + beyond[item]) - saved
                savings[item] += direct_requests[route] * popularity[item] * correction
                reaching[item], beyond[item] = 1.0, 0.0
    for item in range(count):
        savings[item] = max(savings[item] + if_uncached * popularity[item], 0.0)
    return savings


def _ranked(worth: Floats, held: Row, newcomers: int | None = None) -> Indices:
    """The items to consider, best first. What is held wins a tie, and nothing comes in that saves nothing."""
    others = worth > _ROUNDING**1.5 * worth.max()
    others[held.items] = False
    fresh = np.flatnonzero(others)
    if newcomers is not None:
        fresh = fresh[np.argsort(-worth[fresh], kind="stable")[:newcomers]]
    items = np.concatenate([held.items[np.argsort(-held.shares, kind="stable")], fresh])
    return items[np.argsort(-worth[items], kind="stable")].astype(np.int32)


def _knapsack(savings: Floats, sizes: Floats, room: float, held: Row, newcomers: int | None) -> Row:
    items = _ranked(savings, held, newcomers)
    spare = room - np.cumsum(sizes[items])
    shares = np.where(spare >= -_ROUNDING * room, 1.0, 1 + spare / sizes[items])
    kept = (shares == 1) | (shares * sizes[items] > _ROUNDING * room)
    return Row(items[kept], shares[kept])


def _packed(worth: Floats, sizes: Floats, room: float, held: Row) -> Row:
    items, chosen, room = _ranked(worth, held), [], room * (1 + _ROUNDING)
    while len(items := items[sizes[items] <= room]):
        filled = np.cumsum(sizes[items])
        fitting = int(np.searchsorted(filled, room, side="right"))
        chosen.append(items[:fitting])
        items, room = items[fitting:], room - filled[fitting - 1]
    whole = np.concatenate([items, *chosen])
    return Row(whole, np.ones(len(whole)))


def _with_row(contents: Contents, cache: int, row: Row) -> Contents:
    return (*contents[:cache], row, *contents[cache + 1 :])


def _end_to_end(contents: Contents) -> _Ragged:
    items, shares = map(np.concatenate, zip(*contents, strict=True))
    return offsets_of([len(row.items) for row in contents], np.int64), items, shares


def _groups(labels: Indices, count: int) -> list[NDArray[np.intp]]:
    """For each label below `count`, the positions that have it."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.searchsorted(labels[order], np.arange(1, count + 1)))[:count]


def _requests(
    block: Block, policy: Allocation, *, routes: Indices, width: int
) -> tuple[NDArray[np.int64], Floats]:
    users = block.rows(policy.positions)
    keys = routes[block.zones[users]].astype(np.int64) * width + block.items[policy.positions]
    return _added_up(keys, block.rates[users] * policy.probabilities)


def _added_up(keys: NDArray[np.int64], values: Floats) -> tuple[NDArray[np.int64], Floats]:
    distinct, index = np.unique(keys, return_inverse=True)
    return distinct, np.bincount(index, values, len(distinct)).astype(float)
