"""One party's private problem: what it gains from a policy, and the most that it could gain."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Flags, Floats, Indices
from qpq_protocol.bargaining.corners import best_rows, floor_arrays
from qpq_protocol.bargaining.duals import Duals, no_duals
from qpq_protocol.compute.compiled import kernel
from qpq_protocol.compute.workers import Shards
from qpq_protocol.market.model import Allocation, Block, Catalogue, Margins, Role
from qpq_protocol.market.terms import Terms

ROUNDING = 2.0**-44
"""A generous bound on the rounding in the sums here, as a share of the sizes of their terms."""

FLOOR_TOLERANCE = 1e-6
_NOTHING = np.empty(0)
_LEAST_GAIN = 1e-200
"""A smaller gain has no finite weight."""


class Worth(NamedTuple):
    """What a policy is worth to a party, each sum taken over the policy less the baseline."""

    gain: float
    """At the reference discount."""
    full_rebate: float
    """The money that a discount of 1 would move. Zero where it was not asked for."""
    payment: float
    """The duals times the policy, as the party receives them."""
    gain_size: float
    """The sum of the absolute terms of `gain`, which bounds its rounding."""
    payment_size: float


class Problem:
    """`margins` are at `terms.reference_discount`. `offset` is a constant added to the gain.

    Only a solver that names items or zones needs the `catalogue`.
    """

    def __init__(
        self,
        role: Role,
        terms: Terms,
        blocks: Shards[Block],
        margins: Shards[Margins],
        sizes: Floats,
        offset: float = 0.0,
        *,
        catalogue: Catalogue | None = None,
    ) -> None:
        self.role, self.terms, self.blocks, self.margins = role, terms, blocks, margins
        self.sizes, self.offset, self.catalogue = sizes, offset, catalogue
        self.side = 1.0 if role is Role.CP else -1.0
        """The provider receives the rebate and pays the duals; the CDN does the opposite."""
        self.power = terms.powers[role is Role.CDN]
        low, high = terms.discount_range
        self.half_range = (high - low) / 2
        self.rebate_price = terms.price if self.half_range else 0.0
        self._no_duals = blocks.map(no_duals)

    @cached_property
    def baseline_utility(self) -> float:
        return math.fsum(utility for utility, _ in self._baseline)

    @cached_property
    def _baseline(self) -> list[tuple[float, float]]:
        return list(self.blocks.map(_baseline_sums, self.margins))

    @cached_property
    def ideal(self) -> float:
        """The most that this party could gain alone, or zero if that is lost in rounding."""
        best = self.best(1.0, self.half_range, self._no_duals)
        ideal = best.gain + self.half_range * best.full_rebate
        return ideal if ideal > max(ROUNDING * best.gain_size, _LEAST_GAIN) else 0.0

    def gain(self, policy: Shards[Allocation], discount: float) -> float:
        """The money gained over the baseline."""
        extra = discount - self.terms.reference_discount
        worth = self.worth(policy, self._no_duals, self.terms.price if extra else 0.0)
        return worth.gain + self.side * extra * worth.full_rebate

    def meets_floors(self, policy: Shards[Allocation]) -> bool:
        """Whether each user's mean relevance reaches its floor, to FLOOR_TOLERANCE of its highest one."""
        return all(self.blocks.map(_meets_floors, self.margins, policy))

    def worth(self, policy: Shards[Allocation], duals: Shards[Duals], price: float = 0.0) -> Worth:
        return self._total(
            self.blocks.map(_worth, self.margins, duals, policy, sizes=self.sizes, price=price)
        )

    def best(self, weight: float, rebate_weight: float, duals: Shards[Duals]) -> Worth:
        """The worth of the policy that maximises `weight * gain + rebate_weight * full_rebate + payment`."""
        weights = (weight, rebate_weight, -self.side)
        parts = self.blocks.map(
            _best, self.margins, duals, weights=weights, sizes=self.sizes, price=self.rebate_price
        )
        return self._total(parts)

    def _total(self, parts: Shards[Worth]) -> Worth:
        gain, rebate, paid, gain_size, paid_size = (math.fsum(column) for column in zip(*parts, strict=True))
        # The baseline counts even where it cancels, since rounding may hide a list that is better than it.
        gain_size += abs(self.offset) + math.fsum(size for _, size in self._baseline)
        return Worth(gain + self.offset, rebate, -self.side * paid, gain_size, paid_size)


