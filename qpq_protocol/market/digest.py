"""A digest of all the inputs that a party's messages depend on. User ids are not among them."""

import hashlib
import json
from collections.abc import Sequence

import numpy as np

from qpq_protocol.compute.workers import Workers
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.provider_block import ProviderBlock


def inputs_digest(party: ContentProvider | Cdn, workers: Workers) -> bytes:
    if isinstance(party, Cdn):
        links, stock = party.links, party.placement
        held = [
            (stock.caches[cache], stock.items[item], share)
            for cache, item, share in zip(
                stock.cache_index.tolist(), stock.item_index.tolist(), stock.shares.tolist(), strict=True
            )
        ]
        # Sorted, so that another export of the same tables still opens the commitment.
        rows = list(zip(links.zones, links.caches, links.costs.tolist(), strict=True))
        return _digest("cdn", sorted(rows), sorted(held), sorted(party.capacities.items()))
    catalogue, direct = party.catalogue, party.direct
    blocks = b"".join(workers.hold(party.blocks).map(_block_digest))
    arrays = catalogue.sizes, direct.requests, direct.popularity, np.frombuffer(blocks, np.uint8)
    return _digest("cp", catalogue.items, catalogue.zones, *arrays)


def _block_digest(block: ProviderBlock) -> bytes:
    public = block.public
    shape = public.zones, public.rates, public.slots, public.offsets, public.items, public.baseline
    floors = () if block.floors is None else (block.relevance, block.floors)
    return _digest(*shape, block.revenue, *floors)


def _digest(*parts: Sequence[object] | np.ndarray | None) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            content = np.ascontiguousarray(part, part.dtype.newbyteorder("<")).view(np.uint8).data
        else:
            content = memoryview(json.dumps(part).encode())
        digest.update(len(content).to_bytes(8, "little"))
        digest.update(content)
    return digest.digest()
