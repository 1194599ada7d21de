"""Delivered traffic, set row by row against what was agreed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qpq_protocol._util.arrays import Flags, Floats, Indices
from qpq_protocol.market.schema import ANY_ZONE
from qpq_protocol.settlement.drift import Drift
from qpq_protocol.settlement.traffic import Traffic
from qpq_protocol.tables.ids import find


class Matched(NamedTuple):
    """What the agreement says of each row of the traffic, and of the whole."""

    known: Flags
    """Whether the agreement has the row's zone and item at all."""
    in_policy: Flags
    """Whether the policy may recommend it."""
    sizes: Floats
    """Its agreed GB for one request, or 0 if it is not known."""
    discounted_shares: Floats
    """The share of its traffic that is expected to be discounted."""
    zones: Sequence[str]
    items: Sequence[str]
    """The agreement's ids."""
    expected_requests: float | None
    expected_gigabytes: float
    expected_discounted_gigabytes: float
    drift: Drift


def zone_indices(traffic: Traffic, zones: Sequence[str]) -> Indices:
    """For each row, its place among the agreed zones, or -1. An agreed zone `*` takes all the others."""
    found = find(traffic.zones, zones)
    found[found < 0] = find([ANY_ZONE], zones)[0]
    return found[traffic.zone_index]


def delivered_gigabytes(traffic: Traffic, sizes: Floats) -> Floats:
    return traffic.requests * sizes if traffic.gigabytes is None else traffic.gigabytes


def ratio(part: Floats, whole: Floats) -> Floats:
    """Zero where the whole is."""
    result: Floats = np.divide(part, whole, out=np.zeros(len(part)), where=whole > 0)
    return result
