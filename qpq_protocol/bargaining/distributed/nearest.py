"""The kernels that find one user's nearest feasible probabilities to a point.

Each leaves its answer `y` in two buffers and returns a count `n`: `y[picks[:n]] = shares[:n]`, with the picks
ascending, and zero elsewhere.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Floats
from qpq_protocol.compute.compiled import kernel

Picks = NDArray[np.uint32]
_LONG_ROW, _FOLDS = 512, 16


class Floor(NamedTuple):
    """One user's constraint `relevance . y >= least`."""

    relevance: Floats
    least: float


class Feasible(NamedTuple):
    """Any `y` that fills the user's slots. It bounds the level, which spares a look at most entries."""

    picks: Picks
    shares: Floats


@kernel
def _level(undecided: Floats, count: int, slots: int, least: float) -> float:
    """The level, known to be at least `least`, at which clip(undecided[:count] - level, 0, 1) adds up to `slots`.

    Each step takes the level at which the undecided entries would add up unclipped. The side that oversteps its
    bound by more stays at that bound at the true level too, so it is decided. Unsigned indices spare a check each.
    """
    total = 0.0
    for place in range(count):
        total += undecided[np.uint64(place)]
    left, needed, level, low, high = count, slots, least, least, np.inf
    while left > 0:
        level = (total - needed) / left
        under, over = 0.0, 0.0
        for place in range(left):
            value = undecided[np.uint64(place)] - level
            under += max(-value, 0.0)
            over += max(value - 1.0, 0.0)
        if under == over:
            break
        if under > over:
            low = level
        else:
            high = level
        kept, total = 0, 0.0
        for place in range(left):
            value = undecided[np.uint64(place)]
            full = value - high >= 1.0
            keep = (value > low) & (not full)
            undecided[np.uint64(kept)] = value
            total += value * keep
            kept += keep
            needed -= full
        if kept == left:
            break
        left = kept
    return level


@kernel
def _shortlist(point: Floats, slots: int, least: float, picks: Picks, scratch: Floats) -> tuple[int, float]:
    """Raise `least` towards the level, and list in `picks` the entries above it. Returns their count, and it.

    The point is folded into rows, and the highest entry of each column stands for it. No subset has a higher
    level than the whole, so theirs is a bound, and a column whose highest entry is below that needs no second look.
    """
    width = len(point) // _FOLDS
    highest, undecided = scratch[:width], scratch[width:]
    for column in range(width):
        highest[column] = point[column]
    for fold in range(1, _FOLDS):
        row = point[fold * width : (fold + 1) * width]
        for column in range(width):
            highest[column] = row[column] if row[column] > highest[column] else highest[column]
    count = 0
    for column in range(width):
        undecided[np.uint64(count)] = highest[column]
        count += highest[column] > least
    if count > slots:
        least = max(least, _just_below(_level(undecided, count, slots, least)))

    columns = 0
    for column in range(width):
        picks[np.uint64(columns)] = column
        columns += highest[column] > least
    count = columns  # The list of columns stays in front until the entries are known.
    for fold in range(_FOLDS):
        for place in range(columns):
            entry = picks[np.uint64(place)] + fold * width
            picks[np.uint64(count)] = entry
            count += point[np.uint64(entry)] > least
    for entry in range(_FOLDS * width, len(point)):
        picks[np.uint64(count)] = entry
        count += point[entry] > least
    for place in range(count - columns):
        picks[np.uint64(place)] = picks[np.uint64(place + columns)]
    return count - columns, least


@kernel
def _just_below(level: float) -> float:
    """A value just below `level`, by so much that rounding cannot have put it above the exact level."""
    return level - 1e-9 - 1e-12 * abs(level)


