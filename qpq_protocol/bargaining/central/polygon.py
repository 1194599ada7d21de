"""Finding the Nash point on the convex set of gains, from a way to get its corner in any direction.

A mix is the weight of the provider's gain against the CDN's, and gives one corner of the set. The search keeps a
corner on each side of the Nash point, and asks for the corner that lies furthest beyond the chord between them. That
one replaces the corner on its own side. When none lies beyond, the chord is an edge of the set, and the Nash point
is where the product of the gains peaks along it.
"""

from collections.abc import Callable
from typing import NamedTuple

from qpq_protocol.market.terms import Terms

_MOST_PASSES = 200
"""A cap on the search's passes. About ten are needed, so it only stops a cycle of rounding errors."""


class Corner(NamedTuple):
    """The gains of the policy and discount that maximise `mix * cp + (1 - mix) * cdn`."""

    cp: float
    cdn: float
    transfer: float
    """The money that goes to the provider beyond the rebate at the reference discount."""
    rebates: float
    """The rebate at a discount of 1."""
    moved: float
    """The money that the policy moves in either direction, which sets the size of rounding errors."""
    mix: float

    @staticmethod
    def of(sums: tuple[float, ...], mix: float, terms: Terms) -> "Corner":
        """The corner for a policy's two gains at the reference discount, its `rebates` and its `moved`."""
        cp, cdn, rebates, moved = sums
        transfer = discount_shift(mix, terms) * rebates
        return Corner(cp + transfer, cdn - transfer, transfer, rebates, moved, mix)

    def is_left_of_nash(self, powers: tuple[float, float]) -> bool:
        """Whether the Nash point lies further along the frontier, towards more gain for the provider.

        The product rises in the direction in which its gradient leans from the normal.
        """
        return powers[0] * (1 - self.mix) * self.cdn > powers[1] * self.mix * self.cp


def discount_shift(mix: float, terms: Terms) -> float:
    """How far the best discount for a mix lies from the middle of the range.

    A rebate only moves money, so the discount goes as far as it may towards the side that weighs more.
    """
    low, high = terms.discount_range
    return (high - low) / 2 if mix > 0.5 else (low - high) / 2


class NashPoint(NamedTuple):
    """The fair deal: `weight` of the way from one corner to the next."""

    left: Corner
    right: Corner
    weight: float
    cp: float
    cdn: float
    discount: float

    def balance(self, powers: tuple[float, float]) -> float:
        """The mix at which this point is a best one."""
        return powers[0] * self.cdn / (powers[0] * self.cdn + powers[1] * self.cp)


def nash_point(corner: Callable[[float], Corner], terms: Terms, rounding: float) -> NashPoint | str:
    """The fair deal, or the reason why there is none, as a key of `outcome.REASONS`.

    A gain below `rounding` of the money that a policy moves may be an error, and is no gain.
    """
    right = corner(1.0)
    if right.cp <= rounding * right.moved:
        return "cp_cannot_gain"
    left = corner(0.0)
    if left.cdn <= rounding * left.moved:
        return "cdn_cannot_gain"
    return nash_point_between(left, right, corner, terms, rounding) or "no_common_gain"


def nash_point_between(
    left: Corner, right: Corner, corner: Callable[[float], Corner], terms: Terms, rounding: float
) -> NashPoint | None:
    """The Nash point, given a corner on each side of it. None if it gives a party no gain."""
    left, right = _nash_edge(left, right, corner, terms.powers, rounding)
    weight = _nash_weight(left, right, terms.powers)
    cp, cdn, transfer, rebates, moved = (
        (1 - weight) * start + weight * end for start, end in zip(left[:5], right[:5], strict=True)
    )
    if min(cp, cdn) <= rounding * max(moved, left.moved, right.moved):
        return None
    low, high = terms.discount_range
    discount = terms.reference_discount + (transfer / rebates if rebates > 0 else 0.0)
    return NashPoint(left, right, weight, cp, cdn, min(max(discount, low), high))


def _nash_edge(
    left: Corner,
    right: Corner,
    corner: Callable[[float], Corner],
    powers: tuple[float, float],
    rounding: float,
) -> tuple[Corner, Corner]:
    """Narrow two corners down to neighbours, by looking in the direction square to the chord between them."""
    for _ in range(_MOST_PASSES):
        drop, run = left.cdn - right.cdn, right.cp - left.cp
        if drop <= 0 or run <= 0:
            break
        mix = drop / (drop + run)
        found = corner(mix)
        rise = mix * (found.cp - left.cp) + (1 - mix) * (found.cdn - left.cdn)
        if rise <= rounding / 100 * (found.moved + left.moved + right.moved + abs(left.cdn)):
            break
        if found.is_left_of_nash(powers):
            left = found
        else:
            right = found
    return left, right


def _nash_weight(left: Corner, right: Corner, powers: tuple[float, float]) -> float:
    """How far from `left` to `right` the weighted product of the gains peaks."""
    drop, run = left.cdn - right.cdn, right.cp - left.cp
    if drop <= 0 or run <= 0:
        return float(run > 0 or drop < 0)
    peak = (powers[0] * left.cdn / drop - powers[1] * left.cp / run) / sum(powers)
    return min(max(peak, 0.0), 1.0)
