"""What is allowed in a party's tables, changes the result, and is more often a mistake than not.

`check` warns of each before a negotiation, and every outcome has the same sentences among its notes.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol._util.text import counted
from qpq_protocol.compute.workers import Workers
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.model import Catalogue
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.provider_block import ProviderBlock
from qpq_protocol.market.schema import ORIGIN
from qpq_protocol.market.terms import Terms
from qpq_protocol.tables.reading import listed

_LARGEST_LIKELY_GB = 200


def notes_on_provider(provider: ContentProvider, terms: Terms, profit: float, workers: Workers) -> list[str]:
    return _as_notes(*in_provider(provider, workers), *in_baseline_profit(profit, terms.price))


def notes_on_cdn(cdn: Cdn, terms: Terms, catalogue: Catalogue) -> list[str]:
    return _as_notes(*in_cdn(cdn, terms), *in_placement(cdn, catalogue))


def _as_notes(*mistakes: str) -> list[str]:
    return [f"Warning: {mistake}{'.' * (not mistake.endswith('?'))}" for mistake in mistakes]


def in_sizes(sizes: Floats) -> Iterator[str]:
    if (median := float(np.median(sizes))) > _LARGEST_LIKELY_GB:
        unit = "bytes" if median > 2e7 else "kB or bytes" if median > 5e4 else "MB"
        yield f"the median size is {median:,.0f}, which looks like {unit}: sizes are in GB"


def in_provider(provider: ContentProvider, workers: Workers) -> Iterator[str]:
    yield from in_sizes(provider.catalogue.sizes)
    users, idle, fixed, below_floor = map(sum, zip(*workers.hold(provider.blocks).map(_counts), strict=True))
    for count, what in (
        (idle, "have a follow_rate or a weight of 0, so their lists are worth nothing to either side"),
        (fixed, "have no more candidates than slots, so their lists cannot change: export about 50 a user"),
    ):
        if 2 * count > users:
            yield f"{count:,} of {users:,} users {what}"
    if below_floor:
        yield (
            f"the baseline is below min_relevance for {counted(below_floor, 'user')}, "
            "so a deal must change those lists even at a loss"
        )


def in_baseline_profit(profit: float, price: float) -> Iterator[str]:
    if profit <= 0:
        yield (
            f"at a price of {price:g} per GB the baseline makes no profit: "
            "are the sizes in GB, and the price and the revenues in the same unit?"
        )


def in_cdn(cdn: Cdn, terms: Terms | None) -> Iterator[str]:
    linked, filled = set(cdn.links.caches) - {ORIGIN}, _filled_caches(cdn)
    for names, what in (
        (filled - linked, "in the placement have no link, so they serve nobody"),
        (set() if terms and terms.caching else linked - filled, "in the links hold nothing"),
        ({cache for cache, saving in _savings(cdn) if saving < 0}, "cost more than the origin in some zone"),
    ):
        if names:
            yield f"some caches {what}: {listed(sorted(names))}"
    if terms and terms.price <= cdn.links.costs.min():
        yield f"no link costs less than the price of {terms.price:g} per GB: are the two in the same unit?"


def in_placement(cdn: Cdn, catalogue: Catalogue) -> Iterator[str]:
    """The likely mistakes that show only against the provider's items and zones. Its sizes may be NaN."""
    network = cdn.network(replace(catalogue, zones=cdn.linked_among(catalogue.zones)))
    stored = network.placement
    if len(stored.caches) and not np.isin(stored.caches, network.link_caches).any():
        yield "the provider's items are only in caches that its zones cannot reach"
    held = np.bincount(stored.caches, stored.shares * catalogue.sizes[stored.items], len(network.caches))
    if overfull := [network.caches[c] for c in np.flatnonzero(held > network.capacities * (1 + 1e-6))]:
        yield f"some caches hold more than their capacity in GB: {listed(overfull)}"


def largest_saving(cdn: Cdn, *, caching: bool) -> float:
    """The most that a cache saves per GB. An empty one counts only if the deal may fill it."""
    filled = _filled_caches(cdn)
    return max((saving for cache, saving in _savings(cdn) if caching or cache in filled), default=0.0)


def _savings(cdn: Cdn) -> list[tuple[str, float]]:
    """Each link's cache, and how much less it costs per GB than its zone's origin."""
    rows = list(zip(cdn.links.zones, cdn.links.caches, cdn.links.costs.tolist(), strict=True))
    origin = {zone: cost for zone, cache, cost in rows if cache == ORIGIN}
    return [(cache, origin[zone] - cost) for zone, cache, cost in rows]


def _filled_caches(cdn: Cdn) -> set[str]:
    stock = cdn.placement
    return {stock.caches[cache] for cache in np.unique(stock.cache_index[stock.shares > 0])} - {ORIGIN}


def _counts(block: ProviderBlock) -> tuple[int, int, int, int]:
    """The block's users, and those that are idle, that have no choice, and whose baseline is below their floor."""
    public, below_floor = block.public, 0
    if block.floors is not None and block.relevance is not None:
        relevance = np.add.reduceat(block.relevance * public.baseline, public.offsets[:-1])
        below_floor = int(np.sum(relevance + 1e-9 * np.abs(relevance) < block.floors))
    fixed = int(np.sum(np.diff(public.offsets) == public.slots))
    return public.users, int(np.sum(public.rates == 0)), fixed, below_floor
