"""Both parties' tables in one place, as the central solver and experiments have them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from qpq_protocol.bargaining.caching.placement import Caches, Contents, network_margins, require_capacities
from qpq_protocol.bargaining.caching.search import Goal, NashProduct, solve_caching
from qpq_protocol.bargaining.central.priced import ComputedMargins
from qpq_protocol.bargaining.central.search import Solution, solve_priced
from qpq_protocol.bargaining.problem import Problem
from qpq_protocol.bargaining.savings.search import SharedAnswer, answer_posting
from qpq_protocol.compute.workers import Shards, Workers
from qpq_protocol.errors import InputError
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.deliveries import Deliveries
from qpq_protocol.market.model import Block, Margins, Role
from qpq_protocol.market.network import Network
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.provider_block import ProviderBlock
from qpq_protocol.market.savings.metering import Metered
from qpq_protocol.market.savings.posting import Posting, meter
from qpq_protocol.market.terms import Terms
from qpq_protocol.market.trimming import baseline_only


@dataclass(frozen=True, eq=False, repr=False)
class JointMarket:
    """Both parties' tables on the same workers, with their margins on one set of terms."""

    provider: ContentProvider
    terms: Terms
    network: Network
    priced: ComputedMargins
    caches: Caches | None
    workers: Workers
    metered: Metered | None = None
    """Under a savings share, the CDN's deliveries without a deal."""

    @staticmethod
    def of(
        provider: ContentProvider,
        cdn: Cdn,
        terms: Terms,
        workers: Workers,
        observed: Deliveries | None = None,
    ) -> "JointMarket":
        catalogue = provider.catalogue
        assert (terms.savings_share is None) == (observed is None)
        network, blocks = cdn.network(catalogue), workers.hold([block.public for block in provider.blocks])
        caches = None
        if terms.caching:
            require_capacities(cdn)
            caches = Caches(blocks, network, catalogue, provider.direct, cdn.placement)
        priced = ComputedMargins(blocks, workers.hold(provider.blocks), network, catalogue.sizes, terms)
        metered = meter(cdn, catalogue, observed) if observed else None
        return JointMarket(provider, terms, network, priced, caches, workers, metered)

    @cached_property
    def posting(self) -> Posting:
        assert self.metered
        return Posting.of(self.metered)

    @cached_property
    def shared(self) -> SharedAnswer:
        """The bargain under a savings share."""
        return answer_posting(self.provider, self.posting, self.terms, self.workers)

    @property
    def blocks(self) -> Shards[Block]:
        return self.priced.blocks

    @cached_property
    def cp(self) -> Shards[Margins]:
        terms = self.terms
        return self.priced.private.map(
            ProviderBlock.margins,
            sizes=self.priced.sizes,
            price=terms.price,
            discount=terms.reference_discount,
        )

    @cached_property
    def cdn(self) -> Shards[Margins]:
        return network_margins(self.blocks, self.network, self.priced.sizes, self.terms)

    def baseline_utilities(self) -> tuple[float, float]:
        """The two profits without a deal.

        With caching, the CDN's includes the requests made outside recommendations, as in the paper. Under a savings
        share it is that of all the metered traffic, as in a negotiation.
        """
        if self.metered:
            return self.shared.worth.cp_utility, self.metered.profit(self.terms.price)
        baselines = replace(self.priced, private=self.priced.private.view(baseline_only))
        cp, cdn = map(math.fsum, zip(*baselines.map(_totals), strict=True))
        return cp, cdn + (self.caches.direct_utility(self.terms.price) if self.caches else 0.0)

    def problems(self) -> tuple[Problem, Problem]:
        """The provider's problem and the CDN's, on today's placement."""
        catalogue = self.provider.catalogue
        cp, cdn = (
            Problem(role, self.terms, self.blocks, margins, catalogue.sizes, catalogue=catalogue)
            for role, margins in ((Role.CP, self.cp), (Role.CDN, self.cdn))
        )
        return cp, cdn

    def network_with(self, contents: Contents) -> Network:
        return self.caches.network_with(contents) if self.caches and contents else self.network

    def solve(self, goal: Goal | None = None) -> tuple[Solution, Contents]:
        """The best policy for a goal, by default the Nash product, and with caching the placement for it."""
        if self.metered:  # The share takes the discount's place.
            answer, (low, high) = self.shared, self.terms.savings_percents
            share, (cp, cdn) = answer.share if answer.agreed or low == high else None, answer.gains
            return replace(answer.solution, discount=share, cp_gain=cp, cdn_gain=cdn), ()
        if not (goal or self.caches):
            return solve_priced(self.priced, self.priced.sizes, self.terms), ()
        goal = goal or NashProduct(self.blocks, self.cp, self.provider.catalogue.sizes, self.terms)
        if self.caches:
            return solve_caching(self.caches, self.cp, self.terms, goal)
        return goal.solve(self.cdn, 0.0), ()


def deliveries_for(terms: Terms, observed: Any) -> Deliveries | None:
    """The table that a savings share needs, and that a discount has no use for.

    Raises:
        InputError: It is missing, unwanted or malformed, or the terms cannot work with a share.
    """
    if terms.savings_share is None:
        if observed is not None:
            raise InputError("observed traffic is of use here only with a savings share")
        return None
    if terms.caching:
        raise InputError("a savings share cannot be combined with caching")
    if observed is None:
        raise InputError(
            "a savings share needs --observed (observed=): the zone, item, cache and gigabytes of all that the CDN "
            "delivered in a window without a deal, which give the reference for the saving"
        )
    (deliveries := Deliveries.load(observed)).require_caches()
    return deliveries


def _totals(_: Block, cp: Margins, cdn: Margins) -> tuple[float, float]:
    return float(cp.values.sum()), float(cdn.values.sum())
