"""A tariff, and how a CDN makes one from its tables."""

from dataclasses import dataclass

import numpy as np

from qpq_protocol._util.arrays import Floats, Indices
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.model import Block, Catalogue, Margins
from qpq_protocol.market.network import Network, margins_from_costs
from qpq_protocol.market.schema import ANY_ZONE
from qpq_protocol.market.tariff.grouping import Divisions, Grouping, Runs


@dataclass(frozen=True, eq=False, repr=False)
class Tariff:
    """A cost per GB for each group."""

    grouping: Grouping
    costs: Floats

    @staticmethod
    def of(grouping: Grouping, network: Network) -> "Tariff":
        """The tariff that gives each group its cost in `network`.

        The grouping must be this CDN's own, so that any item of a group has the cost of them all.
        """
        return Tariff(grouping, network.costs(*grouping.examples(np.arange(grouping.count, dtype=np.int32))))

    def margins(self, block: Block, sizes: Floats, price: float, discount: float) -> Margins:
        """The CDN's margins, if these are its costs."""
        return margins_from_costs(
            self.costs.take(self.grouping.groups_of(block)), block, sizes, price, discount
        )


def divisions_of(cdn: Cdn, catalogue: Catalogue, network: Network) -> Divisions:
    """One division for each way in which a linked cache holds the catalogue, and one area for each route.

    No cost is read, not even to leave out a link that is dearer than the origin: the groups cross without
    noise. The order comes from the content, so it says nothing of the caches' names either.
    """
    stored = network.placement
    by_cache = np.argsort(stored.caches, kind="stable")
    ends = np.searchsorted(stored.caches[by_cache], np.arange(len(network.caches) + 1))
    items, shares = stored.items[by_cache], stored.shares[by_cache]
    held = {
        cache: items[start:stop].tobytes() + _classes(shares[start:stop]).tobytes()
        for cache, start, stop in zip(network.caches, ends[:-1], ends[1:], strict=True)
        if start < stop
    }
    linked: dict[str, set[bytes]] = {zone: set() for zone in cdn.links.zones}
    for zone, cache in zip(cdn.links.zones, cdn.links.caches, strict=True):
        if cache in held:
            linked[zone].add(held[cache])
    first_zones = np.unique(network.routes, return_index=True)[1].tolist()
    areas = [linked[ANY_ZONE if network.wildcard[zone] else catalogue.zones[zone]] for zone in first_zones]

    contents = sorted(set().union(*areas))
    numbers = {content: number for number, content in enumerate(contents)}
    cache_sets: dict[tuple[int, ...], int] = {}
    area_sets = [
        cache_sets.setdefault(tuple(sorted(map(numbers.__getitem__, area))), len(cache_sets))
        for area in areas
    ]
    halves = [np.frombuffer(content, np.int32).reshape(2, -1) for content in contents]
    return Divisions(
        item_count=len(catalogue.items),
        items=Runs.of([half[0] for half in halves]),
        classes=Runs.of([half[1] for half in halves]).values,
        cache_sets=Runs.of([np.array(cache_set, np.int32) for cache_set in cache_sets]),
        area_sets=np.array(area_sets, np.int32),
        zone_areas=network.routes,
    )


def _classes(shares: Floats) -> Indices:
    """Equal shares get one number, in the order in which they first appear, which hides their sizes."""
    _, firsts, index = np.unique(shares, return_index=True, return_inverse=True)
    classes: Indices = np.argsort(np.argsort(firsts))[index].astype(np.int32)
    return classes
