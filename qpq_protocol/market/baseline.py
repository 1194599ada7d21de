"""Choosing what the provider recommends without a deal, where the candidates have no column `baseline`."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Flags, Floats, Indices
from qpq_protocol.errors import InputError
from qpq_protocol.limits import MAX_AMOUNT

RULES = ("revenue", "profit", "relevance", "rank")
GIVEN = "column"
"""The name that stands in for a rule, where the column `baseline` decides."""

_MANY_TIES = 0.01
"""The share of users from which ties deserve a note. Rounding alone makes a few."""


@dataclass(frozen=True)
class BaselineRule:
    """What each user's baseline is the top of.

    Attributes:
        by: One of `RULES`. Profit is revenue less `price` times size, and the lowest rank is the best.
        price: The full price per GB.
    """

    by: str = "revenue"
    price: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.by, str) or self.by not in RULES:
            raise InputError(f"baseline must be {', '.join(RULES[:-1])} or {RULES[-1]}, not {self.by!r:.60}")
        price = self.price
        if self.by == "profit" and price is None:
            raise InputError("a baseline by profit needs the price per GB: give price")
        if self.by == "profit" and not (isinstance(price, Real) and 0 <= float(price) <= MAX_AMOUNT):
            raise InputError(f"price must be a number from 0 up, not {price!r:.60}")

    @property
    def column(self) -> str:
        """The column of the candidates that it needs."""
        return "revenue" if self.by == "profit" else self.by

    def scores(self, candidates: Mapping[str, NDArray[Any]], sizes: Floats) -> Floats:
        """A number for each candidate, of which the highest is the best."""
        values: Floats = candidates[self.column]
        if self.by == "profit":
            values = values - float(self.price or 0) * sizes[candidates["item"]]
        return -values if self.by == "rank" else values

    def notes(self, used: str, source: str, tied: int, users: int, rank_label: str | None) -> Iterator[str]:
        """Signs that the baseline is not what the provider serves today.

        Args:
            used: `by`, or `GIVEN`.
            source: The candidates table.
            tied: The users whose baseline a tie decided.
            users: All of them.
            rank_label: The label of a column of ranks that was not read.
        """
        if used == GIVEN:
            if self.by != "revenue":
                yield f"{source} has a column baseline, which is used in place of the baseline by {self.by}."
            return
        if tied >= _MANY_TIES * users:
            yield (
                f"For {tied:,} of {users:,} users, candidates tie in {used}, so the lowest ids make the baseline. "
                f"Give {source} a column baseline, or choose another rule with --baseline."
            )
        if rank_label:
            yield (
                f"{source}: the column {rank_label!r} is not used, and the baseline is the top by {used}. "
                "If today's lists follow that column, pass --baseline rank."
            )


def top_slots(values: Floats, offsets: Indices, slots: Indices) -> tuple[Flags, int]:
    """Mark each user's `slots` largest values. Among equal ones, the earlier wins.

    Also returns the number of users for whom such a tie decided.
    """
    lengths, starts = np.diff(offsets), offsets[:-1]
    least, runner_up = np.empty((2, len(slots)))
    for length in np.flatnonzero(np.bincount(lengths)):  # Lists of one length sort together, as a matrix.
        users = np.flatnonzero(lengths == length)
        lists = np.sort(
            values.reshape(-1, length)
            if len(users) == len(slots)
            else values[starts[users, None] + np.arange(length)]
        )
        rows, cuts = np.arange(len(users)), length - slots[users]
        least[users], runner_up[users] = lists[rows, cuts], np.where(cuts, lists[rows, cuts - 1], math.nan)
    threshold = np.repeat(least, lengths)
    undecided = int(np.count_nonzero(least == runner_up))
    if not undecided:
        return values >= threshold, 0
    chosen: Flags = values > threshold
    tied = np.flatnonzero(values == threshold)
    owners = np.searchsorted(offsets, tied, side="right") - 1
    room = slots - np.add.reduceat(chosen, starts, dtype=np.int64)
    chosen[tied[np.arange(len(tied)) - np.searchsorted(tied, starts)[owners] < room[owners]]] = True
    return chosen, undecided
