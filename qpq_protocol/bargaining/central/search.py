"""The paper's CCR, solved exactly.

Both gains are linear in the policy, so the pairs of gains within reach form a convex polygon. Its corner in a
given direction costs one pass over the users, and the Nash point lies on an edge between two corners.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from operator import attrgetter

from qpq_protocol._util.arrays import Floats
from qpq_protocol.bargaining.central.narrowing import Narrowed, joined, narrowed, sample_of
from qpq_protocol.bargaining.central.polygon import Corner, NashPoint, nash_point, nash_point_between
from qpq_protocol.bargaining.central.priced import HeldMargins, PricedBlocks
from qpq_protocol.bargaining.central.shortlist import Sums, blend, corner_sums, shortlist_of, weights_of
from qpq_protocol.compute.workers import Shards
from qpq_protocol.market.model import Allocation, Block, Margins
from qpq_protocol.market.terms import Terms

_ROUNDING = 1e-13
"""A gain below this share of the money that a policy moves may be a rounding error, and is no gain."""
_MANY_USERS = 20_000
"""The number of users from which the search starts on a sample, which then saves more than it costs."""
_SAMPLE_USERS, _LARGEST_SAMPLE = 20_000, 0.05
_WIDENINGS = (1.1, 2.0, 64.0)
"""The factor, in the odds of the mix, by which each attempt at a bracket reaches beyond what is known."""


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The fair policy and discount, with both gains in money.

    After no deal the policy is the baseline, both gains are zero, and a range leaves no discount.
    """

    policy: Shards[Allocation]
    discount: float | None
    cp_gain: float
    cdn_gain: float
    reason: str
    """Why the search ended, as a key of `outcome.REASONS`."""
    passes: int
    lean: float | None = None
    """The policy mixes two neighbouring corners, and this is the part of the one that the provider prefers.
    None unless the exact search found it."""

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
    """`solve_priced`, on margins that the workers hold."""
    return solve_priced(HeldMargins(blocks, cp, cdn), sizes, terms, cdn_offset=cdn_offset)


def solve_priced(market: PricedBlocks, sizes: Floats, terms: Terms, *, cdn_offset: float = 0.0) -> Solution:
    """Maximise `cp_gain ** p * cdn_gain ** q` over policies within the provider's floors, and over discounts.

    (p, q) is `terms.powers`. `cdn_offset` is what the CDN gains even under the baseline policy, as it does
    from a new placement.
    """
    search, users = _Search(market, sizes, terms, cdn_offset), sum(market.blocks.map(attrgetter("users")))
    return (search.from_a_sample(users) if users >= _MANY_USERS else None) or search.everywhere()


class _Search:
    """One search, and its count of passes over all users."""

    def __init__(self, market: PricedBlocks, sizes: Floats, terms: Terms, cdn_offset: float) -> None:
        self._market, self._sizes, self._terms, self._cdn_offset = market, sizes, terms, cdn_offset
        self._passes = 0

    def everywhere(self) -> Solution:
        terms = self._terms
        shortlists = self._market.map(shortlist_of, sizes=self._sizes, terms=terms)

        def corner(mix: float) -> Corner:
            self._passes += 1
            return self._corner(shortlists.map(corner_sums, weights=weights_of(mix, terms)), mix)

        found = nash_point(corner, terms, _ROUNDING)
        if isinstance(found, str):
            return no_deal_solution(self._market.blocks, terms, found, self._passes)
        return self._solution(found, shortlists.map, blend)

    def from_a_sample(self, users: int) -> Solution | None:
        """Solve within a bracket of mixes that a sample of the users suggests. None if no such bracket holds a deal."""
        terms, share = self._terms, min(_SAMPLE_USERS / users, _LARGEST_SAMPLE)
        sample = joined(list(self._market.map(sample_of, share=share, sizes=self._sizes, terms=terms)))
        guess = nash_point(
            lambda mix: self._corner([corner_sums(sample, weights=weights_of(mix, terms))], mix),
            terms,
            _ROUNDING,
        )
        if isinstance(guess, str):
            return None
        low = high = guess.balance(terms.powers)
        downwards = upwards = True
        for factor in _WIDENINGS:
            low, high = (
                _odds_times(low, 1 / factor) if downwards else high,
                _odds_times(high, factor) if upwards else low,
            )
            parts, corner = self._narrow(low, high)
            left, right = corner(low), corner(high)
            downwards, upwards = not left.is_left_of_nash(terms.powers), right.is_left_of_nash(terms.powers)
            if not (downwards or upwards):
                found = nash_point_between(left, right, corner, terms, _ROUNDING)
                return found and self._solution(found, parts.map, Narrowed.blend)
        return None

    def _narrow(self, low: float, high: float) -> tuple[Shards[Narrowed], Callable[[float], Corner]]:
        terms = self._terms
        parts = self._market.map(narrowed, bracket=(low, high), sizes=self._sizes, terms=terms)
        self._passes += 2

        def corner(mix: float) -> Corner:
            mix = min(max(mix, low), high)  # Only rounding can put a chord's mix outside.
            return self._corner(parts.map(Narrowed.sums, weights=weights_of(mix, terms)), mix)

        return parts, corner

    def _corner(self, sums: Iterable[Sums], mix: float) -> Corner:
        corner = Corner.of(tuple(map(math.fsum, zip(*sums, strict=True))), mix, self._terms)
        return corner._replace(cdn=corner.cdn + self._cdn_offset)

    def _solution(
        self,
        found: NashPoint,
        over_blocks: Callable[..., Shards[Allocation]],
        mixer: Callable[..., Allocation],
    ) -> Solution:
        left, right = (weights_of(end.mix, self._terms) for end in (found.left, found.right))
        policy = over_blocks(mixer, left=left, right=right, weight=found.weight)
        return Solution(policy, found.discount, found.cp, found.cdn, "converged", self._passes, found.weight)


def _odds_times(mix: float, factor: float) -> float:
    return mix * factor / (mix * factor + 1 - mix)


def no_deal_solution(blocks: Shards[Block], terms: Terms, reason: str, passes: int) -> Solution:
    low, high = terms.discount_range
    return Solution(blocks.map(Block.baseline_policy), low if low == high else None, 0.0, 0.0, reason, passes)
