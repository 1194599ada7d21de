"""Turning any source into checked columns: floats for numbers, and integer codes for ids."""

import bisect
import itertools
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Flags, Indices
from qpq_protocol._util.text import quoted
from qpq_protocol.errors import InputError
from qpq_protocol.limits import MAX_AMOUNT, Limits
from qpq_protocol.tables.batch import Batch, Bound
from qpq_protocol.tables.buffers import distinct
from qpq_protocol.tables.ids import canonical, unescape
from qpq_protocol.tables.numbers import Notation
from qpq_protocol.tables.problems import Problems
from qpq_protocol.tables.schema import Id, Number, Table
from qpq_protocol.tables.sources import Folder, read_file, read_frame

Chunk = dict[str, NDArray[Any]]
Codes = dict[str, int]
"""Ids, numbered from 0 in the order in which they were met."""

# What other alphabets look like when they are read as Windows-1252.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|\ufffd|[a-zA-Z][³¹£¥¿¾¼¯][a-z]|[³£¹][a-z]")
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


@dataclass(eq=False, repr=False)
class TableRows:
    """A table's rows. After a problem, a bad number is NaN and a bad id is empty."""

    source: str
    table: Table
    codes: dict[str, Codes]
    chunks: list[Chunk] = field(default_factory=list)
    present: set[str] = field(default_factory=set)
    """The columns in which some cell is filled."""
    count: int = 0
    _starts: list[int] = field(default_factory=list)
    _places: list[Callable[[int], str]] = field(default_factory=list)

    def __getitem__(self, name: str) -> NDArray[Any]:
        """A whole column. One that the table lacks is full of its default."""
        if name in self.present:
            return np.concatenate([chunk[name] for chunk in self.chunks])
        column = next(column for column in self.table.columns if column.name == name)
        if isinstance(column, Number):
            return np.full(self.count, column.default, np.float64)
        return np.zeros(self.count, np.int32)

    def names(self, column: str) -> list[str]:
        """The ids that the column's codes stand for."""
        return list(self.codes[column])

    def where(self, row: int) -> str:
        chunk = bisect.bisect_right(self._starts, row) - 1
        return self._places[chunk](row - self._starts[chunk])

    def append(self, chunk: Chunk, where: Callable[[int], str]) -> None:
        self.chunks.append(chunk)
        self._starts.append(self.count)
        self._places.append(where)
        self.count += len(next(iter(chunk.values())))

    def refuse_repeats(self, problems: Problems, *columns: str) -> None:
        """Note each row that has the same ids as an earlier one."""
        keys = np.zeros(self.count, np.int64)
        for column in columns:
            keys = keys * len(self.codes[column]) + self[column]
        order = np.argsort(keys, kind="stable")
        ranked = keys[order]

        def describe(at: int) -> str:
            ids = " with ".join(f"{c} {quoted(self.names(c)[self[c][order[at]]])}" for c in columns)
            return self.repeat(order[at + 1], order[at], ids)

        problems.add(f"duplicate rows in {self.source}", np.flatnonzero(ranked[1:] == ranked[:-1]), describe)

    def refuse_ids(self, column: str, strange: Flags, reason: str, problems: Problems) -> None:
        """Note the first row of each id that is marked as strange."""
        if "" in self.codes[column]:  # It stands for the bad ids, which have their own message.
            strange[self.codes[column][""]] = False
        if strange.any():
            codes, names = self[column], self.names(column)
            found = np.flatnonzero(strange[codes])
            problems.add(
                f"{column}s like this in {self.source}",
                np.sort(found[np.unique(codes[found], return_index=True)[1]]),
                lambda row: f"{self.where(row)}, column {column}: {quoted(names[codes[row]])} {reason}",
            )

    def repeat(self, row: int, earlier: int, ids: str) -> str:
        first = self.where(earlier).removeprefix(f"{self.source}, ")
        return f"{self.where(row)}: duplicate of {first}: {ids} appears twice"


def read_table(source: Any, table: Table, limits: Limits | None = None) -> TableRows:
    """Read a `Path`, a `Folder` or a data frame, or raise all of its problems."""
    problems = Problems()
    rows = try_table(source, table, limits or Limits(), problems)
    problems.check()
    assert rows is not None
    return rows


def try_table(
    source: Any, table: Table, limits: Limits, problems: Problems, shared: Mapping[str, Codes] | None = None
) -> TableRows | None:
    """Read a table and note its problems. Return None if it cannot be read to its end.

    A column in `shared` goes on numbering its ids where another table stopped.
    """
    limit = Bound(limits, table.limit)
    with problems.collecting():
        if isinstance(source, Folder):
            source = source.file(table)
        if isinstance(source, Path):
            name, batches = str(source), read_file(source, table, limit, problems)
        else:
            name, batches = f"the {table.name} table", read_frame(source, table, limit)
        return convert(batches, name, table, limit, problems, shared)
    return None


