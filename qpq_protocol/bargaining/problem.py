"""One party's private problem: what it gains from a policy, and the most that it could gain."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Flags, Floats, Indices
from qpq_protocol.bargaining.arguments import Score, Sparse, Weights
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
"""The least gain that counts as one. A smaller gain has no finite weight."""


class Worth(NamedTuple):
    """What a policy is worth to a party, each sum taken over the policy less the baseline."""

    gain: float
    """The money gained, at the reference discount."""
    full_rebate: float
    """The money that a discount of 1 would move. Zero where it was not asked for."""
    payment: float
    """The duals times the policy, as the party receives them."""
    gain_size: float
    """The sum of the absolute terms of `gain`, which bounds its rounding."""
    payment_size: float


class Problem:
    """One party's private side of the bargain, as a `Peer` hands it to its `solver`. It raises no error of its own.

    At the middle of the discount range, a policy `y` gains the party `margins . (y - baseline) + offset`.

    Attributes:
        role: "cp" or "cdn".
        terms: The agreed terms.
        blocks: Runs of users. User `u` has `slots[u]`, `rates[u]` and `zones[u]`, and owns the positions
            `offsets[u]` up to `offsets[u + 1]` of `items` and `baseline`.
        margins: For each block, `values`: this party's money per unit of each probability, at the middle of the
            discount range. A provider's also have its `relevance` and `floors`, if any.
        sizes: Each item's size in GB.
        offset: Money that is added to the gain, whatever the policy.
        catalogue: The `items`, `sizes` and `zones` that blocks refer to by index. A `Peer` always gives it.
        side: 1 for the provider, which receives the rebate and pays the duals, and -1 for the CDN.
        power: The exponent of this party's gain in the Nash product. The two add up to 2.
        half_range: Half the width of the discount range, or 0 for a fixed discount.
        rebate_price: The price per GB if there is a range, and otherwise 0, which spares computing rebates.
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
        self.power = terms.powers[role is Role.CDN]
        low, high = terms.discount_range
        self.half_range = (high - low) / 2
        self.rebate_price = terms.price if self.half_range else 0.0
        self._no_duals = blocks.map(no_duals)

    @cached_property
    def baseline_utility(self) -> float:
        """This party's profit from recommended requests without a deal."""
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
        """The money gained over the baseline from an offer's `policy`, at a `discount` such as 0.3."""
        extra = discount - self.terms.reference_discount
        worth = self.worth(policy, self._no_duals, self.terms.price if extra else 0.0)
        return worth.gain + self.side * extra * worth.full_rebate

    def meets_floors(self, policy: Shards[Allocation]) -> bool:
        """Whether each user's mean relevance reaches its floor, to FLOOR_TOLERANCE of its highest one."""
        return all(self.blocks.map(_meets_floors, self.margins, policy))

    def worth(self, policy: Shards[Allocation], duals: Shards[Duals], price: float = 0.0) -> Worth:
        """What the policy gains and is paid at these duals. Its `full_rebate` is at `price` per GB."""
        return self._total(
            self.blocks.map(_worth, self.margins, duals, policy, sizes=self.sizes, price=price)
        )

    def best(self, weight: float, rebate_weight: float, duals: Shards[Duals]) -> Worth:
        """The worth of the policy that maximises `weight * gain + rebate_weight * full_rebate + payment`."""
        weights = Weights(gain=weight, rebate=rebate_weight, dual=-self.side)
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


def score_of(
    block: Block, margins: Margins, duals: Duals, weights: Weights, sizes: Floats, price: float
) -> Score:
    """A block's score as the kernels take it, with its `rebates` at that price."""
    return (
        (weights.gain, margins.values),
        (weights.rebate, rebates(block, sizes, price)),
        (weights.dual, (duals.positions, duals.values)),
    )


@kernel
def _rebates(
    offsets: Indices, rates: Floats, items: Indices, baseline: Flags, sizes: Floats, price: float
) -> Floats:
    """rate * price * size outside the baseline, and zero on it."""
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
    y = (policy.positions, policy.probabilities)
    return _tally(block, margins.values, rebates(block, sizes, price), (duals.positions, duals.values), y)


def _best(
    block: Block, margins: Margins, duals: Duals, *, weights: Weights, sizes: Floats, price: float
) -> Worth:
    score = score_of(block, margins, duals, weights, sizes, price)
    y = best_rows(_dense(score), (block.offsets, block.slots), floor_arrays(margins))
    (_, values), (_, full_rebates), (_, sparse_duals) = score
    return _tally(block, values, full_rebates, sparse_duals, y)


def _tally(block: Block, margins: Floats, rebates: Floats, duals: Sparse, y: Sparse) -> Worth:
    """The worth of `y`, whose positions may be in any order."""
    (positions, shares), (_, dual_values) = y, duals
    gains, payments = _terms(margins, duals, y, block.baseline, np.flatnonzero(block.baseline))
    # NumPy adds pairwise, so the rounding grows only with the logarithm of the count.
    return Worth(
        gain=float(gains.sum()),
        full_rebate=float((rebates[positions] * shares).sum()) if len(rebates) else 0.0,
        payment=float(payments.sum()),
        gain_size=float(np.abs(gains).sum()),
        payment_size=float(np.abs(dual_values).sum()),
    )


@kernel
def _terms(
    margins: Floats, duals: Sparse, y: Sparse, baseline: Flags, baseline_positions: NDArray[np.intp]
) -> tuple[Floats, Floats]:
    """The terms of `margins . change` and of `duals . change`, where `change = y - baseline`."""
    (dual_positions, dual_values), (positions, shares) = duals, y
    change = np.empty(len(margins))  # Only the entries that are read are ever written.
    for at in dual_positions:
        change[at] = 0.0
    for at in baseline_positions:
        change[at] = -1.0
    gains, count = np.empty(len(positions) + len(baseline_positions)), 0
    for place, at in enumerate(positions):
        change[at] = shares[place] - baseline[at]
        gains[count] = margins[at] * change[at]
        count += not baseline[at]
    for at in baseline_positions:
        gains[count] = margins[at] * change[at]
        count += 1
    payments = np.empty(len(dual_values))
    for place, at in enumerate(dual_positions):
        payments[place] = dual_values[place] * change[at]
    return gains[:count], payments


@kernel
def _dense(score: Score) -> Floats:
    """The score of every candidate."""
    (weight, margins), (rebate_weight, rebates), (dual_weight, (dual_positions, dual_values)) = score
    scores = np.empty(len(margins))
    for at in range(len(margins)):
        scores[at] = weight * margins[at]
    for at in range(len(rebates)):
        scores[at] += rebate_weight * rebates[at]
    for place in range(len(dual_values)):
        scores[np.uint32(dual_positions[place])] += dual_weight * dual_values[place]
    return scores
