"""What noise does to a deal at today's prices, and how exposed subscribers are. Nothing here is timed."""

import math
import statistics
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, new_stage
from qpq_protocol import Cdn, ContentProvider, Protection, Terms, leakage, solve
from qpq_protocol.bargaining.joint import JointMarket
from qpq_protocol.compute.workers import Threads
from qpq_protocol.experiments.scenarios import movielens
from qpq_protocol.preflight.noise import stake
from tests.peers import TERMS
from tests.realistic import realistic_market

_SEEDS = range(1000, 1036)
_WORKERS = Threads(1)


class _Truth:
    """A market with a deal, and the true worth of whatever is agreed on other numbers."""

    def __init__(self, provider: ContentProvider, cdn: Cdn, terms: Terms) -> None:
        self.parties, self.terms = (provider, cdn), terms
        self._problems = JointMarket.of(provider, cdn, terms, _WORKERS).problems()
        self.fair = solve(provider, cdn, terms).money

    def gains_if_shown(self, side: int, shown: ContentProvider | Cdn) -> list[float]:
        """Zeros if a party would decline."""
        parties = [shown if index == side else party for index, party in enumerate(self.parties)]
        policy = JointMarket.of(*parties, self.terms, _WORKERS).solve()[0].policy
        gains = [problem.gain(policy, self.terms.discount) for problem in self._problems]
        return gains if min(gains) > 0 else [0.0, 0.0]


def measure(scratch: Path, ratings: Path) -> Iterator[Row]:
    markets = [truth for seed in _SEEDS if min((truth := _Truth(*realistic_market(seed))).fair) > 0]
    yield from _tariffs(scratch, markets)
    for side, name in enumerate(("the provider's", "the CDN's")):
        for share in (0.02, 0.05, 0.2):
            kept = []
            for seed, truth in enumerate(markets):
                scale = share * stake(truth.parties[side], truth.terms, _WORKERS)
                noisy = Protection(scale, 1, key=bytes([seed]) * 32).noisy_copy(truth.parties[side])
                kept.append(math.prod(truth.gains_if_shown(side, noisy)) / math.prod(truth.fair))
            yield Row(f"Noise of {share:.0%} of {name} stake", _product_kept(kept))
    yield _caching(scratch)
    provider = movielens(ratings, users=600, candidates=50).provider()
    exposed = leakage(provider, terms=TERMS, method="ccr").subscribers
    shares = ", ".join(
        f"{share:.0%} by {known}"
        for known, share in zip(exposed.known_favourites, exposed.singled_out, strict=True)
    )
    yield Row(
        "Rows singled out by known favourites: MovieLens, 600 users, lists of 50", f"DCR and CCR: {shares}"
    )


def _tariffs(scratch: Path, markets: list[_Truth]) -> Iterator[Row]:
    """Between real peers, since the threshold and the remainder matter here."""
    for share in (0, 0.02, 0.05):
        kept, errors = [], []
        for seed, truth in enumerate(markets):
            noise = Protection(share * truth.terms.price, 1, key=bytes([seed]) * 32) if share else None
            own = {"protection": noise, "exact_costs": not share}
            cp, cdn = new_stage(scratch).negotiate(truth.parties, truth.terms, method="tariff", cdn=own)
            gains = truth.gains_if_shown(1, noise.noisy_copy(truth.parties[1])) if noise else truth.fair
            kept.append(cp.agreed * math.prod(gains) / math.prod(truth.fair))
            errors.append(np.abs(np.divide((cp.money.cp, cdn.money.cdn), truth.fair) - 1).max())
        if share:
            yield Row(f"Tariff with noise of {share:.0%} of the price", _product_kept(kept))
        else:
            yield Row(
                f"Tariff with exact costs ({len(markets)} markets)", f"within {max(errors):.1e} of `solve`"
            )


def _caching(scratch: Path) -> Row:
    """The caches already hold what is best without a deal, so peers and `solve` bargain from the same point."""
    kept = []
    for seed in _SEEDS[:20]:
        provider, cdn, terms = realistic_market(seed, users=300, items=200, tuned=True)
        terms = replace(terms, caching=True)
        if (central := solve(provider, cdn, terms)).agreed:
            own, other = new_stage(scratch).negotiate((provider, cdn), terms)
            kept.append(own.money.cp * other.money.cdn / math.prod(central.money))
    return Row(f"Caching between peers, from a tuned placement ({len(kept)} markets)", _product_kept(kept))


def _product_kept(kept: list[float]) -> str:
    lost = f"; {kept.count(0)} of {len(kept)} deals lost" if 0 in kept else ""
    return (
        f"keeps a median of {statistics.median(kept):.1%} of the product, and {min(kept):.1%} at worst{lost}"
    )