def convert(
    batches: Iterable[Batch],
    source: str,
    table: Table,
    limit: Bound,
    problems: Problems,
    shared: Mapping[str, Codes] | None = None,
) -> TableRows:
    codes = {c.name: (shared or {}).get(c.name, {}) for c in table.columns if isinstance(c, Id)}
    rows, notation = TableRows(source, table, codes), Notation()
    gaps: dict[str, list[NDArray[np.intp] | range]] = {}
    for batch in batches:
        count = len(next(iter(batch.columns.values())))
        if not count:
            continue
        limit.check(source, rows.count + count)
        cells = {
            name: _plain(array, name in codes, f"{source}, column {name}")
            for name, array in batch.columns.items()
        }
        notation.observe((array for name, array in cells.items() if name not in codes), batch.delimiter)
        chunk: Chunk = {}
        for column in (column for column in table.columns if column.name in cells):
            name = column.name
            if isinstance(column, Id):
                chunk[name], blank = _ids(cells[name], column, codes[name], batch, source, problems)
                if column.limit:
                    Bound(limit.limits, column.limit).check(source, len(codes[name]), f"{name}s")
            else:
                chunk[name], blank = _numbers(cells[name], column, notation, batch, source, problems)
            if len(blank) < count or not column.optional:
                rows.present.add(name)
            if column.default is None and len(blank):
                everywhere = range(rows.count, rows.count + count)
                gaps.setdefault(name, []).append(everywhere if len(blank) == count else rows.count + blank)
        rows.append(chunk, batch.where)
    for name in (name for name in gaps if name in rows.present):
        for gap in gaps[name]:
            _note_empty(rows, name, gap, problems)
    for column in table.columns:
        if isinstance(column, Id) and column.default and column.name not in rows.present:
            codes[column.name] = {column.default: 0}
    _refuse_totals(rows, problems)
    pa.default_memory_pool().release_unused()
    return rows


def _refuse_totals(rows: TableRows, problems: Problems) -> None:
    """A spreadsheet's last row often sums the others, and would pass for one more item or cache."""
    first = rows.table.columns[0].name
    if rows.count < 3 or not _TOTAL.fullmatch(rows.names(first)[rows.chunks[-1][first][-1]]):
        return
    columns = (rows[name] for name in rows.present if name not in rows.codes)
    if any(np.isclose(values[-1], values[:-1].sum(), rtol=1e-2, atol=0) for values in columns):
        problems.add("totals", [rows.count - 1], lambda row: f"{rows.where(row)}: this is a total: delete it")


def _note_empty(rows: TableRows, name: str, gap: NDArray[np.intp] | range, problems: Problems) -> None:
    kind = f"empty cells in column {name} of {rows.source}"
    problems.add(kind, gap, lambda row: f"{rows.where(row)}, column {name}: the cell is empty")


def _plain(cells: pa.Array, is_id: bool, place: str) -> pa.Array:
    """The column in a type that Arrow's functions accept."""
    if pa.types.is_dictionary(cells.type) and not is_id:
        cells = cells.dictionary_decode()
    kind = cells.type
    if pa.types.is_nested(kind) or pa.types.is_temporal(kind):
        raise InputError(f"{place}: holds {kind}, not {'ids' if is_id else 'numbers'}")
    if pa.types.is_null(kind) or pa.types.is_string_view(kind) or (pa.types.is_decimal(kind) and not is_id):
        return cells.cast(pa.large_string())  # A decimal rounds correctly by way of its text.
    if is_id and (pa.types.is_float32(kind) or pa.types.is_float16(kind)):
        raise InputError(f"{place}: holds {kind}, which loses the digits of ids: store them as text")
    if isinstance(kind, pa.BaseExtensionType):
        return pa.array([None if cell is None else str(cell) for cell in cells.to_pylist()], pa.string())
    return cells


def _ids(
    cells: pa.Array, column: Id, codes: Codes, batch: Batch, source: str, problems: Problems
) -> tuple[Indices, NDArray[np.intp]]:
    """Each cell's code, and the rows whose cell is empty."""
    values, indices = distinct(cells)
    if batch.delimiter:
        values = [value and unescape(value.strip()) for value in values]
    # Rows in no order name the same ids in every batch, so only the new ones get a closer look.
    found = np.fromiter(map(codes.get, values, itertools.repeat(-1)), np.int32, len(values))
    empty, faults = [], {}
    for index in np.flatnonzero((found < 0) | (found == codes.get("", -1))).tolist():
        value = values[index]
        try:
            if batch.guessed_encoding and _NOT_WESTERN.search(value or ""):
                raise ValueError(f"{quoted(value)} is in an unknown code page: save the file as UTF-8")
            name = canonical(value)
            if not name:
                empty.append(index)
                name = column.default or ""
            elif column.keyword and name.casefold() == column.keyword:
                name = column.keyword
        except ValueError as error:
            name, faults[index] = "", str(error)
        found[index] = codes.setdefault(name, len(codes))
    if faults:
        problems.add(
            f"bad ids in column {column.name} of {source}",
            np.flatnonzero(np.isin(indices, list(faults))),
            lambda row: f"{batch.where(row)}, column {column.name}: {faults[indices[row]]}",
        )
    return found[indices], np.flatnonzero(np.isin(indices, empty) if empty else [])


def _numbers(
    cells: pa.Array, column: Number, notation: Notation, batch: Batch, source: str, problems: Problems
) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """Each cell's value, and the rows whose cell is empty."""
    values, blank, advice = notation.read(cells, column)
    if column.default == -np.inf and pa.types.is_floating(cells.type):
        blank |= np.isnan(values) | (values == -np.inf)  # An array has no other way to say "none".
    good = (values >= column.low) & (values <= column.high)
    if column.kind in ("count", "flag"):
        good &= values == np.floor(values)

    def describe(row: int) -> str:
        cell = cells[row].as_py()
        too_large = MAX_AMOUNT < abs(values[row]) < np.inf
        reason = (
            f"is beyond {MAX_AMOUNT:g}, the limit for a number" if too_large else f"is not {column.wanted}"
        )
        return f"{batch.where(row)}, column {column.name}: {quoted(str(cell))} {advice.get(cell, reason)}"

    if not good.all():
        problems.add(
            f"bad values in column {column.name} of {source}", np.flatnonzero(~good & ~blank), describe
        )
        values[~good] = np.nan
        values[blank] = np.nan if column.default is None else column.default
    return values == 1 if column.kind == "flag" else values, np.flatnonzero(blank)
