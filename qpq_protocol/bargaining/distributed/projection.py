"""The local step for a linear score: a projection, user by user, onto the policies that the wire can carry."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Floats, Indices
from qpq_protocol.bargaining.arguments import Floors, Lists, Score, Sparse
from qpq_protocol.bargaining.corners import floor_arrays
from qpq_protocol.bargaining.distributed.nearest import Feasible, Floor, nearest, nearest_above_floor
from qpq_protocol.bargaining.distributed.rounding import round_to_units
from qpq_protocol.compute.compiled import kernel
from qpq_protocol.errors import InputError
from qpq_protocol.market.model import Allocation, Block, Margins

_FURTHEST = 2.0**30


class Sums(NamedTuple):
    """What a projected policy `y` is worth, and how that changes with the score's weights."""

    utility: float
    """margins . y"""
    full_rebate: float
    """rebates . y"""
    utility_slope: float
    """d utility / d weight"""
    cross_slope: float
    """d utility / d rebate_weight, which is also d full_rebate / d weight"""
    rebate_slope: float
    """d full_rebate / d rebate_weight"""


class Projection(NamedTuple):
    """One block's answer from `project`."""

    policy: Allocation
    multipliers: Floats
    """Each floor's multiplier, over the score's `weight`. They are a good guess for the next call."""
    sums: Sums


def project(
    block: Block, score: Score, centre: Allocation, penalties: Floats, floors: Floors, multipliers: Floats
) -> Projection:
    """Maximise `score . y - penalty / 2 * |y - centre|^2` for each user, within its slots and its floor.

    The answer is the feasible `y` nearest to `centre + score / penalty`. The centre must fill the slots exactly.
    `multipliers` is a guess of `Projection.multipliers`.
    """
    positions, probabilities, multipliers, sums = _project(
        (block.offsets, block.slots),
        score,
        (centre.positions, centre.probabilities),
        penalties,
        floors,
        multipliers,
    )
    return Projection(Allocation(positions, probabilities), multipliers, Sums(*sums))


@kernel
def _project(
    lists: Lists, score: Score, centre: Sparse, penalties: Floats, floors: Floors, guesses: Floats
) -> tuple[Indices, Floats, Floats, tuple[float, float, float, float, float]]:
    """The kernel of `project`. Unsigned indices spare the checks for negative ones."""
    (weight, margins), (rebate_weight, rebates), (dual_weight, (dual_positions, dual_values)) = score
    (offsets, slots), (centre_positions, centre_values), (relevances, needed) = lists, centre, floors
    longest = 0
    for user in range(len(slots)):
        longest = max(longest, offsets[user + 1] - offsets[user])
    points, scratch, shares = np.empty(longest), np.empty(2 * longest), np.empty(longest + 1)
    picks, centre_picks = np.empty(2 * longest, np.uint32), np.empty(longest, np.uint32)
    positions, probabilities = np.empty(len(margins), np.int32), np.empty(len(margins))
    multipliers, steps, ends = np.zeros(len(needed)), np.empty(len(slots)), np.empty(len(slots), np.int64)
    filled, next_dual, next_centre, no_relevance = 0, 0, 0, relevances[:0]
    for user in range(len(slots)):
        start, stop = offsets[user], offsets[user + 1]
        has_floor = len(needed) > 0 and needed[user] > -np.inf

        # point = score / penalty
        step, point, row = 1 / penalties[user], points[: stop - start], margins[start:stop]
        for entry in range(len(row)):
            point[entry] = weight * step * row[entry]
        if rebate_weight:
            rebate_row = rebates[start:stop]
            for entry in range(len(row)):
                point[entry] += rebate_weight * step * rebate_row[entry]
        while next_dual < len(dual_values) and dual_positions[np.uint64(next_dual)] < stop:
            dual = np.uint64(next_dual)
            point[np.uint32(dual_positions[dual] - start)] += dual_weight * step * dual_values[dual]
            next_dual += 1
        if has_floor:
            step *= _draw_in(point)

        # point += centre. At the level `least`, each entry of the centre gets its share or more, which fills the slots.
        first, least = next_centre, np.inf
        while next_centre < len(centre_values) and centre_positions[np.uint64(next_centre)] < stop:
            spot = np.uint32(centre_positions[np.uint64(next_centre)] - start)
            least = min(least, point[spot])
            point[spot] += centre_values[np.uint64(next_centre)]
            centre_picks[np.uint64(next_centre - first)] = spot
            next_centre += 1

        # y = the nearest feasible list to the point, in whole units
        if has_floor:
            relevance = relevances[start:stop]
            floor, guess = Floor(relevance, needed[user]), _usable(guesses[user] * weight * step, relevance)
            known = Feasible(centre_picks[: next_centre - first], centre_values[first:next_centre])
            count, lift = nearest_above_floor(point, slots[user], floor, guess, known, picks, shares, scratch)
            multipliers[user] = lift / (weight * step)
            count = round_to_units(picks, shares, count, slots[user], len(row), relevance)
        else:
            count = nearest(point, slots[user], least, picks, shares, scratch)
            count = round_to_units(picks, shares, count, slots[user], len(row), no_relevance)
        for place in range(count):
            positions[np.uint64(filled)] = start + picks[np.uint64(place)]
            probabilities[np.uint64(filled)] = shares[np.uint64(place)]
            filled += 1
        steps[user], ends[user] = step, filled

    positions, probabilities = positions[:filled].copy(), probabilities[:filled].copy()
    sums = _sums((positions, probabilities), ends, score, steps, relevances, multipliers)
    return positions, probabilities, multipliers, sums


