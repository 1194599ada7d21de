"""Delivered traffic, set row by row against what was agreed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qpq_protocol._util.arrays import Flags, Floats
from qpq_protocol.settlement.drift import Drift
from qpq_protocol.settlement.traffic import Traffic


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


class Priced(NamedTuple):
    """The rows that one agreement pays for."""

    traffic: Traffic
    matched: Matched
    discounted_gigabytes: Floats

    @staticmethod
    def of(traffic: Traffic, matched: Matched) -> "Priced":
        return Priced(
            traffic, matched, paid_shares(traffic, matched) * delivered_gigabytes(traffic, matched.sizes)
        )

    @property
    def variance(self) -> float:
        """The variance of the total discounted GB, if requests are Poisson and each takes its title's whole size."""
        per_request = self.matched.sizes
        if self.traffic.discounted is None:
            per_request = per_request * self.matched.discounted_shares
        return math.fsum(per_request * self.discounted_gigabytes)


def delivered_gigabytes(traffic: Traffic, sizes: Floats) -> Floats:
    return traffic.requests * sizes if traffic.gigabytes is None else traffic.gigabytes


def paid_shares(traffic: Traffic, matched: Matched) -> Floats:
    """The share of each row that earns the discount. None does where the policy expects none."""
    if traffic.discounted is None:
        return matched.discounted_shares
    return ratio(traffic.discounted, traffic.requests) * (matched.discounted_shares > 0)


def ratio(part: Floats, whole: Floats) -> Floats:
    """`part / whole`, or zero where the whole is zero."""
    result: Floats = np.divide(part, whole, out=np.zeros(len(part)), where=whole > 0)
    return result
