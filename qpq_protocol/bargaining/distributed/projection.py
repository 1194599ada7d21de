"""The kernels of the local step: each user's nearest feasible list to a point, in whole units of 1/UNIT."""

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Floats, Indices
from qpq_protocol.bargaining.corners import floor_arrays
from qpq_protocol.compute.compiled import kernel
from qpq_protocol.errors import InputError
from qpq_protocol.market.model import UNIT, Allocation, Block, Margins

_Unsigned = NDArray[np.uint32]
_FURTHEST = 2.0**30
_LONG_ROW, _FOLDS = 512, 16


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
def _shortlist(
    point: Floats, slots: int, least: float, picks: _Unsigned, scratch: Floats
) -> tuple[int, float]:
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
    """Far enough below that rounding cannot have put it above the exact level."""
    return level - 1e-9 - 1e-12 * abs(level)


@kernel
def _nearest(
    point: Floats, slots: int, least: float, picks: _Unsigned, shares: Floats, scratch: Floats
) -> int:
    """Find y = clip(point - level, 0, 1) with sum(y) = slots, given that `level >= least`.

    Returns `n`, with `y[picks[:n]] = shares[:n]`, picks ascending, and zero elsewhere. `picks` needs room for
    twice the point.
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
def _lifted(
    point: Floats,
    slots: int,
    known: _Unsigned,
    known_shares: Floats,
    relevance: Floats,
    floor: float,
    lift: float,
    picks: _Unsigned,
    shares: Floats,
    scratch: Floats,
) -> tuple[int, float]:
    """`_nearest` to `point + lift * relevance`, for the least `lift >= 0` that gives relevance . y >= floor.

    Relevance . y is piecewise linear in the lift. Newton's method finds the root on a slope; on a plateau,
    the next lift is the one at which the lists on the two sides of the floor are equally near.
    """
    moved, undecided = scratch[: len(point)], scratch[len(point) :]
    low, high, low_sum, high_sum, low_merit, high_merit = -1.0, np.inf, 0.0, 0.0, 0.0, 0.0
    count, stride = 0, 0.0
    for attempt in range(200):
        for entry in range(len(point)):
            moved[entry] = point[entry] + lift * relevance[entry]
        least = np.inf
        for place in range(len(known)):
            least = min(least, moved[known[place]] - known_shares[place])
        count = _nearest(moved, slots, least, picks, shares, undecided)
        reached, size, merit, free, first, second = 0.0, 0.0, 0.0, 0, 0.0, 0.0
        filled, largest = 0.0, 0.0
        for place in range(count):
            share, value = shares[place], relevance[picks[place]]
            filled, largest = filled + share, max(largest, abs(value))
            reached += share * value
            size += share * abs(value)
            merit += share * (point[picks[place]] - share / 2)
            if share < 1:
                free, first, second = free + 1, first + value, second + value * value
        reached -= abs(filled - slots) * largest  # Huge points lose their fractions, and so miss the slots.
        if reached >= floor - 1e-11 * size:
            if lift == 0 or reached <= floor + 1e-9 * size or lift - low <= 1e-14 * lift or attempt > 150:
                break
            high, high_sum, high_merit = lift, reached, merit
        else:
            low, low_sum, low_merit = lift, reached, merit
        slope = second - first * first / free if free else 0.0
        guess = lift + (floor + 1e-10 * size - reached) / slope if slope > 1e-12 * second else np.nan
        if not (max(low, 0.0) < guess < high):
            if low < 0:
                stride = 4 * stride if stride else lift / 8
                guess = max(lift - stride, 0.0)
            elif high == np.inf:
                stride = 4 * stride if stride else max(lift / 8, slots / (size + abs(floor)))
                guess = lift + stride
            else:
                guess = (low_merit - high_merit) / (high_sum - low_sum)
                if not low < guess < high:
                    guess = (low + high) / 2
        if high < np.inf and (attempt >= 150 or high - low <= 1e-14 * high):
            guess = high
        lift = guess
    return count, lift


@kernel
def _round_row(
    picks: _Unsigned, shares: Floats, count: int, slots: int, length: int, relevance: Floats
) -> int:
    """Make the shares whole units that add up to `slots` exactly, and return how many entries remain.

    With a `relevance`, all are rounded down and the most relevant take the rest, so that a floor still holds.
    """
    missing, carry = slots * UNIT, 0.0 if len(relevance) else 0.5
    for place in range(count):
        exact = shares[place] * UNIT + carry
        units = min(int(exact), UNIT)
        carry = 0.0 if len(relevance) else exact - units
        shares[place] = units / UNIT
        missing -= units
    while missing:
        best = -1
        for place in range(count):
            if shares[place] < 1 if missing > 0 else shares[place] > 0:
                better = best < 0 or (
                    len(relevance) > 0 and (relevance[picks[place]] - relevance[picks[best]]) * missing > 0
                )
                best = place if better else best
        if best < 0:  # Values beyond 2**53 lost their fractions, and too few entries were picked.
            best = 0
            while best < count and picks[best] == best:
                best += 1
            for place in range(min(count, length - 1), best, -1):
                picks[place], shares[place] = picks[place - 1], shares[place - 1]
            picks[best], shares[best] = best, 0.0
            count += 1
        units = int(shares[best] * UNIT)
        change = min(max(missing, -units), UNIT - units)
        shares[best] = (units + change) / UNIT
        missing -= change
    kept = 0
    for place in range(count):
        picks[kept], shares[kept] = picks[place], shares[place]
        kept += shares[place] > 0
    return kept


@kernel
def project(
    offsets: Indices,
    slots: Indices,
    values: Floats,
    weight: float,
    rebates: Floats,
    rebate_weight: float,
    dual_positions: Indices,
    duals: Floats,
    dual_weight: float,
    centre_positions: Indices,
    centre: Floats,
    penalties: Floats,
    relevance: Floats,
    floors: Floats,
    multipliers: Floats,
) -> tuple[Indices, Floats, Floats, Floats]:
    """Maximise `score . y - penalty / 2 * |y - centre|^2` for each user, within its floor.

    The score is `weight * values + rebate_weight * rebates + dual_weight * duals`. `rebates` and `floors` may
    be empty. Returns y's positions and probabilities; the floors' multipliers over `weight`, of which
    `multipliers` is a guess; and five sums: values . y, rebates . y, the derivatives of the first by the two
    weights, and that of the second by `rebate_weight`.
    """
    longest = 0
    for user in range(len(slots)):
        longest = max(longest, offsets[user + 1] - offsets[user])
    points, scratch, shares = np.empty(longest), np.empty(2 * longest), np.empty(longest + 1)
    picks, known = np.empty(2 * longest, np.uint32), np.empty(longest, np.uint32)
    positions, probabilities = np.empty(len(values), np.int32), np.empty(len(values))
    found, sums = np.zeros(len(floors)), np.zeros(5)
    filled, next_dual, next_centre = 0, 0, 0
    for user in range(len(slots)):
        start, stop = offsets[user], offsets[user + 1]
        step, point, row = 1 / penalties[user], points[: stop - start], values[start:stop]
        for entry in range(len(row)):
            point[entry] = weight * step * row[entry]
        if rebate_weight:
            extra = rebates[start:stop]
            for entry in range(len(row)):
                point[entry] += rebate_weight * step * extra[entry]
        while next_dual < len(duals) and dual_positions[np.uint64(next_dual)] < stop:
            dual = np.uint64(next_dual)
            point[np.uint32(dual_positions[dual] - start)] += dual_weight * step * duals[dual]
            next_dual += 1
        furthest = 0.0
        if len(floors) and floors[user] > -np.inf:
            for entry in range(len(row)):
                furthest = max(furthest, abs(point[entry]))
        if furthest > _FURTHEST:
            # So far out, rounding would hide whether the floor holds. A stiffer penalty picks the same corner.
            step *= _FURTHEST / furthest
            for entry in range(len(row)):
                point[entry] *= _FURTHEST / furthest
        # At the level `least`, each entry of the centre would get at least its share, which fills the slots.
        first, least = next_centre, np.inf
        while next_centre < len(centre) and centre_positions[np.uint64(next_centre)] < stop:
            spot = np.uint32(centre_positions[np.uint64(next_centre)] - start)
            least = min(least, point[spot])
            point[spot] += centre[np.uint64(next_centre)]
            known[np.uint64(next_centre - first)] = spot
            next_centre += 1

        lift, merits = 0.0, relevance[:0]
        if len(floors) and floors[user] > -np.inf:
            merits = relevance[start:stop]
            count, lift = _lifted(
                point,
                slots[user],
                known[: next_centre - first],
                centre[first:next_centre],
                merits,
                floors[user],
                multipliers[user] * weight * step,
                picks,
                shares,
                scratch,
            )
            found[user] = lift / (weight * step)
        else:
            count = _nearest(point, slots[user], least, picks, shares, scratch)
        count = _round_row(picks, shares, count, slots[user], len(row), merits)

        # The derivatives are covariances over the entries strictly between 0 and 1.
        free, v, r, m, vv, vr, rr, vm, rm, mm = 0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        gain, rebate, origin = 0.0, 0.0, 0.0
        for place in range(count):
            at, share = np.uint32(start + picks[place]), shares[place]
            positions[np.uint64(filled)], probabilities[np.uint64(filled)] = at, share
            filled += 1
            money = rebates[at] if len(rebates) else 0.0
            gain += share * values[at]
            rebate += share * money
            if share < 1:
                origin = origin if free else values[at]
                value, merit = values[at] - origin, relevance[at] if lift else 0.0
                free, v, r, m = free + 1, v + value, r + money, m + merit
                vv, vr, rr = vv + value * value, vr + value * money, rr + money * money
                vm, rm, mm = vm + value * merit, rm + money * merit, mm + merit * merit
        sums[0] += gain
        sums[1] += rebate
        if free:
            vv, vr, rr = vv - v * v / free, vr - v * r / free, rr - r * r / free
            spread = mm - m * m / free
            if spread > 1e-12 * mm:
                vm, rm = vm - v * m / free, rm - r * m / free
                vv, vr, rr = vv - vm * vm / spread, vr - vm * rm / spread, rr - rm * rm / spread
            sums[2] += step * max(vv, 0.0)
            sums[3] += step * vr
            sums[4] += step * max(rr, 0.0)
    return positions[:filled].copy(), probabilities[:filled].copy(), found, sums


def quantised(block: Block, margins: Margins, policy: Allocation) -> Allocation:
    """The nearest policy that meets the floors, in whole units of 1/UNIT that add up to the slots exactly."""
    point = np.zeros(len(block.items))
    point[policy.positions] = policy.probabilities
    return quantised_dense(block, margins, point)


def quantised_dense(block: Block, margins: Margins, point: Floats) -> Allocation:
    """`quantised`, from one probability for each candidate."""
    if np.shape(point) != (block.candidates,) or not np.isfinite(point).all():
        raise InputError(f"a solver must give {block.candidates:,} finite probabilities for this block")
    # The baseline stands in as the centre, since that must fill the slots exactly and the policy may not.
    centre, nothing = block.baseline_policy(), np.empty(0)
    relevance, floors = floor_arrays(margins)
    positions, probabilities, _, _ = project(
        block.offsets,
        block.slots,
        point - block.baseline,
        1.0,
        nothing,
        0.0,
        np.empty(0, np.int32),
        nothing,
        0.0,
        centre.positions,
        centre.probabilities,
        np.ones(block.users),
        relevance,
        floors,
        np.zeros(len(floors)),
    )
    return Allocation(positions, probabilities)
