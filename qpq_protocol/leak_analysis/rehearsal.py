"""A negotiation in one process, against a counterparty that is made up to suit the party's own tables."""

from dataclasses import dataclass

import numpy as np

from qpq_protocol.bargaining.distributed.consensus import Consensus, Offer
from qpq_protocol.bargaining.distributed.local import LocalSolver
from qpq_protocol.bargaining.distributed.pace import Arithmetic
from qpq_protocol.bargaining.distributed.simulation import bargain
from qpq_protocol.bargaining.party_model import PartyModel
from qpq_protocol.compute.workers import Workers
from qpq_protocol.leak_analysis.view import ObservedDeal, PublicMarket, View, joined
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.model import Role
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.schema import ORIGIN
from qpq_protocol.market.terms import Terms
from qpq_protocol.outcome import share
from qpq_protocol.protocol.choices import Disclosure

_CACHES, _CACHED_SHARE = 8, 0.15
_USERS, _MOST_USERS, _LIST, _SLOTS = 100, 2000, 50, 5


def rehearse(
    role: Role, provider: ContentProvider, cdn: Cdn, terms: Terms, disclose: Disclosure, workers: Workers
) -> View:
    """What the counterparty of `role` would see, if the two negotiated on these very numbers."""
    catalogue, blocks = provider.catalogue, workers.hold([block.public for block in provider.blocks])
    direct = provider.direct if terms.caching else None
    cp_side, cdn_side = (
        PartyModel(party, terms, catalogue, direct, blocks, workers) for party in (provider, cdn)
    )
    view = View(role, terms, PublicMarket.of(catalogue, blocks))
    consensus = Consensus(blocks, catalogue.sizes, terms, arithmetic=Arithmetic.ANCHORED)
    if role is Role.CP:
        own, watched = cp_side, _Watched(cp_side.solver, view)
        result = bargain(watched, cdn_side.solver, consensus, terms)
        if not result.rounds and watched.can_gain():  # The provider speaks before the CDN can withdraw.
            watched.propose(consensus)
    else:
        own = cdn_side
        result = bargain(cp_side.solver, _Watched(cdn_side.solver, view), consensus, terms)
    if offer := result.offer:
        round_, discount = result.history[-1][1].best_round, consensus.discount(offer)
        gain = own.gain(offer.policy, discount, own.placement(round_))
        absolute = gain if disclose == "absolute" else None
        relative = share(gain, own.baseline_utility) if disclose == "relative" else None
        view.deal = ObservedDeal(round_, joined(list(blocks), offer.policy), discount, absolute, relative)
    return view


@dataclass(frozen=True)
class _Watched:
    """A solver whose every proposal is also recorded in the counterparty's view."""

    solver: LocalSolver
    view: View

    def can_gain(self) -> bool:
        return self.solver.can_gain()

    def propose(self, consensus: Consensus) -> Offer:
        offer = self.solver.propose(consensus)
        self.view.record(consensus, offer)
        return offer


def _typical_discount(terms: Terms) -> float:
    """The discount that sets the scale of the made-up savings and revenues. A savings share has none, and gets 0.3."""
    return 0.3 if terms.savings_share else terms.reference_discount


def made_up_cdn(provider: ContentProvider, terms: Terms, random: np.random.Generator) -> Cdn:
    """Make up a CDN. Each zone reaches two caches of often listed items, and a hit saves more than the discount."""
    catalogue = provider.catalogue
    listed = sum(
        np.bincount(block.public.items, 1.0 + block.public.baseline, len(catalogue.items))
        for block in provider.blocks
    )
    count = max(round(_CACHED_SHARE * np.count_nonzero(listed)), 1)
    held = [
        np.argsort(-listed * random.lognormal(0, 1, len(catalogue.items)))[:count] for _ in range(_CACHES)
    ]
    names, zones = [f"cache-{index}" for index in range(_CACHES)], len(catalogue.zones)
    reached = random.random((zones, _CACHES)).argsort(axis=1)[:, :2]
    origin = terms.price * (_typical_discount(terms) + 0.2)
    costs = np.c_[terms.price * random.uniform(0.005, 0.18, reached.shape), np.full(zones, origin)]
    return Cdn.from_tables(
        {
            "zone": [zone for zone in catalogue.zones for _ in range(3)],
            "cache": [name for row in reached for name in (names[row[0]], names[row[1]], ORIGIN)],
            "cost": costs.ravel(),
        },
        {
            "cache": [name for name in names for _ in range(count)],
            "item": [catalogue.items[item] for items in held for item in items],
        },
        {"cache": names, "capacity": [catalogue.sizes[items].sum() for items in held]},
    )


def made_up_provider(cdn: Cdn, terms: Terms, random: np.random.Generator) -> ContentProvider:
    """Make up a provider with users in each of the CDN's zones, who list its items and twice as many others."""
    zones, own = sorted(set(cdn.links.zones)), cdn.placement.items
    items = list(dict.fromkeys([*own, *(f"uncached-{index}" for index in range(max(2 * len(own), _LIST)))]))
    users = min(max(len(zones), _USERS), _MOST_USERS)
    lists = np.concatenate([random.choice(len(items), _LIST, replace=False) for _ in range(users)])
    ids = [f"user-{user}" for user in range(users)]
    return ContentProvider.from_tables(
        {
            "user": [user for user in ids for _ in range(_LIST)],
            "item": [items[item] for item in lists],
            "revenue": terms.price * (2 + _typical_discount(terms) * random.random(len(lists))),
        },
        {
            "user": ids,
            "zone": [zones[user % len(zones)] for user in range(users)],
            "follow_rate": random.uniform(0.6, 1, users),
            "slots": [_SLOTS] * users,
        },
    )