@kernel
def nearest(point: Floats, slots: int, least: float, picks: Picks, shares: Floats, scratch: Floats) -> int:
    """Find y = clip(point - level, 0, 1) with sum(y) = slots, given that `level >= least`.

    That is the nearest point with 0 <= y <= 1 and that sum. `picks` needs room for twice the point.
    """
    count, least = 0, _just_below(least)
    if len(point) >= _LONG_ROW:
        count, least = _shortlist(point, slots, least, picks, scratch)
    else:
        for entry in range(len(point)):
            picks[np.uint64(count)] = entry
            count += point[np.uint64(entry)] > least
    if count <= slots:
        for place in range(count):
            shares[np.uint64(place)] = 1.0
        return count

    for place in range(count):
        scratch[np.uint64(place)] = point[picks[np.uint64(place)]]
    level = _level(scratch, count, slots, least)
    kept = 0
    for place in range(count):
        entry = picks[np.uint64(place)]
        share = min(point[entry] - level, 1.0)
        picks[np.uint64(kept)], shares[np.uint64(kept)] = entry, share
        kept += share > 0
    return kept


@kernel
def nearest_above_floor(
    point: Floats,
    slots: int,
    floor: Floor,
    lift: float,
    known: Feasible,
    picks: Picks,
    shares: Floats,
    scratch: Floats,
) -> tuple[int, float]:
    """`nearest` to `point + lift * relevance`, for the least `lift >= 0` that meets the floor.

    The lift is the floor's multiplier: the argument is a guess, and the root is returned after the count.
    `reached = relevance . y` rises piecewise linearly with it. On a slope, Newton's method finds the root. On a
    plateau, the next lift is the one at which the lists on the two sides of the floor are equally near: where
    `closeness + lift * reached` is the same for both, with `closeness = point . y - |y|^2 / 2`.
    """
    relevance, needed = floor
    lifted, undecided = scratch[: len(point)], scratch[len(point) :]
    low, low_reached, low_closeness = (
        -1.0,
        0.0,
        0.0,
    )  # The highest lift known to miss the floor, if not negative.
    high, high_reached, high_closeness = np.inf, 0.0, 0.0  # The lowest known to exceed it.
    count, stride = 0, 0.0
    for attempt in range(200):
        for entry in range(len(point)):
            lifted[entry] = point[entry] + lift * relevance[entry]
        least = np.inf
        for place in range(len(known.picks)):
            least = min(least, lifted[known.picks[place]] - known.shares[place])
        count = nearest(lifted, slots, least, picks, shares, undecided)

        reached, size, closeness, filled, largest = 0.0, 0.0, 0.0, 0.0, 0.0
        free, free_sum, free_squares = (
            0,
            0.0,
            0.0,
        )  # Of the relevances whose share is strictly between 0 and 1.
        for place in range(count):
            share, value = shares[place], relevance[picks[place]]
            filled, largest = filled + share, max(largest, abs(value))
            reached += share * value
            size += share * abs(value)
            closeness += share * (point[picks[place]] - share / 2)
            if share < 1:
                free, free_sum, free_squares = free + 1, free_sum + value, free_squares + value * value
        reached -= abs(filled - slots) * largest  # Huge points lose their fractions, and so miss the slots.
        if reached >= needed - 1e-11 * size:
            if lift == 0 or reached <= needed + 1e-9 * size or lift - low <= 1e-14 * lift or attempt > 150:
                break
            high, high_reached, high_closeness = lift, reached, closeness
        else:
            low, low_reached, low_closeness = lift, reached, closeness

        slope = free_squares - free_sum * free_sum / free if free else 0.0
        guess = lift + (needed + 1e-10 * size - reached) / slope if slope > 1e-12 * free_squares else np.nan
        if not (max(low, 0.0) < guess < high):
            if low < 0:
                stride = 4 * stride if stride else lift / 8
                guess = max(lift - stride, 0.0)
            elif high == np.inf:
                stride = 4 * stride if stride else max(lift / 8, slots / (size + abs(needed)))
                guess = lift + stride
            else:
                guess = (low_closeness - high_closeness) / (high_reached - low_reached)
                if not low < guess < high:
                    guess = (low + high) / 2
        if high < np.inf and (attempt >= 150 or high - low <= 1e-14 * high):
            guess = high
        lift = guess
    return count, lift