def rebates(block: Block, sizes: Floats, price: float) -> Floats:
    """What a discount of 1 moves to the provider per unit of each probability. Empty at a price of zero."""
    if not price:
        return _NOTHING
    return _rebates(block.offsets, block.rates, block.items, block.baseline, sizes, price)


@kernel
def _rebates(
    offsets: Indices, rates: Floats, items: Indices, baseline: Flags, sizes: Floats, price: float
) -> Floats:
    result = np.empty(len(items))
    for user in range(len(rates)):
        for at in range(np.uint32(offsets[user]), np.uint32(offsets[user + 1])):
            result[at] = rates[user] * (price * sizes[np.uint32(items[at])]) * (not baseline[at])
    return result


def _meets_floors(block: Block, margins: Margins, policy: Allocation) -> bool:
    relevance, floors = floor_arrays(margins)
    if not len(floors):
        return True
    reached = np.bincount(
        block.rows(policy.positions), relevance[policy.positions] * policy.probabilities, block.users
    )
    largest = np.maximum.reduceat(np.abs(relevance), block.offsets[:-1])
    return bool(np.all(reached >= floors - FLOOR_TOLERANCE * block.slots * largest))


def _baseline_sums(block: Block, margins: Margins) -> tuple[float, float]:
    values = margins.values[block.baseline]
    return float(values.sum()), float(np.abs(values).sum())


def _worth(
    block: Block, margins: Margins, duals: Duals, policy: Allocation, *, sizes: Floats, price: float
) -> Worth:
    return _tally(block, margins, duals, policy.positions, policy.probabilities, rebates(block, sizes, price))


def _best(
    block: Block,
    margins: Margins,
    duals: Duals,
    *,
    weights: tuple[float, float, float],
    sizes: Floats,
    price: float,
) -> Worth:
    money = rebates(block, sizes, price)
    positions, shares = _best_lists(
        block.offsets,
        block.slots,
        weights,
        margins.values,
        money,
        duals.positions,
        duals.values,
        *floor_arrays(margins),
    )
    return _tally(block, margins, duals, positions, shares, money)


def _tally(
    block: Block, margins: Margins, duals: Duals, positions: Indices, shares: Floats, money: Floats
) -> Worth:
    gains, payments = _changes(
        margins.values,
        block.baseline,
        np.flatnonzero(block.baseline),
        positions,
        shares,
        duals.positions,
        duals.values,
    )
    # NumPy adds pairwise, so the rounding grows only with the logarithm of the count.
    return Worth(
        gain=float(gains.sum()),
        full_rebate=float((money[positions] * shares).sum()) if len(money) else 0.0,
        payment=float(payments.sum()),
        gain_size=float(np.abs(gains).sum()),
        payment_size=float(np.abs(duals.values).sum()),
    )


@kernel
def _changes(
    values: Floats,
    baseline: Flags,
    old: NDArray[np.intp],
    positions: Indices,
    shares: Floats,
    dual_positions: Indices,
    duals: Floats,
) -> tuple[Floats, Floats]:
    """The terms of `values . (y - baseline)` and of `duals . (y - baseline)`. `old` lists the baseline."""
    change = np.empty(len(values))  # Only the entries that are read are ever written.
    for at in dual_positions:
        change[at] = 0.0
    for at in old:
        change[at] = -1.0
    gains, count = np.empty(len(positions) + len(old)), 0
    for place, at in enumerate(positions):
        change[at] = shares[place] - baseline[at]
        gains[count] = values[at] * change[at]
        count += not baseline[at]
    for at in old:
        gains[count] = values[at] * change[at]
        count += 1
    payments = np.empty(len(duals))
    for place, at in enumerate(dual_positions):
        payments[place] = duals[place] * change[at]
    return gains[:count], payments


@kernel
def _best_lists(
    offsets: Indices,
    slots: Indices,
    weights: tuple[float, float, float],
    values: Floats,
    money: Floats,
    dual_positions: Indices,
    duals: Floats,
    relevance: Floats,
    floors: Floats,
) -> tuple[Indices, Floats]:
    """Each user's best list for `weight * values + rebate_weight * money + dual_weight * duals`."""
    weight, rebate_weight, dual_weight = weights
    scores = np.empty(len(values))
    for at in range(len(values)):
        scores[at] = weight * values[at]
    for at in range(len(money)):
        scores[at] += rebate_weight * money[at]
    for place in range(len(duals)):
        scores[np.uint32(dual_positions[place])] += dual_weight * duals[place]
    return best_rows(scores, offsets, slots, relevance, floors)
