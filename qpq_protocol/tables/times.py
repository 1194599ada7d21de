"""Times as logs and warehouses write them, in one column or spread over several, as Unix seconds."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qpq_protocol._util.arrays import Flags, Floats
from qpq_protocol._util.text import quoted
from qpq_protocol.tables.batch import Batch
from qpq_protocol.tables.buffers import distinct, from_numpy, is_mixed, is_text, per_type, to_flags, to_numpy
from qpq_protocol.tables.problems import Problems
from qpq_protocol.tables.schema import Number


def _column(name: str, *aliases: str, if_absent: str = "") -> Number:
    return Number(name, "a time", optional=True, aliases=aliases, if_absent=if_absent)


TIME_COLUMNS = (
    _column(
        "time",
        *("timestamp", "date_time", "event_time", "time_utc", "ts"),
        *("time_local", "time_iso8601", "EdgeStartTimestamp"),
        if_absent="every row counts",
    ),
    _column("date", "dt", "ds", "event_date", "log_date"),
    *(_column(name) for name in ("year", "month", "day")),
    _column("hour", "hr"),
)
"""The columns that can tell a row's time. `with_seconds` leaves only the first of them."""

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = r"(?:[T :](?P<clock>[0-9][0-9:.,]*) ?(?:UTC|GMT|Z)?(?P<offset>[+-][0-9:]+)?(?: UTC)?)?"
_YEAR_FIRST = re.compile(
    rf"(?P<year>[0-9]{{4}})(?P<gap>[-/]?)(?P<month>[0-9]{{2}})(?P=gap)(?P<day>[0-9]{{2}}){_CLOCK}(?: UTC)?",
    re.I,
)
_MONTH_BY_NAME = re.compile(  # As nginx and HTTP write it.
    rf"(?:[a-z]{{3}}, )?(?P<day>[0-9]{{1,2}})[-/ ](?P<month>{'|'.join(_MONTHS)})[-/ ](?P<year>[0-9]{{4}}){_CLOCK}",
    re.I,
)
_COMPACT = re.compile(  # As in 2030013118, 20300131183000 or 2030-01-31-18.
    r"(?P<year>20[0-9]{2})(?P<gap>[-/]?)(?P<month>[0-9]{2})(?P=gap)(?P<day>[0-9]{2})"
    r"(?:[-_/](?![0-9]{4})|_|(?<=[0-9]{8}))(?P<clock>[0-9]{2}(?:-?[0-9]{2}){0,2})Z?(?P<offset>)"
)
_UNIX = re.compile(r"([0-9]{9,10})(?:\.[0-9]+)?|([0-9]{10})(?:[0-9]{3}){1,3}(?:\.[0-9]+)?")
_DAY = 86_400
_WANTED = "is neither a time such as 2030-01-31T18:00Z nor Unix time"


def with_seconds(batch: Batch, problems: Problems) -> Batch:
    """The batch with one column `time` of Unix seconds, or with none if its columns do not tell the time.

    A time is in UTC unless it says otherwise. Fractions of a second are dropped, which is exact for a window
    whose ends are whole seconds.
    """
    names = [column.name for column in TIME_COLUMNS]
    stored = {name: batch.columns[name] for name in names if name in batch.columns}
    if not stored:
        return batch
    others = {name: cells for name, cells in batch.columns.items() if name not in stored}
    empty = {name: _empty(cells) for name, cells in stored.items()}
    given = {name: cells for name, cells in stored.items() if not empty[name].all()}
    seconds, used = _own_first(given, batch.from_folders)
    if seconds is None:
        header = replace(batch.header, unused=(*batch.header.unused, *given))
        return replace(batch, columns=others | {"time": pa.nulls(len(batch))}, header=header)
    blank = np.logical_and.reduce([empty[name] for name in used])

    def describe(row: int) -> str:
        cells = " ".join(str(given[name][row]) for name in used if not empty[name][row])
        return f"{batch.where(row)}, column {' and '.join(used)}: {quoted(cells)} {_WANTED}"

    problems.add("bad times", np.flatnonzero(np.isnan(seconds) & ~blank), describe)
    return replace(batch, columns=others | {"time": from_numpy(np.nan_to_num(seconds), ~blank)})


def _own_first(
    given: Mapping[str, pa.Array], from_folders: frozenset[str]
) -> tuple[Floats | None, list[str]]:
    """As `_seconds`, but the file's own columns overrule its folders, which may give the day of the export.

    A folder can still tell the hour within the file's own date.
    """
    own = {name: cells for name, cells in given.items() if name not in from_folders}
    stated, columns = _seconds(own) if len(own) < len(given) else (None, [])
    if stated is None or np.isnan(stated).all():
        return _seconds(given)
    if "time" in columns or "hour" in columns:
        return stated, columns
    finer, used = _seconds(own | {name: given[name] for name in ("time", "hour") if name in given})
    assert finer is not None
    overruled = np.isnan(stated) | (finer < stated) | (finer >= stated + _DAY)
    return np.where(overruled, stated, finer), list(dict.fromkeys(columns + used))


