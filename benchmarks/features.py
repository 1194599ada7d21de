"""What floors, a discount range and caching cost, beside the plain central solve."""

import time
from dataclasses import replace

import numpy as np

from qpq_protocol.bargaining.corners import best_policy
from qpq_protocol.central_solve import solve
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.model import Margins
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.provider_block import ProviderBlock
from qpq_protocol.market.terms import Terms


def measure_features(provider: ContentProvider, cdn: Cdn) -> dict[str, float]:
    """The best of several runs of `solve` from tables in memory. Floors are 99% of each user's best relevance."""
    terms = Terms(0.11, 0.3)
    floored = replace(provider, blocks=[_with_floors(block, 0.99) for block in provider.blocks])
    plain = _seconds(provider, cdn, terms, 20)
    floors = _seconds(floored, cdn, terms, 20)
    ranged = _seconds(provider, cdn, replace(terms, discount=(0.05, 0.45)), 20)
    return {
        "plain_seconds": plain,
        "floors_seconds": floors,
        "floors_ratio": floors / plain,
        "range_seconds": ranged,
        "range_ratio": ranged / plain,
        "caching_seconds": _seconds(provider, cdn, replace(terms, caching=True), 2),
    }


def _seconds(provider: ContentProvider, cdn: Cdn, terms: Terms, runs: int) -> float:
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        outcome = solve(provider, cdn, terms)
        times.append(time.perf_counter() - start)
        if not outcome.agreed:
            raise RuntimeError(f"no deal ({outcome.reason}) ends the solve early, so its time says nothing")
    return min(times)


def _with_floors(block: ProviderBlock, share: float) -> ProviderBlock:
    assert block.relevance is not None
    best = best_policy(block.public, Margins(block.relevance)).positions
    return replace(block, floors=share * np.bincount(block.public.rows(best), block.relevance[best]))
