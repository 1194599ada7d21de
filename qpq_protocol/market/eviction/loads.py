"""From deliveries to what reached each cache: its own hits, and the misses that it passed on."""

import numpy as np

from qpq_protocol._util.arrays import Flags, Floats
from qpq_protocol.limits import Limits
from qpq_protocol.market.eviction.model import CacheLoads
from qpq_protocol.market.savings.metering import Metered
from qpq_protocol.tables.batch import Bound


def served_by_link(metered: Metered) -> Floats:
    """The GB that each link to a cache delivered."""
    count = len(metered.network.link_caches)
    return np.bincount(metered.links + 1, metered.gigabytes, count + 1)[1 : count + 1].astype(float)


def tried_links(metered: Metered) -> Flags:
    """The links that requests went along: each zone's cheapest, and the others that delivered anything."""
    routes = metered.network.link_routes
    tried: Flags = (served_by_link(metered) > 0) | (np.diff(routes, prepend=-1) > 0)
    return tried


def cache_loads(metered: Metered, limits: Limits) -> CacheLoads:
    """What reached each cache. A delivery is a hit at its own cache, and a miss at each cheaper one that is tried."""
    network, width = metered.network, len(metered.catalogue.items)
    rows = metered.gigabytes > 0
    keys = metered.links[rows].astype(np.int64) * width + metered.table.item_index[rows]
    keys, place = np.unique(keys, return_inverse=True)
    gigabytes, (links, items) = np.bincount(place, metered.gigabytes[rows]), np.divmod(keys, width)

    # For each link of `all_costs`, the tried links up to it are a run of `tried`.
    tried, route_count = np.flatnonzero(tried_links(metered)), len(network.origin_costs)
    routes = np.append(network.link_routes, np.arange(route_count))
    ends = np.append(np.arange(len(network.link_caches)) + 1, network.offsets[1:])
    first = np.searchsorted(tried, network.offsets[routes])[links]
    counts = np.searchsorted(tried, ends)[links] - first
    Bound(limits, "max_candidates").check(metered.table.source, int(counts.sum()), "hits and misses by title")
    each = np.repeat(np.arange(len(links)), counts)
    passed = tried[np.arange(len(each)) - (np.cumsum(counts) - counts - first)[each]]

    keys = network.link_caches[passed].astype(np.int64) * width + items[each]
    keys, place = np.unique(keys, return_inverse=True)
    caches, items = (index.astype(np.int32) for index in np.divmod(keys, width))
    reached, hits = (
        np.bincount(place, gigabytes[each] * counted).astype(float) for counted in (1, passed == links[each])
    )
    plays = reached / metered.catalogue.sizes[items]
    return CacheLoads(len(network.caches), caches, items, plays, reached, hits)
