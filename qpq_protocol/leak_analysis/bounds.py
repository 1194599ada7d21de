"""The bounds that a party's proposals put on its margins.

A proposal `y` is the projection of `centre + (weight * margin -+ duals) / penalty`. So, for one threshold a
user and round,

    weight * margin - threshold   =   penalty * (y - centre) +- duals

where 0 < y < 1, with >= where y is 1 and <= where it is 0. The reported leverage is the weight times a constant,
which puts all rounds on one scale. What remains is a system of difference constraints, and shortest paths
give its tightest bounds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qpq_protocol._util.arrays import Flags, Floats
from qpq_protocol.leak_analysis.view import ObservedStep, View
from qpq_protocol.market.model import UNIT, Role

PINNED = 1e-4
"""The width below which a pair of bounds counts as an equation."""

_ROUNDING = 4 / UNIT
_SOLVER_PRECISION = 1e-6
_CELLS = 1 << 21
_MOST_SWEEPS = 64


@dataclass(frozen=True, eq=False, repr=False)
class Bounds:
    """`low <= (margin per request - a constant of the user's) / unit <= high`, for each candidate.

    The unit is the most that the party could gain alone, per request.
    """

    low: Floats
    high: Floats
    discount: float
    """The discount at which the margins stand."""
    unit: float | None
    """The unit in money, where a rebate gave it away."""
    contradicted: frozenset[int] = frozenset()
    """Users whose later rounds fit no margins together with the earlier ones, and were set aside."""

    @cached_property
    def pinned(self) -> Flags:
        return self.high - self.low <= PINNED


def read_bounds(views: Sequence[View], users: int | None = None) -> list[Bounds]:
    """Bound a party's margins, from negotiations in which it had the same terms and the same numbers.

    With `users`, only the first so many are read.

    There is one reading, unless a provider's rebate was always held at an end of the range. It then acts as if
    the discount were fixed there, and each end gives a reading. The one with more rounds comes first.
    """
    view, moves, unit = views[0], [move for view in views for move in view.moves], _rebate_unit(views)
    if view.role is Role.CDN or unit or not any(move.edge for move in moves):
        return [_read(view, moves, view.terms.reference_discount, unit, users)]
    ends = {
        end: [move for move in moves if move.edge == edge]
        for edge, end in zip((-1, 1), view.terms.discount_range, strict=True)
    }
    ranked = sorted(ends, key=lambda end: -len(ends[end]))
    return [_read(view, ends[end], end, None, users) for end in ranked if ends[end]]


def _read(
    view: View, moves: list[ObservedStep], discount: float, unit: float | None, users: int | None
) -> Bounds:
    market = view.market
    count, contradicted = len(market.sizes), set()
    low, high = np.full(count, -np.inf), np.full(count, np.inf)
    for user, lows, highs in _constraints(view, moves, unit, users):
        rounds = len(moves)
        while (found := _tightest(lows[:rounds], highs[:rounds])) is None:
            rounds = min(rounds - 1, rounds * 3 // 4 + 1)  # A floor binds, or the caches changed.
            contradicted.add(user)
        low[market.span(user)], high[market.span(user)] = found
    return Bounds(low, high, discount, unit, frozenset(contradicted))


def _rebate_unit(views: Sequence[View]) -> float | None:
    for view in views:
        for move in view.moves:
            if not move.edge and move.rebate_weight and move.rebate_weight > 0:
                return move.leverage / move.rebate_weight / view.market.requests
    return None


def _constraints(
    view: View, moves: list[ObservedStep], unit: float | None, users: int | None
) -> Iterator[tuple[int, Floats, Floats]]:
    """For each user, two matrices with a row a round: bounds on each margin less that round's threshold."""
    market, block, side = view.market, view.market.block, 1.0 if view.role is Role.CP else -1.0
    half_range = view.terms.discount_range[1] - view.terms.reference_discount
    first, end = 0, min(users or block.users, block.users) if moves else 0
    while first < end:
        start = int(block.offsets[first])
        fit = np.searchsorted(block.offsets, start + _CELLS // len(moves), side="right") - 1
        last = min(max(int(fit), first + 1), end)
        stop = int(block.offsets[last])
        owners = market.owners[start:stop]
        rates = block.rates[owners]
        per_request = market.requests / np.where(rates > 0, rates, np.inf)
        rebates = half_range * view.terms.price * market.sizes[start:stop] * ~block.baseline[start:stop]
        lows, highs = np.empty((2, len(moves), stop - start))
        for row, move in enumerate(moves):
            policy, penalties = move.policy.dense(start, stop), move.penalties[owners]
            value = penalties * (policy - move.centre.dense(start, stop)) + side * move.duals.dense(
                start, stop
            )
            value *= per_request / move.leverage
            slop = _ROUNDING * penalties * per_request / move.leverage + 1e-12 * np.abs(value)
            if move.edge and move.rebate_weight is not None and side > 0:
                # A rebate at its bound makes each discounted item worth more, by the weight that is left over.
                taken = move.rebate_weight * market.requests / move.leverage
                value -= move.edge * rebates * ((1 / unit if unit else 0.0) - taken)
                slop += _SOLVER_PRECISION * rebates * abs(taken)
            lows[row] = np.where(policy > 0, value - slop, -np.inf)
            highs[row] = np.where(policy < 1, value + slop, np.inf)
        for user in np.flatnonzero(block.rates[first:last] > 0) + first:
            span = slice(block.offsets[user] - start, block.offsets[user + 1] - start)
            yield int(user), lows[:, span], highs[:, span]
        first = last


def _tightest(lows: Floats, highs: Floats) -> tuple[Floats, Floats] | None:
    """Bounds on each margin less one round's threshold, by Bellman and Ford. None if the rounds disagree."""
    proposed = (lows > -np.inf).any(axis=0)  # No other candidate can bound a threshold.
    low_edges, high_edges = lows[:, proposed], highs[:, proposed]
    equations = np.isfinite(high_edges - low_edges).astype(np.float32)
    reference = ((equations @ equations.T > 0) @ equations > 0).sum(axis=1).argmax()
    below, above = np.full(len(lows), -np.inf), np.full(len(lows), np.inf)
    below[reference] = above[reference] = 0.0
    for _ in range(_MOST_SWEEPS):
        low, high = (low_edges + below[:, None]).max(axis=0), (high_edges + above[:, None]).min(axis=0)
        if np.any(low > high):
            return None
        raised = np.maximum(below, (low - high_edges).max(axis=1))
        lowered = np.minimum(above, (high - low_edges).min(axis=1))
        if np.allclose(raised, below, 0, 1e-12) and np.allclose(lowered, above, 0, 1e-12):
            break
        below, above = raised, lowered
    low, high = (lows + below[:, None]).max(axis=0), (highs + above[:, None]).min(axis=0)
    return None if np.any(low > high) else (low, high)
