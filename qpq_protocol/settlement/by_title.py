"""Matching traffic with a forecast for each zone and item, which DCR and CCR give both sides."""

import math

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Floats
from qpq_protocol.market.forecast import Forecast
from qpq_protocol.market.schema import ANY_ZONE
from qpq_protocol.settlement.drift import drift
from qpq_protocol.settlement.matching import Matched, ratio
from qpq_protocol.settlement.traffic import Traffic
from qpq_protocol.tables.ids import find


def match_forecast(traffic: Traffic, forecast: Forecast) -> Matched:
    if not traffic.tells_zones_apart(forecast.zones):
        forecast = _without_zones(forecast)
    rows = _match(traffic, forecast)

    def at_rows(values: Floats) -> Floats:
        return np.append(values, 0.0)[rows]

    by_row = np.bincount(rows + 1, traffic.requests, len(forecast.agreed) + 1)[1:].astype(float)
    return Matched(
        known=rows >= 0,
        in_policy=at_rows(forecast.agreed) > 0,
        sizes=at_rows(forecast.sizes),
        discounted_shares=at_rows(ratio(forecast.discounted, forecast.agreed)),
        zones=forecast.zones,
        items=forecast.items,
        expected_requests=math.fsum(forecast.agreed),
        expected_gigabytes=math.fsum(forecast.agreed * forecast.sizes),
        expected_discounted_gigabytes=math.fsum(forecast.discounted * forecast.sizes),
        drift=drift(by_row, math.fsum(traffic.requests), forecast.baseline, forecast.agreed),
    )


def _without_zones(forecast: Forecast) -> Forecast:
    items, first, index = np.unique(forecast.item_index, return_index=True, return_inverse=True)
    amounts = forecast.baseline, forecast.agreed, forecast.discounted
    sums = (np.bincount(index, amount, len(items)).astype(float) for amount in amounts)
    return Forecast((ANY_ZONE,), forecast.items, np.zeros_like(items), items, forecast.sizes[first], *sums)


def _match(traffic: Traffic, forecast: Forecast) -> NDArray[np.intp]:
    """For each row of the traffic, the forecast's row or -1."""
    zones, items = (
        traffic.zones_among(forecast.zones),
        find(traffic.items, forecast.items)[traffic.item_index],
    )
    wanted = zones.astype(np.int64) * len(forecast.items) + items
    keys = forecast.zone_index.astype(np.int64) * len(forecast.items) + forecast.item_index
    order = np.argsort(keys)
    rows = np.append(order, -1)[np.searchsorted(keys[order], wanted)]
    return np.where((zones >= 0) & (items >= 0) & (np.append(keys, -1)[rows] == wanted), rows, -1)
