"""Adding up a policy's traffic by group, so that no total describes too few users.

A group has three totals: its GB under the baseline, its GB under the policy, and their difference. It is
listed only if each of them is zero or describes enough users. The others are folded into the remainder,
which must pass the same test. Empty groups are folded too, or their absence would show which are thin.

The remainder must hide two things more. Its part of the discounted GB can be worked out from the listed groups,
so that needs enough users too. And its costs must not single out a few users: see `crowd.py`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from itertools import count
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Flags, Floats, Indices
from qpq_protocol._util.text import counted
from qpq_protocol.compute.workers import Shards
from qpq_protocol.market.model import Allocation, Block
from qpq_protocol.market.tariff.crowd import Crowd
from qpq_protocol.market.tariff.grouping import Grouping
from qpq_protocol.market.tariff.posting import Tariff
from qpq_protocol.market.tariff.totals import Remainder, Totals
from qpq_protocol.market.trimming import trim

_ROUNDING = 1e-12
"""The share of its traffic in a group by which a user must change, to count as changed."""
_MERGE_AFTER = 1 << 18

_MOST_PASSES = 12
"""The passes after which no further group is folded in to cover the remainder's costs."""

_BASELINE, _POLICY, _CHANGE, _DISCOUNTED = _KINDS = range(4)
"""The kinds of total, which a user can be behind."""


class TooFewUsers(Exception):
    """Even with more groups folded, a total would describe too few users. The text is private."""

    @staticmethod
    def behind_a_total(users: int) -> "TooFewUsers":
        return TooFewUsers(f"one of its totals would have described only {counted(users, 'user')}")


class Folded(NamedTuple):
    """The totals, and for the provider alone, the fewest users behind any of them that is not zero."""

    totals: Totals
    fewest_users: int


class _Sums(NamedTuple):
    """For some groups, six rows: the baseline's GB, the policy's, and the users behind each kind of total."""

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
    """For each kind of total, whether the cell is behind it."""


def fold(
    blocks: Shards[Block], policy: Shards[Allocation], tariff: Tariff, sizes: Floats, least: int
) -> Folded:
    """The totals of a policy, each zero or from at least `least` users. Raises `TooFewUsers` if none exist."""
    tallies = blocks.map(_tally, policy, grouping=tariff.grouping, sizes=sizes)
    amounts, movers = zip(*tallies.map(attrgetter("discounted")), strict=True)
    if 0 < sum(movers) < least:
        raise TooFewUsers.behind_a_total(sum(movers))
    groups, rows = _added_up(tallies.map(attrgetter("sums")))
    (baseline, policy_gigabytes), users = rows[:2], rows[2:]
    own = users[:_DISCOUNTED]
    listed = own.any(axis=0) & np.all((own == 0) | (own >= least), axis=0)
    costs = tariff.costs[groups]

    def crowds_outside(listed: Flags) -> list[Crowd]:
        if listed.all():
            return [Crowd.of(least, groups[:0], costs[:0]) for _ in _KINDS]
        parts = tallies.map(_crowds_outside, listed=groups[listed], costs=tariff.costs, least=least)
        return reduce(lambda held, part: list(map(Crowd.joined, held, part)), parts)

    crowds = _fold_more(listed, crowds_outside, users, costs, baseline + policy_gigabytes)
    if crowds[_CHANGE].is_exposed_by_costs:
        raise TooFewUsers("the change in the CDN's costs would have come mostly from a few users' traffic")
    costs, old, new = costs[~listed], baseline[~listed], policy_gigabytes[~listed]
    rest = Remainder(*map(math.fsum, (old, new, costs * old, costs * new, np.abs(new - old))))
    totals = Totals(groups[listed], baseline[listed], policy_gigabytes[listed], rest, math.fsum(amounts))
    totals = replace(totals, remainder=_blurred(totals, crowds, tariff))
    counts = np.concatenate((own[:, listed].ravel(), [crowd.users for crowd in crowds], [sum(movers)]))
    return Folded(totals, int(counts[counts > 0].min(initial=counts.max())))


