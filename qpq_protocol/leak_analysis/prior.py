"""What a well-informed counterparty believes before it negotiates: aggregates, and no single value.

Each secret is a level plus a deviation. A revenue's level is its user's mean revenue. A cost's level is its
zone's origin cost, so its deviation is zero unless a cache serves it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qpq_protocol._util.arrays import Flags, Floats

_BINS = 48
_BLUR = 0.03
"""The least width with which a histogram is smoothed, as a share of its spread."""
_STRAYS = 1e-3
"""The chance that is kept for a value far from the histogram."""


@dataclass(frozen=True, eq=False, repr=False)
class Histogram:
    """A distribution as a few points, each with its share of the values."""

    points: Floats
    shares: Floats

    @classmethod
    def of(cls, values: Floats) -> "Histogram":
        if not len(values):
            return cls(np.zeros(1), np.ones(1))
        even = np.linspace(0, 1, _BINS + 1)
        edges = np.union1d(np.quantile(values, even), values.min() + even * np.ptp(values))
        bins = np.searchsorted(edges, values)
        counts = np.bincount(bins)
        return cls(
            np.bincount(bins, values)[counts > 0] / counts[counts > 0], counts[counts > 0] / len(values)
        )

    @cached_property
    def mean(self) -> float:
        return float(self.points @ self.shares)

    @cached_property
    def variance(self) -> float:
        return float((self.points - self.mean) ** 2 @ self.shares)


@dataclass(frozen=True, eq=False, repr=False)
class Prior:
    """The aggregates of a party's secrets that the counterparty is assumed to know beforehand."""

    level: float
    """The typical level."""
    level_slope: float
    """How a user's level goes with the mean deviation of its baseline."""
    deviations: tuple[Histogram, Histogram]
    """How the deviations are distributed outside the baseline, and inside it."""
    item_share: float
    """The share of the deviations' variance that an item has in common across users."""
    baseline_is_top: bool
    """Whether the baseline is each user's top items by revenue."""
    noise: float
    """The scale of the party's noise, or zero."""

    def means(self, baseline: Flags) -> Floats:
        return np.where(baseline, self.deviations[1].mean, self.deviations[0].mean)

    def variances(self, baseline: Flags) -> Floats:
        return (
            np.where(baseline, self.deviations[1].variance, self.deviations[0].variance) + self.blur**2 / 100
        )

    @cached_property
    def blur(self) -> float:
        spread = np.sqrt(max(histogram.variance for histogram in self.deviations))
        return float(max(_BLUR * spread, 1e-6 * abs(self.level), 1e-100))

    @cached_property
    def curves(self) -> tuple["Curves", "Curves"]:
        outside, inside = (Curves.of(histogram, max(self.noise, self.blur)) for histogram in self.deviations)
        return outside, inside


@dataclass(frozen=True, eq=False, repr=False)
class Curves:
    """For a deviation `d` that is read as `d + noise`: E[d^k, if the reading is at most z], for k = 0, 1, 2."""

    grid: Floats
    moments: Floats

    @classmethod
    def of(cls, histogram: Histogram, width: float) -> "Curves":
        points = histogram.points
        wide = width + np.ptp(points) / 4
        steps = np.linspace(-1, 1, 41) ** 3 * 20
        near = (points[:, None] + width * steps[8:-8:2]).ravel()
        grid = np.unique(
            np.concatenate([near, *(end + steps * w for end in points[[0, -1]] for w in (width, wide))])
        )
        apart = grid[:, None] - points
        below = (1 - _STRAYS) * _laplace(apart / width) + _STRAYS * _laplace(apart / wide)
        return cls(grid, np.array([below @ (histogram.shares * points**k) for k in range(3)]))

    def between(self, low: Floats, high: Floats, moment: int) -> Floats:
        curve = self.moments[moment]
        return np.asarray(np.interp(high, self.grid, curve) - np.interp(low, self.grid, curve))

    def likely(self, count: int) -> Floats:
        """Readings that cover both the whole range and, closely, the part where most of them fall."""
        quantiles = np.interp(np.linspace(2e-4, 1 - 2e-4, count), self.moments[0], self.grid)
        return np.union1d(quantiles, np.linspace(quantiles[0], quantiles[-1], count))


def _laplace(x: Floats) -> Floats:
    tail = np.exp(-np.abs(x)) / 2
    return np.where(x < 0, tail, 1 - tail)
