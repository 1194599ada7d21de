"""Whether a total weighted by the CDN's costs still describes many users.

The CDN chooses the weights. If nearly all users of a total meet one cost, it can subtract that cost times the
total's GB, and is left with the traffic of the few others. So the costs must differ among many users too.
"""

from typing import NamedTuple

import numpy as np

from qpq_protocol._util.arrays import Flags, Floats, Indices

_LEAST_COVER = 0.2
"""The share of the whole spread of costs by which the ordinary users must differ, taken together."""
_STEPS = 8
"""The number of steps that a coarse cost per GB has across the spread of costs."""
_ORDINARY_USERS = 1000
"""How many of the ordinary users are counted at most, which bounds the memory."""


class Crowd(NamedTuple):
    """The users behind one total.

    Attributes:
        least: The fewest users that a total may describe.
        dearest: Each user's highest cost in that total, from the highest down. Only the first are kept.
        cheapest: Each user's lowest, from the lowest up.
    """

    least: int
    users: int
    dearest: Floats
    cheapest: Floats

    @staticmethod
    def of(least: int, users: Indices, costs: Floats) -> "Crowd":
        """The crowd for pairs of a user and a cost that it meets, which come in order of user."""
        starts = np.flatnonzero(np.diff(users, prepend=-1))
        highs, lows = (pick.reduceat(costs, starts) for pick in (np.maximum, np.minimum))
        return Crowd(least, 0, costs[:0], costs[:0]).joined(Crowd(least, len(starts), highs, lows))

    def joined(self, other: "Crowd") -> "Crowd":
        kept = self.least + _ORDINARY_USERS
        dearest = -np.sort(-np.concatenate((self.dearest, other.dearest)))[:kept]
        cheapest = np.sort(np.concatenate((self.cheapest, other.cheapest)))[:kept]
        return Crowd(self.least, self.users + other.users, dearest, cheapest)

    @property
    def is_thin(self) -> bool:
        return 0 < self.users < self.least

    @property
    def is_exposed_by_costs(self) -> bool:
        """Whether the costs differ mostly among the `least - 1` users at either end."""
        ordinary = slice(self.least - 1, None)
        cover = np.maximum(self.dearest[ordinary] - self.cheapest[ordinary], 0).sum()
        return bool(self.users and cover < _LEAST_COVER * self._spread)

    def coarse_cost(self, cost: float, gigabytes: float) -> float:
        """The cost of so many GB, with its average moved to a coarse grid through the typical user's cost."""
        typical, step = float(self.dearest[len(self.dearest) // 2]), self._spread / _STEPS
        return gigabytes * (typical + step * round((cost / gigabytes - typical) / step))

    def may_be_covered_by(self, costs: Floats, users: Floats) -> Flags:
        """For groups with those costs and so many users, whether adding one is likely to be enough."""
        distance = np.maximum(costs - self.cheapest[self.least - 1], self.dearest[self.least - 1] - costs)
        cover = distance * (users - self.least + 1)
        likely: Flags = (users >= self.least) & (cover >= _LEAST_COVER * self._spread)
        return likely

    @property
    def _spread(self) -> float:
        return float(self.dearest[0] - self.cheapest[0])
