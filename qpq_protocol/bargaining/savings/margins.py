"""Both parties' margins under a share of the saving, and what a policy is worth before the rebate.

rebate on a candidate = share * rate * size * (reference - cost)
provider's margin     = rate * (revenue - price * size) + that rebate
CDN's margin          = rate * (price - cost) * size - that rebate
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from qpq_protocol._util.arrays import Floats, Indices
from qpq_protocol.compute.compiled import kernel
from qpq_protocol.compute.workers import Shards
from qpq_protocol.market.model import Allocation, Block, Margins
from qpq_protocol.market.network import Network
from qpq_protocol.market.provider_block import ProviderBlock
from qpq_protocol.market.savings.posting import Posting
from qpq_protocol.market.savings.rule import Reference, rebate, saving_and_margin

_T = TypeVar("_T")


class Prices(NamedTuple):
    """The posted costs and references, the sizes and the price: all that a worker needs to compute margins."""

    network: Network
    reference: Reference
    sizes: Floats
    price: float

    @staticmethod
    def of(posting: Posting, price: float) -> "Prices":
        return Prices(posting.network, posting.reference, posting.catalogue.sizes, float(price))


@dataclass(frozen=True, eq=False, repr=False)
class SharedMargins:
    """The blocks with both parties' margins at one share, which are computed each time that they are needed.

    With a `share` of None, each party has half of the joint margin. The fair policy is then the one with the
    largest sum of the gains, which no share changes.
    """

    blocks: Shards[Block]
    private: Shards[ProviderBlock]
    prices: Prices
    share: float | None

    def map(self, function: Callable[..., _T], /, **constants: Any) -> Shards[_T]:
        return self.private.map(_priced, task=(function, constants), prices=self.prices, share=self.share)


def _priced(
    block: ProviderBlock,
    *,
    task: tuple[Callable[..., _T], dict[str, Any]],
    prices: Prices,
    share: float | None,
) -> _T:
    (function, constants), public, (references, gigabytes_per_play) = task, block.public, prices.reference
    shares = np.where(gigabytes_per_play[public.zones] > 0, share or 0.0, 0.0)
    cdn, by_user = prices.network.costs_of(public), (public.rates, references[public.zones], shares)
    cp = _margins(public.offsets, by_user, public.items, block.revenue, cdn, prices.sizes, prices.price)
    if share is None:
        cp = cdn = (cp + cdn) / 2
    floors = (None, None) if block.floors is None else (block.relevance, block.floors)
    return function(public, Margins(cp, *floors), Margins(cdn), **constants)


@kernel
def _margins(
    offsets: Indices,
    by_user: tuple[Floats, Floats, Floats],
    items: Indices,
    revenue: Floats,
    costs: Floats,
    sizes: Floats,
    price: float,
) -> Floats:
    """Return the provider's margins, and replace each of the `costs` by the CDN's."""
    (rates, references, shares), own = by_user, np.empty(len(items))
    for user in range(len(rates)):
        rate, reference, share = rates[user], references[user], shares[user]
        for at in range(np.uint32(offsets[user]), np.uint32(offsets[user + 1])):
            size, fee = sizes[np.uint32(items[at])], price - share * (reference - costs[at])
            own[at] = rate * (revenue[at] - fee * size)
            costs[at] = rate * (fee - costs[at]) * size
    return own


class SharedWorth(NamedTuple):
    """What a policy changes, in money, before any rebate."""

    cp: float = 0.0
    cdn: float = 0.0
    saving: float = 0.0
    volume_margin: float = 0.0
    swapped_in_saving: float = 0.0
    """The part of the saving that comes from plays outside the baseline."""
    changed_users: float = 0.0
    """How many users with any requests get another list."""
    cp_utility: float = 0.0
    """The provider's profit without a deal."""
    baseline_gigabytes: float = 0.0
    policy_gigabytes: float = 0.0
    users: float = 0.0
    cp_squares: float = 0.0
    """This and the next two are sums over the users, of the squares and the product of `cp` and `saving`."""
    cross_products: float = 0.0
    saving_squares: float = 0.0

    @staticmethod
    def of(private: Shards[ProviderBlock], policy: Shards[Allocation], prices: Prices) -> "SharedWorth":
        return SharedWorth(*map(math.fsum, zip(*private.map(_worth, policy, prices=prices), strict=True)))

    def rebate(self, share: float) -> float:
        return rebate(share, self.saving, self.volume_margin)

    def errors(self, share: float) -> tuple[float, float]:
        """The standard errors of the provider's gain and of the saving, if the users are a random sample.

        Each row's weight must be the inverse of its chance to be drawn, times its requests. The formula is that for
        drawing with replacement, which overstates the error of a stratified sample, or of a large part of all users.
        """
        share, count = share * bool(self.rebate(share)), max(self.users, 2)
        gain_squares = self.cp_squares + 2 * share * self.cross_products + share**2 * self.saving_squares
        gain, saving = (
            math.sqrt(max(count * squares - total**2, 0.0) / (count - 1))
            for squares, total in (
                (gain_squares, self.cp + share * self.saving),
                (self.saving_squares, self.saving),
            )
        )
        return gain, saving

    def gains(self, share: float) -> tuple[float, float]:
        """The provider's gain and the CDN's, after the rebate that a settlement would pay."""
        return self.cp + self.rebate(share), self.cdn - self.rebate(share)


def _worth(block: ProviderBlock, policy: Allocation, *, prices: Prices) -> SharedWorth:
    public, price = block.public, prices.price
    usual, dropped = np.flatnonzero(public.baseline), public.baseline.copy()
    dropped[policy.positions] = False
    more = policy.probabilities - public.baseline[policy.positions]
    at = np.append(policy.positions[more != 0], np.flatnonzero(dropped)).astype(np.int32)
    change = np.append(more[more != 0], np.full(np.count_nonzero(dropped), -1.0))
    users, items = public.rows(at), public.items[at]
    zones, plays = public.zones[users], public.rates[users] * change
    gigabytes, costs = plays * prices.sizes[items], prices.network.costs(zones, items)
    reference = Reference(*(by_zone[zones] for by_zone in prices.reference))
    # A deal moves plays within a user's list, so a zone's plays cancel, and only rounding would come of them.
    parts = saving_and_margin(price, reference, gigabytes, costs, np.zeros(len(at)))
    saving, volume_margin = (part * (reference.gigabytes_per_play > 0) for part in parts)
    usual_plays = np.repeat(public.rates, public.slots)
    before = float((usual_plays * prices.sizes[public.items[usual]]).sum())
    own, saved = (
        np.bincount(users, part) for part in (plays * block.revenue[at] - price * gigabytes, saving)
    )
    return SharedWorth(
        cp=float(own.sum()),
        cdn=float(((price - costs) * gigabytes).sum()),
        saving=float(saving.sum()),
        volume_margin=float(volume_margin.sum()),
        swapped_in_saving=float(saving[plays > 0].sum()),
        changed_users=int(np.count_nonzero(np.bincount(users[plays != 0]))),
        cp_utility=float((usual_plays * block.revenue[usual]).sum()) - price * before,
        baseline_gigabytes=before,
        policy_gigabytes=before + float(gigabytes.sum()),
        users=public.users,
        cp_squares=float((own * own).sum()),
        cross_products=float((own * saved).sum()),
        saving_squares=float((saved * saved).sum()),
    )
