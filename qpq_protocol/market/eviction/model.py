"""A model of caches that evict what was least recently used: Che's approximation (arXiv:1202.3974).

A cache keeps a title for a time `t` after each play. So a title with `n` plays has the hit ratio `1 - exp(-x)`,
where `x = n * t`. Each cache's `t` is the one that gives its metered byte hit ratio, so no capacity is needed.

A deal adds plays and takes plays away. One more play keeps its own title cached, and pushes others out. The slope
of the cache's hits in a title's plays, at a fixed capacity, is the marginal hit ratio

    1 - exp(-x) * (1 - x + the mean of x over the missed GB)
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qpq_protocol._util.arrays import Flags, Floats, Indices

_MOST_STEPS, _TOLERANCE = 200, 1e-9
_POOR_FIT = 0.5
"""The misfit that refutes the model, as a part of that of a cache which holds each title always or never."""
_STANDARD_ERRORS = 3


@dataclass(frozen=True, eq=False, repr=False)
class CacheLoads:
    """What reached the caches. Each array has a value for each pair of a cache and a title with any GB."""

    cache_count: int
    caches: Indices
    items: Indices
    plays: Floats
    gigabytes: Floats
    hits: Floats
    """The GB that the cache served itself."""

    def by_cache(self, values: Floats) -> Floats:
        """The sum over each cache's titles."""
        return np.bincount(self.caches, values, self.cache_count).astype(float)

    def mean(self, values: Floats, weights: Floats) -> Floats:
        """The weighted mean over each cache's titles, or zero if they have no weight."""
        total = self.by_cache(weights)
        return np.divide(self.by_cache(values * weights), total, out=np.zeros_like(total), where=total > 0)

    @cached_property
    def title_ratios(self) -> Floats:
        """Each title's metered hit ratio."""
        return self.hits / self.gigabytes

    @cached_property
    def cache_ratios(self) -> Floats:
        """Each cache's metered byte hit ratio."""
        return self.mean(self.title_ratios, self.gigabytes)


@dataclass(frozen=True, eq=False, repr=False)
class LruModel:
    """The model of each cache, fitted to its load. It means nothing for a cache that never hit or never missed."""

    loads: CacheLoads
    x: Floats

    @staticmethod
    def fit(loads: CacheLoads) -> "LruModel":
        """Fit each cache's `t`, by Newton's method on the log of the miss ratio.

        That is convex in `t`, so no step overshoots.
        """
        times, ratios = np.zeros(loads.cache_count), loads.cache_ratios
        mixed = (ratios > 0) & (ratios < 1)
        for _ in range(_MOST_STEPS):
            missing = np.exp(-loads.plays * times[loads.caches])
            excess = np.log(loads.mean(missing, loads.gigabytes)[mixed]) - np.log1p(-ratios[mixed])
            if (excess < _TOLERANCE).all():
                break
            times[mixed] += excess / loads.mean(loads.plays, loads.gigabytes * missing)[mixed]
        return LruModel(loads, loads.plays * times[loads.caches])

    def marginal_ratios(self) -> Floats:
        """For each title, the GB of hits that its cache gains for each further GB of it. It may be outside 0 to 1."""
        missing = np.exp(-self.x)
        crowding = self.loads.mean(self.x, self.loads.gigabytes * missing)
        ratios: Floats = 1 - missing * (1 - self.x + crowding[self.loads.caches])
        return ratios

    def misfits(self) -> tuple[Floats, Flags]:
        """How far each cache's titles are from their modelled hit ratios, and whether that refutes the model.

        The distance is a root mean square, weighted by GB, less what chance gives in so many plays.
        """
        loads, modelled = self.loads, -np.expm1(-self.x)
        spread = modelled * (1 - modelled)
        chance = spread / np.maximum(loads.plays, 1)
        squares = np.maximum(loads.mean((loads.title_ratios - modelled) ** 2 - chance, loads.gigabytes), 0)
        weights = loads.gigabytes / loads.by_cache(loads.gigabytes)[loads.caches]
        error = np.sqrt(2 * loads.by_cache((weights * chance) ** 2))
        bar = _POOR_FIT**2 * loads.mean(spread, loads.gigabytes) + _STANDARD_ERRORS * error
        return np.sqrt(squares), squares > bar
