"""The arrays that describe a market. Users come in blocks, and each user has a ragged list of candidates."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Flags, Floats, Indices

_T = TypeVar("_T", bound=np.generic)

UNIT = 1 << 24
"""The units in a probability of 1. The wire carries whole units, so that a user's row adds up exactly."""


class Role(StrEnum):
    """The part that a node plays in a negotiation: content provider, CDN or third-party mediator."""

    CP = "cp"
    CDN = "cdn"
    MEDIATOR = "mediator"


def counterparty(party: Role) -> Role:
    return Role.CDN if party is Role.CP else Role.CP


@dataclass(frozen=True, eq=False)
class Catalogue:
    """The items and zones that blocks refer to by index. Both parties see it."""

    items: tuple[str, ...] = field(repr=False)
    """The items' ids, in NFC and in ascending order of code points, so that the order reveals no rank."""
    sizes: Floats = field(repr=False)
    zones: tuple[str, ...] = field(repr=False)
    """The zones' ids, in the same form and order as the items'."""


@dataclass(frozen=True, eq=False, repr=False)
class DirectDemand:
    """Requests made outside recommendations. They matter, and cross, only when caching is negotiated."""

    requests: Floats
    """For each zone, the sum of weight * (1 - follow_rate) over its users."""
    popularity: Floats
    """For each item, its share of those requests."""


@dataclass(frozen=True, eq=False, repr=False)
class Block:
    """What both parties know about a run of users with at most MAX_BLOCK_CANDIDATES candidates in all.

    User `u` owns the positions `offsets[u]` up to `offsets[u + 1]` of `items` and `baseline`.
    """

    zones: Indices
    rates: Floats
    """Expected requests for one recommended item: weight * follow_rate / slots. It may be zero."""
    slots: Indices
    offsets: Indices
    items: Indices
    """Each candidate's index in the catalogue, strictly ascending within each user."""
    baseline: Flags

    @property
    def users(self) -> int:
        return len(self.slots)

    @property
    def candidates(self) -> int:
        return len(self.items)

    def rows(self, positions: Indices) -> Indices:
        """The user that owns each of the positions."""
        if 16 * len(positions) > len(self.items):  # For so many, looking each up beats searching.
            return self.spread(np.arange(self.users, dtype=np.int32)).take(positions)
        return (np.searchsorted(self.offsets, positions, side="right") - 1).astype(np.int32)

    def spread(self, per_user: NDArray[_T]) -> NDArray[_T]:
        """Repeat each user's value for each of its candidates."""
        return np.repeat(per_user, np.diff(self.offsets))

    def baseline_policy(self) -> "Allocation":
        positions = np.flatnonzero(self.baseline).astype(np.int32)
        return Allocation(positions, np.ones(len(positions)))


@dataclass(frozen=True, eq=False, repr=False)
class Allocation:
    """A policy for one block: its non-zero probabilities, at ascending positions of the block."""

    positions: Indices
    probabilities: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Margins:
    """One party's private view of one block, at one discount."""

    values: Floats
    """Money per unit of each candidate's probability. The party's gain is `values . (policy - baseline)`."""
    relevance: Floats | None = None
    floors: Floats | None = None
    """For each user, the least `relevance . policy` allowed: slots * min_relevance, or -inf for none."""
