"""The paper's measures of a policy: gains, cache hits and the quality of recommendations."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol.bargaining.caching.placement import Contents
from qpq_protocol.bargaining.central.search import Solution
from qpq_protocol.bargaining.corners import best_policy
from qpq_protocol.bargaining.joint import JointMarket
from qpq_protocol.market.model import Allocation, Margins
from qpq_protocol.market.provider_block import ProviderBlock
from qpq_protocol.outcome import share
from qpq_protocol.tables.writer import Column, write_table

Cell = str | float | None


class Measures(NamedTuple):
    """What one policy gives the two sides and the users.

    A share is None where its base is not positive, and a quality where there are no relevances.

    Attributes:
        discount: The share of the price that is waived, or in a sweep of savings shares, that share. None
            after no deal on a range.
        no_deal: Why there is no deal, as in `Outcome.reason`, or None if there is one. Without a deal, the
            other measures are the baseline's.
        cp_gain: The provider's gain, as a share of its baseline utility.
        cdn_gain: The same for the CDN.
        total_gain: Both gains as a share of both baseline utilities.
        cp_money: The provider's gain in money.
        cdn_money: The CDN's gain in money.
        hit_rate: The share of recommended requests that a cache serves.
        quality: The relevance of recommended requests, as a share of what the most relevant lists would give.
        worst_quality: The same for the worst-served user.
        best_quality: The same for the best-served user.
    """

    discount: float | None
    no_deal: str | None
    cp_gain: float | None
    cdn_gain: float | None
    total_gain: float | None
    cp_money: float
    cdn_money: float
    hit_rate: float | None
    quality: float | None
    worst_quality: float | None
    best_quality: float | None


def measure(market: JointMarket, solution: Solution, contents: Contents = ()) -> Measures:
    """Take the measures of a solution. Without `contents`, the placement is today's."""
    network = market.network_with(contents)
    requests = hits = 0.0
    qualities = []
    for private, policy in zip(market.provider.blocks, solution.policy, strict=True):
        block = private.public
        users = block.rows(policy.positions)
        demand = block.rates[users] * policy.probabilities
        requests += float(demand.sum())
        hits += float(demand @ network.hits(block.zones[users], block.items[policy.positions]))
        qualities.append(_relevances(private, policy))
    rates, served, possible = np.concatenate(qualities, axis=1)
    by_user = (served[possible > 0] / possible[possible > 0]).tolist()
    cp_utility, cdn_utility = market.baseline_utilities()
    return Measures(
        discount=solution.discount,
        no_deal=None if solution.agreed else solution.reason,
        cp_gain=share(solution.cp_gain, cp_utility),
        cdn_gain=share(solution.cdn_gain, cdn_utility),
        total_gain=share(solution.cp_gain + solution.cdn_gain, cp_utility + cdn_utility),
        cp_money=solution.cp_gain,
        cdn_money=solution.cdn_gain,
        hit_rate=share(hits, requests),
        quality=share(float(rates @ served), float(rates @ possible)),
        worst_quality=min(by_user, default=None),
        best_quality=max(by_user, default=None),
    )


def _relevances(private: ProviderBlock, policy: Allocation) -> Floats:
    """Three rows, by user: the rate, the policy's relevance, and the most relevant list's."""
    block, relevance = private.public, private.relevance
    if relevance is None:
        return np.empty((3, 0))
    totals = (
        np.bincount(block.rows(each.positions), relevance[each.positions] * each.probabilities, block.users)
        for each in (policy, best_policy(block, Margins(relevance)))
    )
    return np.array([block.rates, *totals])


def write_records(path: Path, records: Sequence[Mapping[str, Cell]]) -> None:
    """Write rows that have the same keys as a table. None is an empty cell."""
    columns: list[Column] = []
    for name in records[0]:
        cells = [record[name] for record in records]
        is_text = any(isinstance(cell, str) for cell in cells)
        columns.append([str(cell or "") for cell in cells] if is_text else np.array(cells, float))
    write_table(path, list(records[0]), [columns])
