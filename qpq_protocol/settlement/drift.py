"""How far delivered requests are from a forecast, whatever their volume."""

import math
from typing import NamedTuple

import numpy as np

from qpq_protocol._util.arrays import Floats


class Drift(NamedTuple):
    """How far the mix of delivered requests is from the forecast. `drift` gives the formulas."""

    strayed: float | None = None
    by_chance: float | None = None
    adoption: float | None = None
    adoption_error: float = 0.0
    """The standard error of `adoption`, if each request is drawn from the agreed policy."""


def drift(delivered: Floats, total: float, baseline: Floats, agreed: Floats) -> Drift:
    """Measure how far the delivered requests are from the agreed ones.

    `total` includes the requests outside the forecast's rows. With p, b and a as shares of their totals:

    strayed   = the sum of max(a - p, 0), which is the total variation distance
    by_chance = its mean when counts are Poisson with means m = total * a: sum(m * P(count = floor(m))) / total
    adoption  = (p - b).(a - b) / |a - b|^2, which is linear in p, so chance does not bias it
    """
    if not (total > 0 and agreed.any()):
        return Drift()
    from scipy.special import gammaln, xlogy

    p, b, a = delivered / total, baseline / baseline.sum(), agreed / agreed.sum()
    means = total * a
    modes = np.floor(means)
    exact = np.exp(xlogy(modes, means) - means - gammaln(modes + 1), where=means < 1e6, out=np.zeros(len(a)))
    # For large means those terms cancel badly, and Stirling's form is good to a part in a million.
    at_mode = np.where(means < 1e6, exact, 1 / np.sqrt(2 * np.pi * np.maximum(means, 1)))
    strayed, by_chance = min(math.fsum(np.maximum(a - p, 0)), 1.0), math.fsum(a * at_mode)
    move = a - b
    if (length := math.fsum(move * move)) < 1e-24:
        return Drift(strayed, by_chance)
    variance = max(math.fsum(a * move * move) - math.fsum(a * move) ** 2, 0.0) / total
    return Drift(strayed, by_chance, math.fsum((p - b) * move) / length, math.sqrt(variance) / length)
