"""From bounds on margins, and a prior, to estimates of the secrets. The user's constant is integrated out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qpq_protocol._util.arrays import Flags, Floats
from qpq_protocol.leak_analysis.bounds import PINNED, Bounds
from qpq_protocol.leak_analysis.prior import Prior
from qpq_protocol.leak_analysis.view import PublicMarket
from qpq_protocol.market.model import Role

_GRID = 32
_IMPOSSIBLE = 1e-14
_MOST_PAIRED = 40
_STRETCHES = 1.2 ** np.arange(14)


@dataclass(frozen=True, eq=False, repr=False)
class Belief:
    """For each candidate, what is believed of its deviation."""

    mean: Floats
    variance: Floats
    low: Floats
    """With `high`, the bounds on the number that the party negotiated on, at the likeliest constant."""
    high: Floats
    pinned: Flags
    levels: Floats
    """Each user's estimated level."""


@dataclass(frozen=True, eq=False, repr=False)
class Evidence:
    """Bounds on the margins, read as bounds on the secrets: deviation = origin + slope * (margin per request)."""

    role: Role
    market: PublicMarket
    price: float
    bounds: Bounds
    prior: Prior

    @cached_property
    def slopes(self) -> Floats:
        sizes = self.market.sizes
        return np.ones(len(sizes)) if self.role is Role.CP else -1 / np.where(sizes > 0, sizes, 1.0)

    @cached_property
    def origins(self) -> Floats:
        fees = self.market.fees(self.price, self.bounds.discount)
        return (fees * self.market.sizes if self.role is Role.CP else fees) - self.prior.level

    @cached_property
    def informative_users(self) -> list[int]:
        bounded = np.isfinite(self.bounds.low) | np.isfinite(self.bounds.high)
        return [int(user) for user in np.unique(self.market.owners[bounded])]

    def belief(self, unit: float) -> Belief:
        baseline, prior = self.market.block.baseline, self.prior
        found = Belief(
            prior.means(baseline),
            prior.variances(baseline),
            np.full(len(baseline), -np.inf),
            np.full(len(baseline), np.inf),
            self.bounds.pinned,
            np.full(self.market.block.users, prior.level),
        )
        for user in self.informative_users:
            span, listing = self.market.span(user), UserList(self, user)
            if self.role is Role.CP and user in self.bounds.contradicted:
                # A floor that binds adds a multiple of the relevance, which mostly rises with the revenue.
                stretched = (UserList(self, user, stretch) for stretch in _STRETCHES)
                listing = max(stretched, key=lambda each: each.log_likelihood(unit))
            *columns, shift = listing.belief(unit)
            for target, column in zip(
                (found.mean, found.variance, found.low, found.high), columns, strict=True
            ):
                target[span] = column[listing.kinds]
            found.levels[user] += shift
        return found