@kernel
def _draw_in(point: Floats) -> float:
    """Scale a point that is so far out that rounding would hide whether a floor holds, and return the factor.

    That is a stiffer penalty, which picks the same corner.
    """
    furthest = 0.0
    for entry in range(len(point)):
        furthest = max(furthest, abs(point[entry]))
    if not furthest > _FURTHEST:
        return 1.0
    for entry in range(len(point)):
        point[entry] *= _FURTHEST / furthest
    return _FURTHEST / furthest


@kernel
def _usable(lift: float, relevance: Floats) -> float:
    """A guess of a floor's multiplier, or 0 if rounding would drown the point in it, as it can after a restart."""
    for entry in range(len(relevance)):
        if not abs(lift * relevance[entry]) <= 16 * _FURTHEST:
            return 0.0
    return lift


@kernel
def _sums(
    y: Sparse, ends: NDArray[np.int64], score: Score, steps: Floats, relevances: Floats, multipliers: Floats
) -> tuple[float, float, float, float, float]:
    """The `Sums` of `y`. User `u`'s entries of it stop at `ends[u]`, and its penalty is `1 / steps[u]`.

    Only a user's free entries, those strictly between 0 and 1, move with the point, and they keep their sum. So each
    slope is a sum of products about the mean over them, of the margins `m` and the rebates `r`. A floor that binds
    also keeps their sum weighted by the relevances `f`, which takes out the part that `f` explains.
    """
    (positions, shares), ((_, margins), (_, rebates), _) = y, score
    utility, full_rebate, utility_slope, cross_slope, rebate_slope = 0.0, 0.0, 0.0, 0.0, 0.0
    start = 0
    for user in range(len(ends)):
        floor_binds = len(multipliers) > 0 and multipliers[user] != 0
        own_utility, own_rebate, free, origin = 0.0, 0.0, 0, 0.0
        m, r, f, mm, mr, rr, mf, rf, ff = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        for place in range(start, ends[user]):
            at, share = np.uint32(positions[np.uint64(place)]), shares[np.uint64(place)]
            rebate = rebates[at] if len(rebates) else 0.0
            own_utility += share * margins[at]
            own_rebate += share * rebate
            if share < 1:
                origin = origin if free else margins[at]  # Margins may differ by far less than their size.
                margin, fit = margins[at] - origin, relevances[at] if floor_binds else 0.0
                free, m, r, f = free + 1, m + margin, r + rebate, f + fit
                mm, mr, rr = mm + margin * margin, mr + margin * rebate, rr + rebate * rebate
                mf, rf, ff = mf + margin * fit, rf + rebate * fit, ff + fit * fit
        start, utility, full_rebate = ends[user], utility + own_utility, full_rebate + own_rebate
        if free:
            mm, mr, rr = mm - m * m / free, mr - m * r / free, rr - r * r / free
            spread = ff - f * f / free
            if spread > 1e-12 * ff:
                mf, rf = mf - m * f / free, rf - r * f / free
                mm, mr, rr = mm - mf * mf / spread, mr - mf * rf / spread, rr - rf * rf / spread
            utility_slope += steps[user] * max(mm, 0.0)
            cross_slope += steps[user] * mr
            rebate_slope += steps[user] * max(rr, 0.0)
    return utility, full_rebate, utility_slope, cross_slope, rebate_slope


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
    nothing = np.empty(0)
    score = (1.0, point - block.baseline), (0.0, nothing), (0.0, (np.empty(0, np.int32), nothing))
    floors, penalties = floor_arrays(margins), np.ones(block.users)
    return project(block, score, block.baseline_policy(), penalties, floors, np.zeros(len(floors[1]))).policy
