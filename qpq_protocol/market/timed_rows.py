"""Rows of traffic by zone and item, which can be cut down to the hours of an agreement."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, Self

import numpy as np

from qpq_protocol._util.arrays import Floats, Indices
from qpq_protocol.market.schema import ANY_ZONE
from qpq_protocol.tables.ids import find
from qpq_protocol.tables.reader import TableRows
from qpq_protocol.tables.reading import Reading

Span = tuple[datetime, datetime]
"""From a start, up to an end that is not included."""

_PERIODS = ((86_400, "dates without times", "days", "A day"), (3600, "whole hours only", "hours", "An hour"))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TimedRows:
    """What every table of traffic has. Each array, here and in a subclass, has one value for each row."""

    source: str
    zones: list[str]
    items: list[str]
    zone_index: Indices
    item_index: Indices
    has_zone_column: bool = False
    times: Floats | None = None
    """Each row's time in Unix seconds, if the table has times."""
    rows_outside: int | None = None
    """How many rows were left out for their time. None if the table has no times."""
    reading: Reading = field(default_factory=Reading)
    """What was read, and notes on what was ignored or defaulted."""

    @classmethod
    def from_rows(cls, rows: TableRows, **columns: Any) -> Self:
        """Build it from a table that has been read, and the subclass's own columns."""
        timed = "time" in rows.present
        return cls(
            source=rows.source,
            zones=rows.names("zone"),
            items=rows.names("item"),
            zone_index=rows["zone"],
            item_index=rows["item"],
            has_zone_column="zone" in rows.present,
            times=rows["time"] if timed else None,
            rows_outside=0 if timed else None,
            reading=rows.reading(),
            **columns,
        )

    @property
    def count(self) -> int:
        return len(self.item_index)

    def tells_zones_apart(self, agreed: Sequence[str]) -> bool:
        """Whether the table's rows are by zone, and do not stand for all zones together.

        A column with nothing but `*` names the agreement's zone `*` if there is one, and otherwise all zones.
        """
        return self.zones != [ANY_ZONE] or (self.has_zone_column and ANY_ZONE in agreed)

    def zones_among(self, agreed: Sequence[str]) -> Indices:
        """For each row, its place among the agreed zones, or -1. An agreed zone `*` takes all the others."""
        found = find(self.zones, agreed)
        found[found < 0] = find([ANY_ZONE], agreed)[0]
        return found[self.zone_index]

    def within(self, spans: Sequence[Span]) -> Self:
        """The rows from any span's start up to its end. Without times that is all rows, if there is a span."""
        kept, notes = np.full(self.count, self.times is None and bool(spans)), set()
        if self.times is not None:
            for start, end in ((start.timestamp(), end.timestamp()) for start, end in spans):
                kept |= (start <= self.times) & (self.times < end)
                notes.update(_cut_periods(self.times, start, end, self.source))
        columns: dict[str, Any] = {
            name: values[kept] for name, values in vars(self).items() if isinstance(values, np.ndarray)
        }
        return replace(
            self,
            **columns,
            rows_outside=None if self.rows_outside is None else self.rows_outside + int(np.sum(~kept)),
            reading=self.reading.noting(notes),
        )


def _cut_periods(times: Floats, start: float, end: float, source: str) -> list[str]:
    """A note if the rows are whole days or hours, and the window begins or ends in the middle of one of them."""
    for seconds, kind, periods, one in _PERIODS:
        cut = [edge - edge % seconds for edge in (start, end) if edge % seconds]
        if not (times % seconds).any() and any(period in times for period in cut):
            return [
                f"{source} has {kind}, and the window cuts through one of those {periods}. "
                f"{one} counts whole if it begins within the window, and otherwise not at all."
            ]
    return []
