"""Reading a table of delivered traffic."""

import os
import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from qpq_protocol._util.arrays import Flags, Floats, Indices
from qpq_protocol.limits import Limits
from qpq_protocol.market.schema import ANY_ZONE
from qpq_protocol.tables.batch import Batch, Bound
from qpq_protocol.tables.problems import Problems
from qpq_protocol.tables.reader import TableRows, convert
from qpq_protocol.tables.schema import Id, Number, Table
from qpq_protocol.tables.sources import read_file, read_frame

_TABLE = Table(
    "traffic",
    "max_candidates",
    (
        Id("item", limit="max_items"),
        Id("zone", optional=True, default=ANY_ZONE, limit="max_zones"),
        Number("requests", "a number from 0 up", 0),
        Number("discounted", "a number from 0 up", 0, optional=True),
        Number("gigabytes", "a number from 0 up", 0, optional=True),
        Id("time", optional=True),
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


def read_traffic(table: Any, window: tuple[datetime, datetime] | None, limits: Limits) -> Traffic:
    """`table` is a file's path or a data frame."""
    problems, limit = Problems(), Bound(limits, _TABLE.limit)
    if isinstance(table, str | os.PathLike):
        source, batches = os.fspath(table), read_file(Path(table), _TABLE, limit, problems)
    else:
        source, batches = "the traffic table", read_frame(table, _TABLE, limit)
    rows = convert(map(_with_unix_times, batches), source, _TABLE, limit, problems)
    requests = rows["requests"]
    if "discounted" in rows.present:
        problems.add(
            f"rows with more discounted requests than requests in {source}",
            np.flatnonzero(rows["discounted"] > requests),
            lambda row: f"{rows.where(row)}, column discounted: it is more than the row's requests",
        )
    timed = "time" in rows.present
    kept = _within(rows, window, problems) if timed else np.ones(rows.count, bool)
    problems.check()
    return Traffic(
        source,
        rows.names("zone"),
        rows.names("item"),
        rows["zone"][kept],
        rows["item"][kept],
        requests[kept],
        rows["discounted"][kept] if "discounted" in rows.present else None,
        rows["gigabytes"][kept] if "gigabytes" in rows.present else None,
        int(np.sum(~kept)) if timed else None,
    )


def _with_unix_times(batch: Batch) -> Batch:
    """The reader takes no timestamps. A window's ends are whole seconds, so dropping fractions is exact."""
    times = batch.columns.get("time")
    if times is None or not (pa.types.is_timestamp(times.type) or pa.types.is_date(times.type)):
        return batch
    seconds = times.cast(pa.timestamp("s", getattr(times.type, "tz", None)), safe=False).cast(pa.int64())
    return replace(batch, columns=batch.columns | {"time": seconds})


def _within(rows: TableRows, window: tuple[datetime, datetime] | None, problems: Problems) -> Flags:
    seconds = np.array([_seconds(text) for text in rows.names("time")])
    reason = "is neither a time such as 2030-01-31T18:00Z nor Unix seconds"
    rows.refuse_ids("time", np.isnan(seconds), reason, problems)
    start, end = (moment.timestamp() for moment in window) if window else (-np.inf, np.inf)
    within: Flags = ((start <= seconds) & (seconds < end))[rows["time"]]
    return within


def _seconds(text: str) -> float:
    if re.fullmatch(r"[0-9]{9,10}(\.[0-9]+)?", text):
        return float(text)
    try:
        moment = datetime.fromisoformat(text.removesuffix(" UTC")) if text[4:5] == "-" else None
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() if moment else np.nan
    except (ValueError, OverflowError):
        return np.nan
