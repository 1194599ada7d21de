"""What a policy changes for one party, as (baseline, policy) pairs. They are private to that party.

All cover the requests that follow a recommendation. One that cannot be known is left out.
"""

from collections.abc import Iterable

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol.compute.workers import Shards
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.doubts import Requests
from qpq_protocol.market.forecast import Forecast
from qpq_protocol.market.model import Allocation, Block, Catalogue
from qpq_protocol.market.network import Network
from qpq_protocol.market.provider_block import ProviderBlock

Effects = dict[str, list[float]]


def provider_effects(blocks: Shards[ProviderBlock], policy: Iterable[Allocation]) -> Effects:
    """Revenue, and the mean relevance of a requested item."""
    requests, revenue, relevance = sum(blocks.map(_provider_sums, policy), np.zeros((3, 2)))
    effects = {"revenue": revenue.tolist()}
    if requests.all() and not np.isnan(relevance).any():
        effects["relevance"] = (relevance / requests).tolist()
    return effects


def _provider_sums(block: ProviderBlock, allocation: Allocation) -> Floats:
    """A block's requests, revenue and relevance (or NaN), each without the deal and with it."""
    public, sums = block.public, np.empty((3, 2))
    for side, policy in enumerate((public.baseline_policy(), allocation)):
        at = policy.positions
        requests = public.rates[public.rows(at)] * policy.probabilities
        relevance = np.nan if block.relevance is None else (requests * block.relevance[at]).sum()
        sums[:, side] = requests.sum(), (requests * block.revenue[at]).sum(), relevance
    return sums


def cdn_effects(forecast: Forecast, before: Network, after: Network) -> Effects:
    """The hit rate by requests, the GB from the origin and the cost, from `Forecast.of` on their catalogue."""
    effects: Effects = {"hit_rate": [], "origin_gigabytes": [], "delivery_cost": []}
    cells = forecast.zone_index, forecast.item_index
    for network, requests in ((before, forecast.baseline), (after, forecast.agreed)):
        hits, gigabytes = network.hits(*cells), requests * forecast.sizes
        if requests.any():
            effects["hit_rate"].append(float((requests * hits).sum() / requests.sum()))
        effects["origin_gigabytes"].append(float((gigabytes * (1 - hits)).sum()))
        effects["delivery_cost"].append(float((gigabytes * network.costs(*cells)).sum()))
    return {name: pair for name, pair in effects.items() if len(pair) == 2}


def doubts_with_shares(cdn: Cdn, catalogue: Catalogue, blocks: Iterable[Block]) -> list[str]:
    """`Cdn.doubts`, each with its share of the traffic. That takes a pass, so it is made only if there are any."""
    return cdn.doubts(catalogue) and cdn.doubts(catalogue, Requests.at_baseline(catalogue, blocks))
