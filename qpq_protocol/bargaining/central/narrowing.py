"""Sparing a large market most of the search's passes.

A user whose best list is the same at two mixes keeps it at every mix between them. So once the Nash point is
known to lie in a narrow bracket of mixes, most users can be summed once and dropped. A sample of the users
suggests the bracket, and the whole market confirms it, so a sample that misleads costs only time.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qpq_protocol._util.arrays import Floats, offsets_of
from qpq_protocol.bargaining.central.shortlist import (
    Shortlist,
    Sums,
    Weights,
    best_policy_and_sums,
    blend,
    corner_sums,
    shortlist_of,
    weights_of,
)
from qpq_protocol.bargaining.corners import floor_arrays
from qpq_protocol.market.model import Allocation, Block, Margins
from qpq_protocol.market.terms import Terms


def sample_of(
    block: Block, cp: Margins, cdn: Margins, *, share: float, sizes: Floats, terms: Terms
) -> Shortlist:
    """About `share` of a block's users, each standing for an equal part of the block's requests.

    So a user with many requests is more likely to be drawn, which matters where a row is a whole cohort.
    """
    ends = np.cumsum(block.rates * block.slots)
    draws = math.ceil(share * block.users)
    stride = ends[-1] / draws
    drawn = np.searchsorted(ends, (np.arange(draws) + 0.5) * stride)
    users, times = np.unique(np.minimum(drawn, block.users - 1), return_counts=True)
    lengths = np.diff(block.offsets)[users]
    offsets = offsets_of(lengths)
    entries = np.repeat(block.offsets[users] - offsets[:-1], lengths) + np.arange(offsets[-1])

    rates, slots = block.rates[users], block.slots[users]
    scales = times * stride / np.where(rates > 0, rates * slots, np.inf)
    part = Block(
        block.zones[users], rates * scales, slots, offsets, block.items[entries], block.baseline[entries]
    )
    relevance, floors = floor_arrays(cp)
    limits = (relevance[entries], floors[users]) if len(floors) else (None, None)
    own, other = (side.values[entries] * part.spread(scales) for side in (cp, cdn))
    return shortlist_of(part, Margins(own, *limits), Margins(other), sizes=sizes, terms=terms)


def joined(parts: Sequence[Shortlist]) -> Shortlist:
    """The users of several shortlists as one. Its positions mean nothing."""
    if any(len(part.floors) for part in parts):
        parts = [
            part
            if len(part.floors)
            else part._replace(relevance=np.zeros(len(part.cp)), floors=np.full(len(part.slots), -np.inf))
            for part in parts
        ]
    lengths = np.concatenate([np.diff(part.offsets) for part in parts])
    whole = Shortlist(*map(np.concatenate, zip(*parts, strict=True)))
    return whole._replace(offsets=offsets_of(lengths))


class Narrowed(NamedTuple):
    """A block within a bracket of mixes."""

    settled: Allocation
    """The lists of the users whose best list is the same throughout the bracket."""
    settled_sums: Floats
    in_play: Shortlist
    """The other users."""

    def sums(self, *, weights: Weights) -> Sums:
        cp, cdn, rebates, moved = (self.settled_sums + corner_sums(self.in_play, weights=weights)).tolist()
        return cp, cdn, rebates, moved

    def blend(self, *, left: Weights, right: Weights, weight: float) -> Allocation:
        settled, rest = self.settled, blend(self.in_play, left=left, right=right, weight=weight)
        at = np.searchsorted(settled.positions, rest.positions)
        return Allocation(
            np.insert(settled.positions, at, rest.positions),
            np.insert(settled.probabilities, at, rest.probabilities),
        )


def narrowed(
    block: Block, cp: Margins, cdn: Margins, *, bracket: tuple[float, float], sizes: Floats, terms: Terms
) -> Narrowed:
    whole = shortlist_of(block, cp, cdn, sizes=sizes, terms=terms)
    low, high = bracket
    # With a range of discounts the scores bend at a mix of one half, so the two ends do not speak for it.
    others = (0.5, high) if len(whole.rebates) and low < 0.5 < high else (high,)
    policy, sums = best_policy_and_sums(whole, weights_of(low, terms))
    differs = np.zeros(len(policy), bool)
    for mix in others:
        differs |= best_policy_and_sums(whole, weights_of(mix, terms))[0] != policy
    moving = np.logical_or.reduceat(differs, whole.offsets[:-1])
    in_play = whole.of_users(moving)
    kept = np.flatnonzero((policy > 0) & np.repeat(~moving, np.diff(whole.offsets)))
    settled_sums = np.subtract(sums, corner_sums(in_play, weights=weights_of(low, terms)))
    return Narrowed(Allocation(whole.positions[kept], policy[kept]), settled_sums, in_play)