class UserList:
    """One user's candidates. Those about which all is alike, as most of a long list are, count as one kind."""

    def __init__(self, evidence: Evidence, user: int, stretch: float = 1.0) -> None:
        span, bounds = evidence.market.span(user), evidence.bounds
        self._prior, self._is_cdn = evidence.prior, evidence.role is Role.CDN
        columns = (bounds.low, bounds.high, evidence.origins, evidence.slopes, evidence.market.block.baseline)
        table = np.array([column[span] for column in columns])
        order = np.lexsort(table)
        fresh = np.concatenate([[True], (table[:, order[1:]] != table[:, order[:-1]]).any(axis=0)])
        self.kinds = np.empty(len(order), np.intp)
        self.kinds[order] = np.cumsum(fresh) - 1
        self._low, self._high, self._origins, self._slopes, baseline = table[:, order[fresh]]
        self._origins, self._slopes = self._origins / stretch, self._slopes / stretch
        self._baseline = baseline > 0
        self._pinned = self._high - self._low <= PINNED
        # Candidates that are alike are far from independent: one link serves many, and tastes differ by user.
        self._weights = np.sqrt(np.bincount(self.kinds))
        if self._is_cdn:
            margins = self._low[self._pinned, None]
            self._weights[self._pinned] = 1 / (np.abs(margins - margins.T) <= PINNED).sum(axis=1)

    def log_likelihood(self, unit: float) -> float:
        constants, widths = self._constants(unit)
        scores = self._scores(self._moment(*self._readings(unit, constants, PINNED), 0), widths)
        return float(scores.max() + np.log(np.exp(scores - scores.max()).sum()))

    def belief(self, unit: float) -> tuple[Floats, Floats, Floats, Floats, float]:
        """Each kind's mean, variance and two bounds, and how far the user's level is from the typical one."""
        constants, widths = self._constants(unit)
        shift = 0.0
        if self._is_cdn and (exact := self._constant_from_sizes(unit)) is not None:
            constants, widths = np.array([exact]), np.ones(1)
            dearest = float(self._pinned_readings(unit, exact).max())
            shift = dearest if dearest > self._prior.deviations[0].points[0] / 3 else 0.0
        low, high = (side - shift for side in self._readings(unit, constants, PINNED))
        chance, first, second = (self._moment(low, high, k) for k in range(3))
        scores = self._scores(chance, widths)
        odds = np.exp(scores - scores.max())
        odds /= odds.sum()
        chance = np.maximum(chance, 0) + _IMPOSSIBLE
        mean = odds @ (first / chance)
        variance = np.maximum(odds @ (second / chance) - mean**2, 0)
        constant = float(odds @ constants)
        if self._is_cdn and len(constants) > 1 and self._pinned.any():
            # Whatever the origin serves has no deviation at all, which fixes the constant exactly.
            readings = self._pinned_readings(unit, constant)
            dearest_kind = readings.argmax()
            if abs(readings[dearest_kind]) < 4 * max(self._prior.blur, self._prior.noise):
                constant -= readings[dearest_kind] / self._slopes[self._pinned][dearest_kind]
        low, high = (side[0] - shift for side in self._readings(unit, np.array([constant]), 0.0))
        if not self._prior.noise:
            mean, variance = np.clip(mean, low, high), np.where(self._pinned, 0.0, variance)
        return mean, variance, low, high, shift

    def _readings(self, unit: float, constants: Floats, least_width: float) -> tuple[Floats, Floats]:
        """Bounds on the deviations, with a row for each of the constants."""
        pad = np.maximum(least_width - (self._high - self._low), 0) / 2
        ends = [
            self._origins + self._slopes * (unit * end + constants[:, None])
            for end in (self._low - pad, self._high + pad)
        ]
        return (ends[1], ends[0]) if self._is_cdn else (ends[0], ends[1])

    def _pinned_readings(self, unit: float, constant: float) -> Floats:
        at = self._pinned
        middle = (self._low[at] + self._high[at]) / 2
        return np.asarray(self._origins[at] + self._slopes[at] * (unit * middle + constant))

    def _moment(self, low: Floats, high: Floats, moment: int) -> Floats:
        result = np.empty_like(low)
        for curves, among in zip(self._prior.curves, (~self._baseline, self._baseline), strict=True):
            result[:, among] = curves.between(low[:, among], high[:, among], moment)
        return result

    def _scores(self, chance: Floats, widths: Floats) -> Floats:
        return np.asarray(np.log(np.maximum(chance, 0) + _IMPOSSIBLE) @ self._weights + np.log(widths))

    def _constants(self, unit: float) -> tuple[Floats, Floats]:
        """Constants that take one candidate through all its likely readings, and the stretch that each covers."""
        if self._pinned.any():
            pivot = np.flatnonzero(self._pinned)[self._pinned_readings(unit, 0.0).argmax()]
            margin = (self._low[pivot] + self._high[pivot]) / 2
        else:
            ends = np.where(np.isfinite(self._high), self._high, self._low)
            pivot = np.where(np.isfinite(ends), self._weights + self._baseline, -1).argmax()
            margin = ends[pivot]
        readings = np.union1d(*(curves.likely(_GRID // 2) for curves in self._prior.curves))
        if not self._pinned.any():  # The pivot's margin may lie far beyond its one bound.
            span = unit * np.linspace(-1, 1, _GRID // 2) * abs(self._slopes[pivot])
            readings = np.union1d(readings, readings.mean() + 2 * span)
        constants = (readings - self._origins[pivot]) / self._slopes[pivot] - unit * margin
        return constants, np.gradient(readings) + 1e-300

    def _constant_from_sizes(self, unit: float) -> float | None:
        """The user's constant, if three items of different sizes agree on it, as those that one link serves do."""
        slopes = self._slopes[self._pinned][:_MOST_PAIRED]
        readings = self._pinned_readings(unit, 0.0)[:_MOST_PAIRED]
        first, second = np.nonzero(np.triu(np.abs(slopes[:, None] / slopes - 1) > 0.02))
        if len(np.unique(slopes)) < 3 or len(first) < 3:
            return None
        meetings = np.sort((readings[first] - readings[second]) / (slopes[second] - slopes[first]))
        support = np.searchsorted(meetings, meetings + PINNED / 4 * unit) - np.arange(len(meetings))
        best = int(support.argmax())
        return float(meetings[best + support[best] // 2]) if support[best] >= 3 else None
