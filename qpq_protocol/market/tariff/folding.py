"""Adding up a policy's traffic by group, so that no total describes too few users.

A group has three totals: its GB under the baseline, its GB under the policy, and their difference. It is
listed only if each of them is zero or describes enough users. The others are folded into the remainder,
which must pass the same test. Empty groups are folded too, or their absence would show which are thin.
"""

import math
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Flags, Floats, Indices
from qpq_protocol.compute.workers import Shards
from qpq_protocol.market.model import Allocation, Block
from qpq_protocol.market.tariff.grouping import Grouping
from qpq_protocol.market.tariff.posting import Tariff
from qpq_protocol.market.tariff.totals import Remainder, Totals
from qpq_protocol.market.trimming import trim

_ROUNDING = 1e-12
"""A user's change in a group counts only beyond this share of its traffic there."""
_MERGE_AFTER = 1 << 18

_Counts = NDArray[np.int64]


class TooFewUsers(Exception):
    """Even with every group folded, a total would describe only this many users."""

    def __init__(self, users: int) -> None:
        super().__init__(users)
        self.users = users


class Folded(NamedTuple):
    """The totals, and for the provider alone, the fewest users behind any of them that is not zero."""

    totals: Totals
    fewest_users: int


class _Sums(NamedTuple):
    """For some groups, five rows: the baseline's GB, the policy's, and the users behind the three totals."""

    groups: Indices
    rows: Floats


@dataclass(frozen=True, eq=False, repr=False)
class _Tally:
    """One block's traffic. A cell is one user's part of one group."""

    sums: _Sums
    discounted: tuple[float, int]
    """The GB outside the baseline, and the users who have any."""
    cell_users: Indices
    cell_groups: Indices
    cell_counts_in: Flags
    """For each of the three totals, whether the cell is behind it."""


def fold(
    blocks: Shards[Block], policy: Shards[Allocation], tariff: Tariff, sizes: Floats, least: int
) -> Folded:
    """The totals of a policy, each zero or from at least `least` users. Raises `TooFewUsers` if none exist."""
    tallies = blocks.map(_tally, policy, grouping=tariff.grouping, sizes=sizes)
    amounts, movers = zip(*tallies.map(attrgetter("discounted")), strict=True)
    if 0 < sum(movers) < least:
        raise TooFewUsers(sum(movers))
    groups, rows = _added_up(tallies.map(attrgetter("sums")))
    (baseline, policy_gigabytes), users = rows[:2], rows[2:]
    listed = users.any(axis=0) & np.all((users == 0) | (users >= least), axis=0)

    behind_rest = np.sum(list(tallies.map(_users_outside, listed=groups[listed])), axis=0)
    for kind in np.flatnonzero((behind_rest > 0) & (behind_rest < least)):
        # Any listed group that has this total has enough users for it, and spoils neither of the others.
        if behind_rest[kind] < least:
            if not len(able := np.flatnonzero(listed & (users[kind] > 0))):
                raise TooFewUsers(int(behind_rest[kind]))
            smallest = able[np.argmin((baseline + policy_gigabytes)[able])]
            listed[smallest] = False
            behind_rest = np.maximum(behind_rest, users[:, smallest])

    costs, old, new = tariff.costs[groups[~listed]], baseline[~listed], policy_gigabytes[~listed]
    rest = Remainder(*map(math.fsum, (old, new, costs * old, costs * new, np.abs(new - old))))
    counts = np.concatenate((users[:, listed].ravel(), behind_rest, [sum(movers)]))
    totals = Totals(groups[listed], baseline[listed], policy_gigabytes[listed], rest, math.fsum(amounts))
    return Folded(totals, int(counts[counts > 0].min(initial=counts.max())))


def _tally(block: Block, policy: Allocation, *, grouping: Grouping, sizes: Floats) -> _Tally:
    block, policy = trim(block, policy)
    whole = block.spread(block.rates) * sizes[block.items]
    old, new = whole * block.baseline, np.zeros(len(whole))
    new[policy.positions] = whole[policy.positions] * policy.probabilities
    owners = block.spread(np.arange(block.users, dtype=np.int64))
    outside = ~block.baseline & (new > 0)

    cells, index = np.unique(owners << 32 | grouping.groups_of(block), return_inverse=True)
    cell_old, cell_new = np.bincount(index, old), np.bincount(index, new)
    changed = np.abs(cell_new - cell_old) > _ROUNDING * (cell_old + cell_new)
    counts_in = np.stack((cell_old > 0, cell_new > 0, changed))
    cell_users, cell_groups = (cells >> 32).astype(np.int32), cells.astype(np.int32)
    sums = _merged([_Sums(cell_groups, np.vstack((cell_old, cell_new, counts_in)))])
    discounted = float(new[outside].sum()), _distinct(owners[outside])
    return _Tally(sums, discounted, cell_users, cell_groups, counts_in)


def _users_outside(tally: _Tally, *, listed: Indices) -> _Counts:
    """The users behind each of the remainder's three totals."""
    folded = np.isin(tally.cell_groups, listed, invert=True)
    return np.array([_distinct(tally.cell_users[folded & counts]) for counts in tally.cell_counts_in])


def _distinct(ascending: NDArray[Any]) -> int:
    return int(np.count_nonzero(np.diff(ascending, prepend=-1)))


def _added_up(parts: Shards[_Sums]) -> _Sums:
    """In the order of the blocks. Memory grows with the groups in use, not with the blocks."""
    held: list[_Sums] = []
    waiting = 0
    for part in parts:
        held.append(part)
        waiting += len(part.groups)
        if waiting > max(_MERGE_AFTER, 2 * len(held[0].groups)):
            held, waiting = [_merged(held)], 0
    return _merged(held)


def _merged(parts: list[_Sums]) -> _Sums:
    groups, index = np.unique(np.concatenate([part.groups for part in parts]), return_inverse=True)
    rows = np.concatenate([part.rows for part in parts], axis=1)
    return _Sums(groups, np.array([np.bincount(index, row, len(groups)) for row in rows]))
