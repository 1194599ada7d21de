"""The bargain beside the schemes that the paper compares it with, none of which has a discount."""

import math
from dataclasses import dataclass, replace

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol.bargaining.central.search import Solution
from qpq_protocol.bargaining.corners import best_policy
from qpq_protocol.bargaining.joint import JointMarket
from qpq_protocol.compute.workers import Shards, Threads
from qpq_protocol.errors import InputError
from qpq_protocol.experiments.measures import Measures, measure
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.model import Allocation, Block, Margins
from qpq_protocol.market.network import Network
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.terms import Terms

_TIE_BREAK = 1e-6


def compare(provider: ContentProvider, cdn: Cdn, terms: Terms) -> dict[str, Measures]:
    """Set the bargain beside the baseline, and beside two schemes without a discount.

    `cache_friendly` seeks the most cache hits on today's placement, and then the provider's best profit.
    `aggregate_profit` maximises the sum of the two profits, with `terms.caching` also over placements.
    Both keep the relevance floors, and either may leave a party worse off.

    Args:
        provider: The content provider's data.
        cdn: The CDN's data.
        terms: The terms of the bargain. The other schemes use the same price.

    Returns:
        The measures of `baseline`, `cache_friendly`, `aggregate_profit` and `bargain`, by those names.

    Raises:
        InputError: The two sides' tables do not fit together, or do not suit the terms.
    """
    if terms.savings_share:
        raise InputError(
            "compare sets the paper's discount beside its other schemes: for a savings share, use sweep"
        )
    with Threads() as workers:
        market = JointMarket.of(provider, cdn, terms, workers)
        plain = JointMarket.of(provider, cdn, replace(terms, discount=0.0), workers)
        baseline = plain.blocks.map(Block.baseline_policy)
        friendly = plain.blocks.map(_most_hits, plain.cp, network=plain.network)
        return {
            "baseline": measure(plain, _imposed(plain, baseline, plain.cdn)),
            "cache_friendly": measure(plain, _imposed(plain, friendly, plain.cdn)),
            "aggregate_profit": measure(plain, *plain.solve(_AggregateProfit(plain))),
            "bargain": measure(market, *market.solve()),
        }


@dataclass(frozen=True)
class _AggregateProfit:
    """The goal of the largest sum of the two profits, for the search over placements."""

    market: JointMarket

    def solve(self, cdn: Shards[Margins], offset: float) -> Solution:
        return _imposed(self.market, self.market.blocks.map(_most_profit, self.market.cp, cdn), cdn, offset)

    def merit(self, solution: Solution) -> float:
        return solution.cp_gain + solution.cdn_gain

    def mix(self, solution: Solution) -> float:
        return 0.5


def _imposed(
    market: JointMarket, policy: Shards[Allocation], cdn: Shards[Margins], offset: float = 0.0
) -> Solution:
    """A policy that holds whether or not both sides gain from it."""
    cp_gain, cdn_gain = (math.fsum(market.blocks.map(_gain, side, policy)) for side in (market.cp, cdn))
    return Solution(policy, 0.0, cp_gain, cdn_gain + offset, "converged", 1)


def _gain(block: Block, margins: Margins, policy: Allocation) -> float:
    change: Floats = -block.baseline.astype(float)
    change[policy.positions] += policy.probabilities
    return float((margins.values * change).sum())


def _most_profit(block: Block, cp: Margins, cdn: Margins) -> Allocation:
    return best_policy(block, replace(cp, values=cp.values + cdn.values))


def _most_hits(block: Block, cp: Margins, *, network: Network) -> Allocation:
    hits = network.hits(np.repeat(block.zones, np.diff(block.offsets)), block.items)
    largest = np.maximum.reduceat(np.abs(cp.values), block.offsets[:-1])
    profits = cp.values / block.spread(np.where(largest > 0, largest, 1))
    return best_policy(block, replace(cp, values=hits + _TIE_BREAK * profits))
