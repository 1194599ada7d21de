"""The deliveries that a market would give on average, for demonstrations and rehearsals."""

from collections.abc import Iterable

import numpy as np

from qpq_protocol.experiments.scenarios.scenario import Columns
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.forecast import Forecast
from qpq_protocol.market.model import Allocation
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.schema import ORIGIN
from qpq_protocol.tables.writer import Coded


def expected_deliveries(
    provider: ContentProvider, cdn: Cdn, policy: Iterable[Allocation] | None = None
) -> Columns:
    """The GB of the requests that follow a policy, or by default the baseline, from the caches as they are placed."""
    catalogue, blocks = provider.catalogue, [block.public for block in provider.blocks]
    served = (block.baseline_policy() for block in blocks) if policy is None else policy
    forecast, network = Forecast.of(catalogue, zip(blocks, served, strict=True)), cdn.network(catalogue)
    stored, routes, width = network.placement, network.routes[forecast.zone_index], len(network.caches)
    keys, shares = (
        np.append(stored.items.astype(np.int64) * width + stored.caches, -1),
        np.append(stored.shares, 0),
    )
    left, parts = forecast.agreed * forecast.sizes, []
    for step in range(np.diff(network.offsets).max()):
        rows = np.flatnonzero(network.offsets[routes] + step < network.offsets[routes + 1])
        caches = network.link_caches[network.offsets[routes[rows]] + step]
        wanted = forecast.item_index[rows].astype(np.int64) * width + caches
        at = np.searchsorted(keys[:-1], wanted)
        taken = left[rows] * shares[at] * (keys[at] == wanted)
        left[rows] -= taken
        parts.append((rows, caches, taken))
    parts.append((np.arange(len(left)), np.full(len(left), width, np.int32), left))
    rows, caches, gigabytes = (
        column[np.concatenate([p[2] for p in parts]) > 0]
        for column in map(np.concatenate, zip(*parts, strict=True))
    )
    return {
        "zone": Coded(catalogue.zones, forecast.zone_index[rows]),
        "item": Coded(catalogue.items, forecast.item_index[rows]),
        "cache": Coded([*network.caches, ORIGIN], caches),
        "gigabytes": gigabytes,
    }
