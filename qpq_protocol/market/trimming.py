"""A block cut down to the candidates that a policy or the baseline uses, which is all that results need."""

from dataclasses import replace

import numpy as np

from qpq_protocol._util.arrays import Indices, offsets_of
from qpq_protocol.market.model import Allocation, Block
from qpq_protocol.market.provider_block import ProviderBlock


def trim(block: Block, policy: Allocation) -> tuple[Block, Allocation]:
    return _trim(block, policy)[:2]


def trim_private(block: ProviderBlock, policy: Allocation) -> tuple[ProviderBlock, Allocation]:
    public, policy, kept = _trim(block.public, policy)
    relevance = None if block.relevance is None else block.relevance[kept]
    return replace(block, public=public, revenue=block.revenue[kept], relevance=relevance), policy


def _trim(block: Block, policy: Allocation) -> tuple[Block, Allocation, Indices]:
    used = block.baseline.copy()
    used[policy.positions] = True
    kept = np.flatnonzero(used).astype(np.int32)
    offsets, positions = (
        np.searchsorted(kept, at).astype(np.int32) for at in (block.offsets, policy.positions)
    )
    trimmed = replace(block, offsets=offsets, items=block.items[kept], baseline=block.baseline[kept])
    return trimmed, Allocation(positions, policy.probabilities), kept


def baseline_only(block: ProviderBlock) -> ProviderBlock:
    public = block.public
    kept, offsets = np.flatnonzero(public.baseline), offsets_of(public.slots)
    lists = Block(
        public.zones, public.rates, public.slots, offsets, public.items[kept], public.baseline[kept]
    )
    return ProviderBlock(lists, block.user_ids, block.revenue[kept])
