"""The best policy for a linear score, user by user. The kernels may be called from other kernels."""

import numpy as np

from qpq_protocol._util.arrays import Floats, Indices
from qpq_protocol.bargaining.arguments import Floors, Lists, Sparse
from qpq_protocol.compute.compiled import kernel
from qpq_protocol.market.model import Allocation, Block, Margins

_NOTHING = np.empty(0)
_LONG_LIST = 256
_RUN = 64
_MOST_STEPS = 200
"""A cap on the steps in search of a multiplier. A handful are needed, so it only stops a cycle of rounding errors."""


@kernel
def top(scores: Floats, slots: int, picks: Indices) -> None:
    """Fill `picks[:slots]` with the indices of the highest scores, best first. The earlier entry wins a tie.

    It is an insertion sort, which beats a heap on lists as short as a screen's. Unsigned indices spare the
    checks for negative ones.
    """
    if slots > _LONG_LIST:
        _top_by_merging(scores, slots, picks)
        return
    bar = -np.inf
    for start in range(0, len(scores), _RUN):
        if slots <= start <= len(scores) - _RUN:
            above = 0  # A count without branches uses vector instructions, and most runs have none.
            for entry in range(_RUN):
                above += scores[np.uint64(start + entry)] > bar
            if not above:
                continue
        for entry in range(start, min(start + _RUN, len(scores))):
            score = scores[np.uint64(entry)]
            if score > bar or entry < slots:
                place = min(entry, slots - 1)
                while place > 0 and scores[np.uint32(picks[np.uint64(place - 1)])] < score:
                    picks[np.uint64(place)] = picks[np.uint64(place - 1)]
                    place -= 1
                picks[np.uint64(place)] = entry
                bar = scores[np.uint32(picks[np.uint64(min(entry, slots - 1))])]


@kernel
def _top_by_merging(scores: Floats, slots: int, picks: Indices) -> None:
    """`top` in O(n log n), so that a huge number of slots cannot stall a party."""
    count, width = len(scores), 1
    runs, merged = np.empty(count, np.int32), np.empty(count, np.int32)
    for entry in range(count):
        runs[entry] = entry
    while width < count:
        for start in range(0, count, 2 * width):
            middle, stop = min(start + width, count), min(start + 2 * width, count)
            left, right = start, middle
            for place in range(start, stop):
                if right == stop or (left < middle and scores[runs[left]] >= scores[runs[right]]):
                    merged[place], left = runs[left], left + 1
                else:
                    merged[place], right = runs[right], right + 1
        runs, merged, width = merged, runs, 2 * width
    for place in range(slots):
        picks[place] = runs[place]


@kernel
def total(values: Floats, picks: Indices, count: int) -> float:
    """The sum of `values` over `picks[:count]`."""
    result = 0.0
    for place in range(count):
        result += values[picks[place]]
    return result


@kernel
def best_row(
    scores: Floats, slots: int, relevance: Floats, floor: float, picks: Indices, shares: Floats
) -> int:
    """Maximise `scores . y` over 0 <= y <= 1 with `sum(y) = slots` and `relevance . y >= floor`.

    Returns a count `n`: `y[picks[:n]] = shares[:n]`, with distinct picks in no order, and zero elsewhere.
    Both buffers need room for `2 * slots`. With a floor of -inf, `relevance` is not read and may be empty.
    A floor out of reach gives the most relevant list.
    """
    top(scores, slots, picks)
    for place in range(slots):
        shares[place] = 1.0
    if floor == -np.inf or total(relevance, picks, slots) >= floor:
        return slots
    return _lift(scores, slots, relevance, floor, picks, shares)


@kernel
def _lift(scores: Floats, slots: int, relevance: Floats, floor: float, picks: Indices, shares: Floats) -> int:
    """Finish `best_row` when the list in `picks` misses the floor.

    The answer mixes two lists that are both best for `scores + multiplier * relevance`, one on each side of
    the floor. The multiplier at which the current two tie yields a better list or proves them adjacent.
    """
    short, ample = picks[:slots].copy(), np.empty(slots, np.int32)
    top(relevance, slots, ample)

    # No other entry can be chosen if it scores below all of `ample`, or is less relevant than all of `short`.
    least_score, least_relevance = np.inf, np.inf
    for place in range(slots):
        least_score = min(least_score, scores[ample[place]])
        least_relevance = min(least_relevance, relevance[short[place]])
    alive, count = np.empty(len(scores), np.int32), 0
    for entry in range(len(scores)):
        alive[count] = entry
        count += (scores[entry] >= least_score) & (relevance[entry] >= least_relevance)

    blend = np.empty(count)
    lacking, reached = total(relevance, short, slots), total(relevance, ample, slots)
    floor = min(floor, reached)
    enough = floor - 1e-13 * abs(floor)  # Equally relevant lists may add up differently.
    for _ in range(_MOST_STEPS if lacking < enough else 0):
        height = total(scores, short, slots)
        multiplier = max(height - total(scores, ample, slots), 0.0) / (reached - lacking)
        for place in range(count):
            blend[place] = scores[alive[place]] + multiplier * relevance[alive[place]]
        top(blend, slots, picks)
        for place in range(slots):
            picks[place] = alive[picks[place]]
        found = total(relevance, picks, slots)
        rise = total(scores, picks, slots) - height + multiplier * (found - lacking)
        if not rise > 1e-14 * (abs(height) + abs(multiplier * found)):
            break
        side = short if found < enough else ample
        for place in range(slots):
            side[place] = picks[place]
        lacking, reached = (found, reached) if found < enough else (lacking, found)

    weight = min((floor - lacking) / (reached - lacking), 1.0) if lacking < enough else 0.0
    for place in range(slots):  # From here `alive` marks an entry with 1 for `short` and 2 for `ample`.
        alive[ample[place]] = 0
    for place in range(slots):
        alive[short[place]] = 1
    for place in range(slots):
        alive[ample[place]] += 2
    count = 0
    for place in range(2 * slots):
        entry = short[place] if place < slots else ample[place - slots]
        mark, alive[entry] = alive[entry], 0
        share = (0.0, 1 - weight, weight, 1.0)[mark]
        if share > 0:
            picks[count], shares[count] = entry, share
            count += 1
    return count


@kernel
def best_rows(scores: Floats, lists: Lists, floors: Floors) -> Sparse:
    """The positions and probabilities of every user's `best_row`. Within a user, they are in no order."""
    (offsets, slots), (relevance, least) = lists, floors
    room = 0
    for user in range(len(slots)):
        room += 2 * slots[user]
    picks, shares, filled = np.empty(room, np.int32), np.empty(room), 0
    for user in range(len(slots)):
        start, stop = offsets[user], offsets[user + 1]
        floor = least[user] if len(least) else -np.inf
        row = scores[start:stop]
        count = best_row(row, slots[user], relevance[start:stop], floor, picks[filled:], shares[filled:])
        for place in range(filled, filled + count):
            picks[place] += start
        filled += count
    return picks[:filled], shares[:filled]


def floor_arrays(margins: Margins) -> Floors:
    """The relevances and the floors as a kernel takes them: both empty where there are no floors."""
    if margins.relevance is None or margins.floors is None:
        return _NOTHING, _NOTHING
    return margins.relevance, margins.floors


def best_policy(block: Block, margins: Margins) -> Allocation:
    """The policy that maximises `margins.values . y` within the floors."""
    picks, shares = best_rows(margins.values, (block.offsets, block.slots), floor_arrays(margins))
    order = np.argsort(picks, kind="stable")
    return Allocation(picks[order], shares[order])