def _empty(cells: pa.Array) -> Flags:
    if is_mixed(cells):
        return per_type(cells, _empty)
    empty = to_flags(cells.is_null(nan_is_null=True))
    if is_text(cells):
        empty |= to_flags(pc.match_substring_regex(cells, r"^\s*$"))
    return empty


def _seconds(given: Mapping[str, pa.Array]) -> tuple[Floats | None, list[str]]:
    """Each row's time, which is NaN where it is unreadable, and the columns that it comes from."""
    fine = "time" if "time" in given else "hour" if "hour" in given else None
    whole = _moments(given[fine], is_time=fine == "time") if fine else None
    if fine and whole is not None and not np.isnan(whole).any():
        return whole, [fine]
    days, used = _days(given, midnight=fine is not None)
    if whole is None or fine is None:
        return days, used
    if days is None:  # A bare hour of the day says nothing.
        return (None, []) if fine == "hour" and np.isnan(whole).all() else (whole, [fine])
    within = _each(given[fine], _time_of_day if fine == "time" else _hour)
    return np.where(np.isnan(whole), days + within, whole), [*used, fine]


def _days(given: Mapping[str, pa.Array], *, midnight: bool) -> tuple[Floats | None, list[str]]:
    """Each row's date, and its columns. `midnight` drops a time of day, since another column has it too."""
    if "date" in given:
        return _moments(given["date"], midnight=midnight), ["date"]
    if {"year", "month", "day"} <= given.keys():
        year, month, day = (_each(given[name], _whole) for name in ("year", "month", "day"))
        digits = np.where((month < 100) & (day < 100), year * 10_000 + month * 100 + day, np.nan)
        return _each(from_numpy(digits), _moment), ["year", "month", "day"]
    if "day" in given and not np.isnan(days := _moments(given["day"], midnight=midnight)).all():
        return days, ["day"]
    return None, []


def _moments(cells: pa.Array, *, is_time: bool = False, midnight: bool = False) -> Floats:
    """Each cell as Unix seconds, or NaN.

    Ten digits such as 2030013118 are both an hour and a Unix time from 2033 on. They are taken for the hour,
    except in a column of times where some other such cell is no hour.
    """
    if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        numbers = cells.cast(pa.timestamp("s", getattr(cells.type, "tz", None)), safe=False).cast(pa.int64())
        return np.where(to_flags(numbers.is_null()), np.nan, to_numpy(numbers, np.int64))
    seconds = _each(cells, partial(_moment, midnight=midnight))
    if is_time and np.isnan(seconds).any():
        unix = _each(cells, _unix)
        if (np.isnan(seconds) & ~np.isnan(unix)).any():
            return np.where(np.isnan(unix), seconds, unix)
    return seconds


def _each(cells: pa.Array, parse: Callable[[str], float]) -> Floats:
    """Parse each distinct cell once."""
    if is_mixed(cells):
        return per_type(cells, partial(_each, parse=parse))
    if pa.types.is_nested(cells.type):
        return np.full(len(cells), np.nan)
    if pa.types.is_time(cells.type) or pa.types.is_string_view(cells.type):
        cells = cells.cast(pa.string())
    values, indices = distinct(cells)
    exact = cells.type != pa.float32()  # Its 24 bits would put a time off by minutes.
    texts = (
        f"{value:f}".removesuffix(".000000") if exact and isinstance(value, float) else str(value)
        for value in values
    )
    return np.array([parse(text.strip()) for text in texts], float)[indices]


def _unix(text: str) -> float:
    """Read a Unix time in seconds, or thousandths, millionths or billionths of them, as whole seconds, or NaN."""
    match = _UNIX.fullmatch(text)
    return float(match[1] or match[2]) if match else np.nan


def _moment(text: str, midnight: bool = False) -> float:
    text = text.strip("[]")
    match = _COMPACT.fullmatch(text)
    if not match and not math.isnan(unix := _unix(text)):
        return unix
    match = match or _YEAR_FIRST.fullmatch(text) or _MONTH_BY_NAME.fullmatch(text)
    if match:
        month = match["month"] if match["month"].isdigit() else _MONTHS.index(match["month"].lower()) + 1
        clock = re.sub("^([0-9]:)", r"0\1", match["clock"] or "00").replace("-", "")
        text = f"{match['year']}-{month:0>2}-{match['day']:0>2}T{clock}{match['offset'] or ''}"
    elif text[4:6] != "-W":  # A date by its week is ISO 8601 too.
        return np.nan
    try:
        moment = datetime.fromisoformat(text)
        if midnight:
            moment = moment.replace(hour=0, minute=0, second=0)
        return moment.replace(microsecond=0, tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return np.nan


def _time_of_day(text: str) -> float:
    return _moment(f"1970-01-01 {text}") if ":" in text else np.nan


def _hour(text: str) -> float:
    return 3600 * _whole(text) if _whole(text) < 24 else _time_of_day(text)


def _whole(text: str) -> float:
    return float(text) if re.fullmatch("[0-9]{1,4}", text) else np.nan
