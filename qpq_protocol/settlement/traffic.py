"""Reading a table of delivered traffic."""

from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from typing import Any

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol.limits import Limits
from qpq_protocol.market.schema import GIGABYTES, ITEM, REQUESTS, ZONE_OR_ANY
from qpq_protocol.market.timed_rows import TimedRows
from qpq_protocol.tables.problems import Problems
from qpq_protocol.tables.reader import try_table
from qpq_protocol.tables.reading import twin_notes
from qpq_protocol.tables.schema import Number, Table
from qpq_protocol.tables.times import TIME_COLUMNS, with_seconds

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


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Traffic(TimedRows):
    """The plays that followed a recommendation. A column that the table lacks is None."""

    requests: Floats
    discounted: Floats | None
    gigabytes: Floats | None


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
    optional = {name: rows[name] if name in rows.present else None for name in ("discounted", "gigabytes")}
    traffic = Traffic.from_rows(rows, requests=rows["requests"], **optional)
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
