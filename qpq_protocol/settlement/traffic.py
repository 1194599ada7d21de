"""Reading a table of delivered traffic."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from typing import Any

import numpy as np

from qpq_protocol._util.arrays import Floats, Indices
from qpq_protocol.limits import Limits
from qpq_protocol.market.schema import ANY_ZONE, GIGABYTES, ITEM, REQUESTS, ZONE_OR_ANY
from qpq_protocol.tables.problems import Problems
from qpq_protocol.tables.reader import try_table
from qpq_protocol.tables.reading import Reading, twin_notes
from qpq_protocol.tables.schema import Number, Table
from qpq_protocol.tables.times import TIME_COLUMNS, with_seconds

_PERIODS = ((86_400, "dates without times", "days", "A day"), (3600, "whole hours only", "hours", "An hour"))
_TABLE = Table(
    "traffic",
    "max_candidates",
    (
        replace(ITEM, limit="max_items"),
        replace(ZONE_OR_ANY, if_absent="all zones are settled as one"),
        REQUESTS,
        Number(
            "discounted",
            "a number from 0 up",
            0,
            optional=True,
            aliases=("discounted_requests",),
            if_absent="the rebate is pro rata",
        ),
        replace(
            GIGABYTES, optional=True, if_absent="a request takes its item's whole size", always_noted=True
        ),
        *TIME_COLUMNS,
    ),
)


@dataclass(frozen=True, eq=False, repr=False)
class Traffic:
    """The rows within a window. A column that the table lacks is None."""

    source: str
    zones: list[str]
    items: list[str]
    zone_index: Indices
    item_index: Indices
    requests: Floats
    discounted: Floats | None
    gigabytes: Floats | None
    rows_outside: int | None
    """The rows before or after the window. None if the table has no times."""
    reading: Reading = field(default_factory=Reading)
    """What was read, and notes on what was ignored or defaulted."""
    times: Floats | None = None
    """In Unix seconds."""
    has_zone_column: bool = False

    def tells_zones_apart(self, agreed: Sequence[str]) -> bool:
        """A column with nothing but `*` names the agreement's zone `*` if there is one, and otherwise all zones."""
        return self.zones != [ANY_ZONE] or (self.has_zone_column and ANY_ZONE in agreed)

    def within(self, spans: Sequence[tuple[datetime, datetime]]) -> "Traffic":
        """The rows from any span's start up to its end. Without times that is all rows, if there is a span."""
        kept, notes = np.full(len(self.requests), self.times is None and bool(spans)), set()
        if self.times is not None:
            for start, end in ((start.timestamp(), end.timestamp()) for start, end in spans):
                kept |= (start <= self.times) & (self.times < end)
                notes.update(_cut_periods(self.times, start, end, self.source))
        columns = ("zone_index", "item_index", "requests", "discounted", "gigabytes", "times")
        return replace(
            self,
            **{name: values[kept] for name in columns if (values := getattr(self, name)) is not None},
            rows_outside=None if self.rows_outside is None else self.rows_outside + int(np.sum(~kept)),
            reading=self.reading.noting(notes),
        )


def read_traffic(table: Any, window: tuple[datetime, datetime] | None, limits: Limits) -> Traffic:
    """Read the traffic, and keep the rows from the window's start up to its end.

    Args:
        table: A data frame, or the path of a file, of a folder of parts, or of shards with `*` in it.
        window: None keeps every row.
        limits: The most rows and ids to accept.

    Raises:
        InputError: With all of the table's problems.
    """
    problems = Problems()
    rows = try_table(table, _TABLE, limits, problems, adapt=partial(with_seconds, problems=problems))
    if rows and "discounted" in rows.present:
        problems.add(
            f"rows with more discounted requests than requests in {rows.source}",
            np.flatnonzero(rows["discounted"] > rows["requests"]),
            lambda row: f"{rows.where(row)}, column discounted: it is more than the row's requests",
        )
    problems.check()
    assert rows
    optional = {
        name: rows[name] if name in rows.present else None for name in ("discounted", "gigabytes", "time")
    }
    traffic = Traffic(
        rows.source,
        rows.names("zone"),
        rows.names("item"),
        rows["zone"],
        rows["item"],
        rows["requests"],
        optional["discounted"],
        optional["gigabytes"],
        rows_outside=None if optional["time"] is None else 0,
        reading=rows.reading(),
        times=optional["time"],
        has_zone_column="zone" in rows.present,
    )
    if window:
        traffic = traffic.within([window])
    notes = []
    for what, names, index in (
        ("zone", traffic.zones, traffic.zone_index),
        ("item", traffic.items, traffic.item_index),
    ):
        amounts = np.bincount(index, traffic.requests, len(names)).astype(float)
        notes += twin_notes(what, names, rows.source, amounts)
    return replace(traffic, reading=traffic.reading.noting(notes))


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
