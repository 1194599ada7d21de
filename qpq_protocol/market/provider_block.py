"""A block of users, with the provider's private figures for them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qpq_protocol._util.arrays import Flags, Floats, Indices
from qpq_protocol.compute.compiled import kernel
from qpq_protocol.market.model import Block, Margins


@dataclass(frozen=True, eq=False, repr=False)
class ProviderBlock:
    """A block of users, with what only the provider knows about them."""

    public: Block
    user_ids: Sequence[str]
    revenue: Floats
    relevance: Floats | None = None
    floors: Floats | None = None
    """Each user's least total relevance, as in `Margins`."""

    def margins(self, sizes: Floats, price: float, discount: float) -> Margins:
        """rate * (revenue - fee * size), where only items outside the baseline get the discount."""
        block = self.public
        rows = block.offsets, block.rates, block.items, block.baseline
        values = _margins(*rows, self.revenue, sizes, float(price), float(price * (1 - discount)))
        if self.floors is None:
            return Margins(values)
        return Margins(values, self.relevance, self.floors)

    def part(self, start: int, stop: int) -> "ProviderBlock":
        """The users from `start` up to `stop`."""
        public, users = self.public, slice(start, stop)
        offsets = public.offsets[start : stop + 1]
        entries = slice(offsets[0], offsets[-1])
        per_user = public.zones[users], public.rates[users], public.slots[users]
        return ProviderBlock(
            Block(*per_user, offsets - offsets[0], public.items[entries], public.baseline[entries]),
            self.user_ids[users],
            self.revenue[entries],
            None if self.relevance is None else self.relevance[entries],
            None if self.floors is None else self.floors[users],
        )

    def baseline_is_top(self) -> bool:
        """Whether no candidate earns more than an item of its user's baseline."""
        public = self.public
        least = np.minimum.reduceat(self.revenue[public.baseline], np.cumsum(public.slots) - public.slots)
        return not np.any((self.revenue > public.spread(least)) & ~public.baseline)


@kernel
def _margins(
    offsets: Indices,
    rates: Floats,
    items: Indices,
    baseline: Flags,
    revenue: Floats,
    sizes: Floats,
    full_fee: float,
    reduced_fee: float,
) -> Floats:
    """rate * (revenue - fee * size). Unsigned indices spare the test for a negative one."""
    values = np.empty(len(items))
    for user in range(len(rates)):
        rate = rates[user]
        for at in range(np.uint32(offsets[user]), np.uint32(offsets[user + 1])):
            fee = full_fee if baseline[at] else reduced_fee
            values[at] = rate * (revenue[at] - fee * sizes[np.uint32(items[at])])
    return values