def _fold_more(
    listed: Flags,
    crowds_outside: Callable[[Flags], list[Crowd]],
    users: Floats,
    costs: Floats,
    traffic: Floats,
) -> list[Crowd]:
    """Take groups out of `listed`, the smallest first, until none helps the remainder. Returns its crowds."""
    for passes in count():
        crowds, able = crowds_outside(listed), np.zeros_like(listed)
        if thin := [kind for kind in _KINDS if crowds[kind].is_thin]:
            crowd, behind = crowds[thin[0]], users[thin[0]]
            if not behind[listed].any():
                raise TooFewUsers.behind_a_total(crowd.users)
            able = listed & (behind >= crowd.least)
            if not able.any():
                listed &= behind == 0
                continue
        elif passes < _MOST_PASSES:
            for kind in (_CHANGE, _BASELINE, _POLICY):
                if not able.any() and crowds[kind].is_exposed_by_costs:
                    able = listed & crowds[kind].may_be_covered_by(costs, users[kind])
        if not able.any():
            break
        listed[np.argmin(np.where(able, traffic, np.inf))] = False
    return crowds


def _blurred(totals: Totals, crowds: list[Crowd], tariff: Tariff) -> Remainder:
    """The remainder, without what would single out a few users and is not needed for the CDN's gain."""
    rest = totals.remainder
    old, new = rest.baseline_gigabytes, rest.policy_gigabytes
    if (
        rest.moved_gigabytes
    ):  # With the net change, its exact value would give the GB of the groups that grew.
        listed_growth = np.maximum(totals.policy - totals.baseline, 0).sum()
        most = min(old + new, 2 * float(totals.discounted - listed_growth) - (new - old))
        rounded_up = math.ldexp(1.0, math.frexp(rest.moved_gigabytes)[1])
        rest = rest._replace(moved_gigabytes=max(0.0, min(rounded_up, most)))
    if exposed := [kind for kind in (_BASELINE, _POLICY) if crowds[kind].is_exposed_by_costs]:
        # Only the difference of the two costs is in the gain. So one is made coarse, and the other follows it.
        change, costs = rest.policy_cost - rest.baseline_cost, totals.unlisted(tariff.costs)
        if _BASELINE in exposed:
            cost = crowds[_BASELINE].coarse_cost(rest.baseline_cost, old)
        else:
            cost = crowds[_POLICY].coarse_cost(rest.policy_cost, new) - change
        low, high = float(costs.min()), float(costs.max())
        cost = min(max(cost, low * old, low * new - change), high * old, high * new - change)
        rest = rest._replace(
            baseline_cost=min(max(cost, low * old), high * old),
            policy_cost=min(max(cost + change, low * new), high * new),
        )
    return rest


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
    counts_in = np.stack((cell_old > 0, cell_new > 0, changed, np.bincount(index, outside) > 0))
    cell_users, cell_groups = (cells >> 32).astype(np.int32), cells.astype(np.int32)
    sums = _merged([_Sums(cell_groups, np.vstack((cell_old, cell_new, counts_in)))])
    discounted = float(new[outside].sum()), _distinct(owners[outside])
    return _Tally(sums, discounted, cell_users, cell_groups, counts_in)


def _crowds_outside(tally: _Tally, *, listed: Indices, costs: Floats, least: int) -> list[Crowd]:
    """The users behind each kind of total, in the remainder."""
    folded = np.isin(tally.cell_groups, listed, invert=True)
    cells = (folded & counts for counts in tally.cell_counts_in)
    return [Crowd.of(least, tally.cell_users[chosen], costs[tally.cell_groups[chosen]]) for chosen in cells]


def _distinct(ascending: NDArray[Any]) -> int:
    return int(np.count_nonzero(np.diff(ascending, prepend=-1)))


def _added_up(parts: Shards[_Sums]) -> _Sums:
    """Add up the blocks' sums, in their order. Memory grows with the groups in use, not with the blocks."""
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
