"""A posting to bytes and back. Nothing decoded here may hold a bad index."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Floats, offsets_of
from qpq_protocol.limits import MAX_AMOUNT, MAX_ROUTE_LINKS
from qpq_protocol.market.model import Catalogue
from qpq_protocol.market.network import Network, Placement
from qpq_protocol.market.savings.metering import usable_sizes
from qpq_protocol.market.savings.posting import Posting
from qpq_protocol.market.savings.rule import Reference
from qpq_protocol.market.schema import ORIGIN
from qpq_protocol.protocol.catalogue import check_ids
from qpq_protocol.protocol.envelope import parse
from qpq_protocol.protocol.rules import Rule, Violation
from qpq_protocol.v1.blocks_pb2 import PostingTable

_RULE = Rule.POSTING
_LEEWAY = 1e-6
"""The share by which rounding may have moved an average past the values that it is of."""


def size_of(table: PostingTable) -> int:
    """The number of entries in all of its lists."""
    return sum(len(values) for _, values in table.ListFields())


def encode_posting(posting: Posting) -> PostingTable:
    links, stored = posting.links, posting.links.placement
    by_route, by_cache = (
        np.lexsort((links.link_caches, links.link_routes)),
        np.argsort(stored.caches, kind="stable"),
    )
    items, holders = stored.items[by_cache], stored.caches[by_cache]
    steps = np.where(np.diff(holders, prepend=-1) > 0, items, np.diff(items, prepend=0) - 1)
    shares, index, counts = np.unique(stored.shares[by_cache], return_inverse=True, return_counts=True)
    commonest = np.argsort(-counts, kind="stable")  # So that most indices take one byte.
    return PostingTable(
        caches=links.caches,
        link_counts=np.diff(links.offsets).tolist(),
        origin_costs=links.origin_costs.tolist(),
        link_caches=links.link_caches[by_route].tolist(),
        link_costs=links.link_costs[by_route].tolist(),
        item_counts=np.bincount(holders, minlength=len(links.caches)).tolist(),
        item_steps=steps.tolist(),
        item_shares=np.argsort(commonest)[index].tolist(),
        shares=shares[commonest].tolist(),
        zone_routes=links.routes.tolist(),
        reference_costs=posting.reference.costs.tolist(),
        gigabytes_per_play=posting.reference.gigabytes_per_play.tolist(),
    )


def decode_posting(blocks: Sequence[bytes], stated_size: int, catalogue: Catalogue) -> Posting:
    wire = parse(PostingTable, b"".join(blocks), _RULE)
    if size_of(wire) != stated_size:
        raise Violation(_RULE, "the posting does not have the size that it states")
    caches, routes, zones = tuple(wire.caches), len(wire.link_counts), len(catalogue.zones)
    check_ids(caches, _RULE, "the caches' names")
    _RULE.require(ORIGIN not in caches, "a cache has the origin's name")

    link_offsets, link_routes = _runs(wire.link_counts, routes, len(wire.link_caches), "links")
    _RULE.require(  # The cost of each candidate takes a walk along its route.
        np.diff(link_offsets).max(initial=0) <= MAX_ROUTE_LINKS,
        f"a zone links to more than {MAX_ROUTE_LINKS:,} caches",
    )
    link_caches = _indices(wire.link_caches, len(link_routes), len(caches), "linked caches")
    link_costs = _amounts(wire.link_costs, len(link_routes), "links' costs")
    _RULE.require(
        np.all(np.diff(link_routes * len(caches) + link_caches) > 0), "a route's caches do not ascend"
    )
    cheapest_first = np.lexsort((link_caches, link_costs, link_routes))

    item_offsets, holders = _runs(wire.item_counts, len(caches), len(wire.item_steps), "items")
    reached = offsets_of(_indices(wire.item_steps, len(holders), len(catalogue.items), "items") + 1, np.int64)
    items = reached[1:] - reached[item_offsets[holders]] - 1
    if items.max(initial=0) >= len(catalogue.items):
        raise Violation(_RULE, "one of the posting's items does not exist")
    shares = _amounts(wire.shares, len(wire.shares), "shares")
    _RULE.require(np.all((shares > 0) & (shares <= 1)), "a share must be above 0 and at most 1")
    held = shares[_indices(wire.item_shares, len(holders), len(shares), "shares")]

    reference = Reference(
        _amounts(wire.reference_costs, zones, "references"),
        _amounts(wire.gigabytes_per_play, zones, "GB a play"),
    )
    _RULE.require(reference.gigabytes_per_play.any(), "no zone has a reference")
    _RULE.require(not reference.costs[reference.gigabytes_per_play == 0].any(), "a zone has half a reference")
    links = Network(
        routes=_indices(wire.zone_routes, zones, routes, "routes").astype(np.int32),
        wildcard=np.zeros(zones, bool),
        offsets=link_offsets.astype(np.int32),
        link_caches=link_caches[cheapest_first].astype(np.int32),
        link_costs=link_costs[cheapest_first],
        origin_costs=_amounts(wire.origin_costs, routes, "origins' costs"),
        caches=caches,
        capacities=np.full(len(caches), np.nan),
        placement=Placement.from_entries(holders, items, held, len(catalogue.items)),
    )
    _check_averages(reference, links, usable_sizes(catalogue))
    return Posting(catalogue, links, reference)


def _check_averages(reference: Reference, links: Network, sizes: Floats) -> None:
    """Refuse a reference that no deliveries could give, since each of its figures is an average."""
    lows, highs = links.origin_costs.copy(), links.origin_costs.copy()
    np.minimum.at(lows, links.link_routes, links.link_costs)
    np.maximum.at(highs, links.link_routes, links.link_costs)
    for values, low, high, complaint in (
        (reference.costs, lows[links.routes], highs[links.routes], "cost is outside its links' costs"),
        (
            reference.gigabytes_per_play,
            np.fmin.reduce(sizes),
            np.fmax.reduce(sizes),
            "GB a play is outside the catalogue's sizes",
        ),
    ):
        within = (low * (1 - _LEEWAY) <= values) & (values <= high * (1 + _LEEWAY))
        _RULE.require(within[reference.gigabytes_per_play > 0].all(), f"a zone's reference {complaint}")


def _array(values: Sequence[Any], count: int, kind: type, name: str) -> NDArray[Any]:
    if len(values) != count:
        raise Violation(_RULE, f"the posting's list of {name} has the wrong length")
    return np.array(values[:], kind)  # A slice is converted in one go.


def _indices(values: Sequence[int], count: int, bound: int, name: str) -> NDArray[np.int64]:
    indices = _array(values, count, np.int64, name)
    if indices.max(initial=-1) >= bound:
        raise Violation(_RULE, f"one of the posting's {name} does not exist")
    return indices


def _amounts(values: Sequence[float], count: int, name: str) -> Floats:
    amounts = _array(values, count, np.float64, name)
    _RULE.require(
        np.all((amounts >= 0) & (amounts <= MAX_AMOUNT)), f"{name} must be from 0 to {MAX_AMOUNT:g}"
    )
    return amounts


def _runs(
    counts: Sequence[int], runs: int, total: int, name: str
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Where each run starts, and the run of each entry. The counts must add up to `total`."""
    lengths = _array(counts, runs, np.int64, f"counts of {name}")
    if lengths.sum() != total:
        raise Violation(_RULE, f"the posting's counts of {name} do not add up")
    return offsets_of(lengths, np.int64), np.repeat(np.arange(runs), lengths)
