"""Matching traffic with a tariff's totals, which know groups and GB but no titles and no requests."""

import math

import numpy as np

from qpq_protocol.market.tariff.totals import TariffDeal
from qpq_protocol.settlement.drift import Drift, drift
from qpq_protocol.settlement.matching import Matched, delivered_gigabytes, ratio
from qpq_protocol.settlement.traffic import Traffic
from qpq_protocol.tables.ids import find


def match_totals(traffic: Traffic, deal: TariffDeal | None) -> Matched:
    """Match each row of the traffic with a tariff's groups.

    Every row that the policy may have caused has the same discounted share: that of the whole plan.
    """
    if deal is None:
        nothing = np.zeros(len(traffic.requests))
        return Matched(nothing > 0, nothing > 0, nothing, nothing, (), (), None, 0.0, 0.0, Drift())
    catalogue, grouping, totals = deal.catalogue, deal.tariff.grouping, deal.totals
    items = find(traffic.items, catalogue.items)[traffic.item_index]
    has_zones = traffic.tells_zones_apart(catalogue.zones)
    zones = traffic.zones_among(catalogue.zones) if has_zones else np.zeros(len(items), np.int32)
    known = (items >= 0) & (zones >= 0)
    sizes = catalogue.sizes[items] * known
    in_policy, straying = known.copy(), Drift()

    if has_zones or len(grouping.divisions.area_sets) == 1:
        places = np.full(grouping.count, len(totals.groups))  # The last place is the remainder's.
        places[totals.groups] = np.arange(len(totals.groups))
        cells = places[grouping.groups(zones[known], items[known])]
        baseline = np.append(totals.baseline, totals.remainder.baseline_gigabytes)
        policy = np.append(totals.policy, totals.remainder.policy_gigabytes)
        in_policy[known] = policy[cells] > 0
        gigabytes = delivered_gigabytes(traffic, sizes)[known]
        # Large titles make GB vary more than requests do. This is the request size that has the same effect.
        typical = math.fsum(gigabytes * ratio(gigabytes, traffic.requests[known])) / (
            math.fsum(gigabytes) or 1.0
        )
        if typical:
            counts = np.bincount(cells, gigabytes / typical, len(policy)).astype(float)
            straying = drift(counts, math.fsum(counts), baseline, policy)
    return Matched(
        known=known,
        in_policy=in_policy,
        sizes=sizes,
        discounted_shares=np.where(in_policy, totals.discounted / totals.policy_gigabytes, 0.0),
        zones=catalogue.zones,
        items=catalogue.items,
        expected_requests=None,
        expected_gigabytes=totals.policy_gigabytes,
        expected_discounted_gigabytes=totals.discounted,
        drift=straying,
    )
