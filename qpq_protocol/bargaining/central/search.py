"""The paper's CCR, solved exactly.

Both gains are linear in the policy, so the pairs of gains within reach form a convex polygon. Its corner in a
given direction costs one pass over the users, and the Nash point lies on an edge between two corners.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qpq_protocol._util.arrays import Flags, Floats, Indices
from qpq_protocol.bargaining.corners import best_row, floor_arrays, top
from qpq_protocol.compute.compiled import kernel
from qpq_protocol.compute.workers import Shards
from qpq_protocol.market.model import Allocation, Block, Margins
from qpq_protocol.market.terms import Terms

_ROUNDING = 1e-13
"""A gain below this share of the money that a policy moves may be a rounding error, and is no gain."""
_MOST_PASSES = 200
"""The search needs about ten. This bound only stops a cycle of rounding errors."""


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """After no deal the policy is the baseline, both gains are zero, and a range leaves no discount."""

    policy: Shards[Allocation]
    discount: float | None
    cp_gain: float
    cdn_gain: float
    reason: str
    """A key of `outcome.REASONS`."""
    passes: int

    @property
    def agreed(self) -> bool:
        return self.reason == "converged"


def solve_central(
    blocks: Shards[Block],
    cp: Shards[Margins],
    cdn: Shards[Margins],
    sizes: Floats,
    terms: Terms,
    *,
    cdn_offset: float = 0.0,
) -> Solution:
    """Maximise `cp_gain ** p * cdn_gain ** q` over policies within the provider's floors, and over discounts.

    The margins are those at `terms.reference_discount`, and (p, q) is `terms.powers`. `cdn_offset` is what
    the CDN gains even under the baseline policy, as it does from a new placement.
    """
    low, high = terms.discount_range
    reach = (high - low) / 2
    shortlists = blocks.map(_shortlist, cp, cdn, sizes=sizes, price=terms.price, reach=reach)
    passes = 0

    def corner(mix: float) -> _Corner:
        nonlocal passes
        passes += 1
        # A rebate only moves money, so it goes as far as it may towards the side that weighs more.
        shift = reach if mix > 0.5 else -reach
        weights = (mix, 1 - mix, (2 * mix - 1) * shift)
        sums = shortlists.map(_corner_sums, weights=weights)
        to_cp, to_cdn, rebates, moved = map(math.fsum, zip(*sums, strict=True))
        transfer = shift * rebates
        return _Corner(to_cp + transfer, to_cdn - transfer + cdn_offset, transfer, rebates, moved, weights)

    def no_deal(reason: str) -> Solution:
        return no_deal_solution(blocks, terms, reason, passes)

    right = corner(1.0)
    if right.cp <= _ROUNDING * right.moved:
        return no_deal("cp_cannot_gain")
    left = corner(0.0)
    if left.cdn <= _ROUNDING * left.moved:
        return no_deal("cdn_cannot_gain")

    left, right = _nash_edge(left, right, corner, terms.powers)
    weight = _nash_weight(left, right, terms.powers)
    cp_gain, cdn_gain, transfer, rebates, moved = (
        (1 - weight) * start + weight * end for start, end in zip(left[:5], right[:5], strict=True)
    )
    if min(cp_gain, cdn_gain) <= _ROUNDING * max(moved, left.moved, right.moved):
        return no_deal("no_common_gain")
    discount = terms.reference_discount + (transfer / rebates if rebates > 0 else 0.0)
    policy = shortlists.map(_blend, left=left.weights, right=right.weights, weight=weight)
    return Solution(policy, min(max(discount, low), high), cp_gain, cdn_gain, "converged", passes)


def no_deal_solution(blocks: Shards[Block], terms: Terms, reason: str, passes: int) -> Solution:
    low, high = terms.discount_range
    return Solution(blocks.map(Block.baseline_policy), low if low == high else None, 0.0, 0.0, reason, passes)


_Weights = tuple[float, float, float]
"""Of the provider's margins, the CDN's margins and the rebates."""


class _Corner(NamedTuple):
    cp: float
    cdn: float
    transfer: float
    """The money that goes to the provider beyond the rebate at the reference discount."""
    rebates: float
    """The rebate at a discount of 1."""
    moved: float
    weights: _Weights


def _nash_edge(
    left: _Corner, right: _Corner, corner: Callable[[float], _Corner], powers: tuple[float, float]
) -> tuple[_Corner, _Corner]:
    """Narrow the CDN's best corner and the provider's down to the two between which the Nash point lies."""
    for _ in range(_MOST_PASSES):
        drop, run = left.cdn - right.cdn, right.cp - left.cp
        if drop <= 0 or run <= 0:
            break
        mix = drop / (drop + run)
        found = corner(mix)
        rise = mix * (found.cp - left.cp) + (1 - mix) * (found.cdn - left.cdn)
        if rise <= _ROUNDING / 100 * (found.moved + left.moved + right.moved + abs(left.cdn)):
            break
        # The product rises along the frontier in the direction in which its gradient leans from the normal.
        if powers[0] * (1 - mix) * found.cdn > powers[1] * mix * found.cp:
            left = found
        else:
            right = found
    return left, right


def _nash_weight(left: _Corner, right: _Corner, powers: tuple[float, float]) -> float:
    """How far from `left` to `right` the weighted product of the gains peaks."""
    drop, run = left.cdn - right.cdn, right.cp - left.cp
    if drop <= 0 or run <= 0:
        return float(run > 0 or drop < 0)
    peak = (powers[0] * left.cdn / drop - powers[1] * left.cp / run) / sum(powers)
    return min(max(peak, 0.0), 1.0)


class _Shortlist(NamedTuple):
    """The candidates of one block that some corner may use, at `positions` of the block."""

    positions: Indices
    offsets: Indices
    slots: Indices
    baseline: Flags
    cp: Floats
    cdn: Floats
    rebates: Floats
    relevance: Floats
    floors: Floats


def _shortlist(
    block: Block, cp: Margins, cdn: Margins, *, sizes: Floats, price: float, reach: float
) -> _Shortlist:
    relevance, floors = floor_arrays(cp)
    public = (block.offsets, block.slots, block.rates, block.items, block.baseline)
    kept, offsets = _undominated(*public, sizes, reach * price, cp.values, cdn.values, relevance)
    baseline = block.baseline[kept]
    rebates = np.zeros(0)
    if reach:
        rebates = np.repeat(price * block.rates, np.diff(offsets)) * sizes[block.items[kept]] * ~baseline
    relevance = relevance[kept] if len(floors) else relevance
    return _Shortlist(
        kept, offsets, block.slots, baseline, cp.values[kept], cdn.values[kept], rebates, relevance, floors
    )


@kernel
def _undominated(
    offsets: Indices,
    slots: Indices,
    rates: Floats,
    items: Indices,
    baseline: Flags,
    sizes: Floats,
    leeway: float,
    cp: Floats,
    cdn: Floats,
    relevance: Floats,
) -> tuple[Indices, Indices]:
    """Drop each candidate outside the baseline that a whole list of others matches on every count.

    A corner's score is a non-negative blend of the joint margin, the relevance, and each side's margin at its
    favourite discount, which is `leeway` per GB better. The list has the best joint margins outside the
    baseline: an item at the full price would set the provider's bar too low to drop anything.
    """
    kept, starts = np.empty(len(cp), np.int32), np.zeros(len(offsets), np.int32)
    picks, joint, count = np.empty(len(cp), np.int32), np.empty(len(cp)), 0
    for user in range(len(slots)):
        start, length = np.uint64(offsets[user]), offsets[user + 1] - offsets[user]
        for entry in range(length):
            at = start + np.uint64(entry)
            joint[np.uint64(entry)] = -np.inf if baseline[at] else cp[at] + cdn[at]
        top(joint[:length], slots[user], picks)
        slack = leeway * rates[user]
        cp_bar, cdn_bar, relevance_bar = np.inf, np.inf, np.inf
        for place in range(slots[user]):
            at = start + np.uint64(picks[place])
            bonus = slack * sizes[items[at]]
            cp_bar, cdn_bar = min(cp_bar, cp[at] + bonus), min(cdn_bar, cdn[at] + bonus)
            if len(relevance):
                relevance_bar = min(relevance_bar, relevance[at])
            joint[picks[place]] = np.inf  # Marks the list itself, which stays.
        for entry in range(length):
            at = start + np.uint64(entry)
            bonus = slack * sizes[np.uint32(items[at])] if slack > 0 else 0.0
            stays = baseline[at] | (joint[np.uint64(entry)] == np.inf)
            stays |= (cp[at] + bonus > cp_bar) | (cdn[at] + bonus > cdn_bar)
            if len(relevance):
                stays |= relevance[at] > relevance_bar
            kept[np.uint64(count)] = at
            count += stays
        starts[user + 1] = count
    return kept[:count].copy(), starts


@kernel
def _corner(shortlist: _Shortlist, weights: _Weights) -> tuple[Floats, tuple[float, float, float, float]]:
    """The policy y that maximises `weights . (cp, cdn, rebates) . y`, and its sums.

    They are `cp . (y - y0)`, `cdn . (y - y0)`, `rebates . y` and `(|cp| + |cdn|) . |y - y0|`.
    A user to whom no list is worth more keeps the baseline, if that meets the floor.
    """
    _, offsets, slots, baseline, cp, cdn, rebates, relevance, floors = shortlist
    policy, scores = np.zeros(len(cp)), np.empty(len(cp))
    for at in range(len(cp)):
        scores[at] = weights[0] * cp[at] + weights[1] * cdn[at]
    for at in range(len(rebates)):
        scores[at] += weights[2] * rebates[at]
    picks, shares = np.empty(2 * len(cp), np.int32), np.empty(2 * len(cp))
    to_cp = to_cdn = rebated = moved = 0.0
    for user in range(len(slots)):
        start, stop = offsets[user], offsets[user + 1]
        floor = floors[user] if len(floors) else -np.inf
        for place in range(
            best_row(scores[start:stop], slots[user], relevance[start:stop], floor, picks, shares)
        ):
            policy[start + picks[place]] = shares[place]
        rise = usual = 0.0
        for at in range(start, stop):
            rise += scores[at] * (policy[at] - baseline[at])
            if len(floors):
                usual += relevance[at] * baseline[at]
        if rise <= 0 and usual >= floor:
            for at in range(start, stop):
                policy[at] = baseline[at]
    for at in range(len(cp)):
        change = policy[at] - baseline[at]
        to_cp += cp[at] * change
        to_cdn += cdn[at] * change
        moved += (abs(cp[at]) + abs(cdn[at])) * abs(change)
    for at in range(len(rebates)):
        rebated += rebates[at] * policy[at]
    return policy, (to_cp, to_cdn, rebated, moved)


def _corner_sums(shortlist: _Shortlist, *, weights: _Weights) -> tuple[float, float, float, float]:
    return _corner(shortlist, weights)[1]


def _blend(shortlist: _Shortlist, *, left: _Weights, right: _Weights, weight: float) -> Allocation:
    start, end = _corner(shortlist, left)[0], _corner(shortlist, right)[0]
    policy = end if weight == 1 else start + weight * (end - start)
    used = np.flatnonzero(policy > 0)
    return Allocation(shortlist.positions[used], policy[used])
