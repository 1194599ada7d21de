"""One block's part of the public state. Every rounding and sum order here is part of the protocol."""

import hashlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qpq_protocol._util.arrays import Flags, Floats, Indices
from qpq_protocol.bargaining.arguments import Sparse
from qpq_protocol.compute.compiled import kernel
from qpq_protocol.market.model import Allocation, Block


@dataclass(frozen=True, eq=False, repr=False)
class Duals:
    """What the provider would pay the CDN for each unit of probability, in units of log gain."""

    positions: Indices
    """The positions of the duals that are kept, ascending. Every other dual is zero."""
    values: Floats

    def digest(self) -> bytes:
        digest = hashlib.sha256(self.positions.astype("<i4", copy=False).data)
        digest.update(self.values.astype("<f8", copy=False).data)
        return digest.digest()


NO_DUALS = Duals(np.empty(0, np.int32), np.empty(0))


def no_duals(_: Block) -> Duals:
    return NO_DUALS


class Shift(NamedTuple):
    """A block's duals after `shift`, with two measures of the offers' disagreement."""

    duals: Duals
    squares: Floats
    """Each user's `|cp - cdn|^2`."""
    dispute: float
    """The new duals times `cp - cdn`."""


def shift(
    block: Block,
    duals: Duals,
    penalties: Floats,
    cp: Allocation,
    cdn: Allocation,
    lengths: tuple[float, float] = (1.0, 0.0),
) -> Shift:
    """Add `length * penalty * (cp - cdn)` to the duals, for each of the two lengths in turn."""
    positions, values, squares, dispute = _shift(
        block.offsets,
        (duals.positions, duals.values),
        penalties,
        (cp.positions, cp.probabilities),
        (cdn.positions, cdn.probabilities),
        lengths,
    )
    return Shift(Duals(positions, values), squares, dispute)


@kernel
def _shift(
    offsets: Indices, duals: Sparse, penalties: Floats, cp: Sparse, cdn: Sparse, lengths: tuple[float, float]
) -> tuple[Indices, Floats, Floats, float]:
    """The kernel of `shift`. It merges three sparse vectors, in which `i`, `j` and `k` are the next entries."""
    (dual_positions, dual_values), (cp_positions, cp_values), (cdn_positions, cdn_values) = duals, cp, cdn
    room = len(dual_values) + len(cp_values) + len(cdn_values) + 1
    new_positions, new_duals, squares = np.empty(room, np.int32), np.empty(room), np.zeros(len(penalties))
    i, j, k, filled, end, dispute = 0, 0, 0, 0, offsets[-1], 0.0
    for user in range(len(penalties)):
        square, first, second = 0.0, lengths[0] * penalties[user], lengths[1] * penalties[user]
        while True:
            at_dual = dual_positions[np.uint64(i)] if i < len(dual_values) else end
            at_cp = cp_positions[np.uint64(j)] if j < len(cp_values) else end
            at_cdn = cdn_positions[np.uint64(k)] if k < len(cdn_values) else end
            at = min(at_dual, at_cp, at_cdn)
            if at >= offsets[user + 1]:
                break
            dual = dual_values[np.uint64(i)] if at_dual == at else 0.0
            cp_share = cp_values[np.uint64(j)] if at_cp == at else 0.0
            cdn_share = cdn_values[np.uint64(k)] if at_cdn == at else 0.0
            i, j, k = i + (at_dual == at), j + (at_cp == at), k + (at_cdn == at)
            apart = cp_share - cdn_share
            dual = dual + first * apart + second * apart
            square += apart * apart
            dispute += dual * apart
            new_positions[np.uint64(filled)], new_duals[np.uint64(filled)] = at, dual
            filled += dual != 0
        squares[user] = square
    return new_positions[:filled].copy(), new_duals[:filled].copy(), squares, dispute


def anchored(block: Block, duals: Duals, penalties: Floats, cp: Allocation, cdn: Allocation) -> Duals:
    """After a `shift`, lower the duals of all that either side proposed, by the most that a baseline item's rose.

    Only the differences among a user's duals matter. So this is the same as raising all its other duals along with
    the baseline's, but they stay sparse. Left behind, they would pay the provider for titles that the CDN never wanted.
    """
    rises, positions = _rises(
        block.offsets, block.baseline, (cp.positions, cp.probabilities), (cdn.positions, cdn.probabilities)
    )
    if not len(positions):
        return duals
    proposed, nothing = Allocation(positions, np.ones(len(positions))), Allocation(positions[:0], rises[:0])
    return shift(block, duals, penalties * rises, nothing, proposed).duals


@kernel
def _rises(offsets: Indices, baseline: Flags, cp: Sparse, cdn: Sparse) -> tuple[Floats, Indices]:
    """Each user's highest `cp - cdn` on its baseline, or 0; and where that is positive, the positions of either."""
    (cp_positions, cp_values), (cdn_positions, cdn_values) = cp, cdn
    rises, positions = np.zeros(len(offsets) - 1), np.empty(len(cp_values) + len(cdn_values), np.int32)
    j, k, filled, end = 0, 0, 0, offsets[-1]
    for user in range(len(rises)):
        rise, first = 0.0, filled
        while True:
            at_cp = cp_positions[np.uint64(j)] if j < len(cp_values) else end
            at_cdn = cdn_positions[np.uint64(k)] if k < len(cdn_values) else end
            at = min(at_cp, at_cdn)
            if at >= offsets[user + 1]:
                break
            cp_share = cp_values[np.uint64(j)] if at_cp == at else 0.0
            cdn_share = cdn_values[np.uint64(k)] if at_cdn == at else 0.0
            j, k = j + (at_cp == at), k + (at_cdn == at)
            rise = max(rise, (cp_share - cdn_share) * baseline[np.uint32(at)])
            positions[np.uint64(filled)] = at
            filled += 1
        rises[user], filled = rise, filled if rise > 0 else first
    return rises, positions[:filled]


def largest(block: Block, duals: Duals) -> Floats:
    """The size of each user's largest dual."""
    return _largest(block.offsets, (duals.positions, duals.values))


@kernel
def _largest(offsets: Indices, duals: Sparse) -> Floats:
    positions, values = duals
    sizes, place = np.zeros(len(offsets) - 1), 0
    for user in range(len(sizes)):
        while place < len(values) and positions[np.uint64(place)] < offsets[user + 1]:
            sizes[user] = max(sizes[user], abs(values[np.uint64(place)]))
            place += 1
    return sizes


def ordered_sum(values: Floats) -> float:
    """Add from left to right, which `numpy.sum` does not."""
    return float(np.cumsum(values)[-1]) if len(values) else 0.0
