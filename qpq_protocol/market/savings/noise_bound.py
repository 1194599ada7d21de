"""The most that a CDN's noise can add to a rebate, since the saving is worked out at the posted costs."""

import math

import numpy as np

from qpq_protocol.market.cdn import Cdn

CONFIDENCE = 0.95


def most_overstated_saving(cdn: Cdn, noisy: Cdn) -> float:
    """The most, per GB delivered, by which the saving at the noisy costs can exceed the true one.

    That is where all of a zone's traffic moves from the link that the noise raised most to the one that it
    lowered most.
    """
    errors, zones = noisy.links.costs - cdn.links.costs, np.unique(cdn.links.zones, return_inverse=True)[1]
    highs, lows = np.full(zones.max() + 1, -np.inf), np.full(zones.max() + 1, np.inf)
    np.maximum.at(highs, zones, errors)
    np.minimum.at(lows, zones, errors)
    return float((highs - lows).max())


def likely_overstated_saving(cdn: Cdn, scale: float) -> float:
    """A bound on `most_overstated_saving` that holds with `CONFIDENCE`, for noise that has not been drawn yet."""
    return 2 * scale * math.log(len(cdn.links.costs) / (1 - CONFIDENCE))
