"""Whether a total weighted by the CDN's costs still describes many users.

The CDN chooses the weights. If nearly all users of a total meet one cost, it can subtract that cost times the
total's GB, and is left with the traffic of the few others. So the costs must differ among many users too.
"""

from typing import NamedTuple

import numpy as np

from qpq_protocol._util.arrays import Flags, Floats, Indices

_LEAST_COVER = 0.2
"""The share of the whole spread of costs by which the ordinary users must differ, taken together."""
_ORDINARY_USERS = 1000
"""How many of them are counted at most, which bounds the memory."""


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
        """From pairs of a user and a cost that it meets, in order of user."""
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
        return bool(self.users and cover < self._due_cover)

    @property
    def ordinary_cost(self) -> float:
        """A cost that no few users can shift."""
        return float(self.dearest[self.least - 1])

    def may_be_covered_by(self, costs: Floats, users: Floats) -> Flags:
        """For groups with those costs and so many users, whether adding one is likely to be enough."""
        distance = np.maximum(costs - self.cheapest[self.least - 1], self.ordinary_cost - costs)
        return (users >= self.least) & (distance * (users - self.least + 1) >= self._due_cover)

    @property
    def _due_cover(self) -> float:
        return _LEAST_COVER * float(self.dearest[0] - self.cheapest[0])
