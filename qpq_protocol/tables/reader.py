"""Turning any source into checked columns: floats for numbers, and integer codes for ids.

Every source, be it files or a data frame, yields `Batch`es of Arrow columns: see `sources` and `frames`.
`_Converter` checks each batch's cells, with the help of `cells`, and `TableRows` gathers the values. An id becomes a
code, numbered in the order in which ids are met. A bad cell does not stop the reading. It is noted in `Problems`, so
that one error can name them all.
"""

import bisect
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Flags
from qpq_protocol._util.text import quoted
from qpq_protocol.limits import Limits
from qpq_protocol.progress import activity
from qpq_protocol.tables.batch import Batch, Bound
from qpq_protocol.tables.cells import Codes, RunLengths, plain, read_ids, read_numbers
from qpq_protocol.tables.copies import notes_on_copies
from qpq_protocol.tables.folder import Folder, locate
from qpq_protocol.tables.frames import read_frame
from qpq_protocol.tables.numbers import Notation
from qpq_protocol.tables.parts import Parts
from qpq_protocol.tables.problems import SHOWN, Problems
from qpq_protocol.tables.reading import Reading, TableRecord
from qpq_protocol.tables.schema import Id, Number, Table
from qpq_protocol.tables.sources import read_parts

_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


@dataclass(eq=False, repr=False)
class TableRows:
    """A table's rows. After a problem, a bad number is NaN and a bad id is empty."""

    source: str
    table: Table
    codes: dict[str, Codes]
    present: set[str] = field(default_factory=set)
    """The columns in which some cell is filled."""
    count: int = 0
    record: TableRecord = field(init=False)
    runs: dict[str, list[RunLengths]] = field(default_factory=dict)
    """The codes of each column that is kept in runs, batch by batch."""
    _columns: dict[str, NDArray[Any]] = field(default_factory=dict)
    _starts: list[int] = field(default_factory=list)
    _places: list[Callable[[int], str]] = field(default_factory=list)

    def __getitem__(self, name: str) -> NDArray[Any]:
        """A whole column, which is not a copy. One that the table lacks is full of its default."""
        if name in self.present:
            if name in self.runs:
                return np.concatenate([runs.by_row() for runs in self.runs[name]])
            return self._columns[name]
        column = next(column for column in self.table.columns if column.name == name)
        if isinstance(column, Number):
            return np.full(self.count, column.default, np.float64)
        return np.zeros(self.count, np.int32)

    def reading(self) -> Reading:
        """The record and the notes of this table alone."""
        return Reading.of((self.table, self.record))

    def names(self, column: str) -> list[str]:
        """The ids that the column's codes stand for."""
        return list(self.codes[column])

    def last_id(self, column: str) -> str:
        codes = self.runs[column][-1].values if column in self.runs else self[column]
        return str(self.names(column)[codes[-1]])

    def where(self, row: int) -> str:
        batch = bisect.bisect_right(self._starts, row) - 1
        return self._places[batch](row - self._starts[batch])

    def _append(self, values: Mapping[str, RunLengths], batch: Batch) -> None:
        """Add a batch's rows. Each column grows in place, so that the rows are never held twice."""
        start, stop = self.count, self.count + len(batch)
        for name, runs in values.items():
            if name in self.runs:
                self.runs[name].append(runs)
                continue
            if name not in self._columns:
                self._columns[name] = np.empty(max(stop, batch.expected_rows), runs.values.dtype)
            elif len(self._columns[name]) < stop:
                self._columns[name].resize(stop + stop // 16, refcheck=False)
            self._columns[name][start:stop] = runs.values
        self._starts.append(start)
        self._places.append(batch.where)
        self.count = stop

    def _trim(self) -> None:
        self._columns = {name: column for name, column in self._columns.items() if name in self.present}
        for column in self._columns.values():
            column.resize(self.count, refcheck=False)

    def refuse_repeats(self, problems: Problems, *columns: str) -> None:
        """Note each row that has the same ids as an earlier one."""
        keys = np.zeros(self.count, np.int64)
        for column in columns:
            keys = keys * len(self.codes[column]) + self[column]
        if (keys[1:] > keys[:-1]).all():
            return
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
    """Read a table from the path of its file or its parts, from a party's `Folder`, or from a data frame.

    Raises:
        InputError: With all of its problems.
    """
    problems = Problems()
    rows = try_table(source, table, limits or Limits(), problems)
    problems.check()
    assert rows is not None
    return rows


def try_table(
    source: Any,
    table: Table,
    limits: Limits,
    problems: Problems,
    shared: Mapping[str, Codes] | None = None,
    adapt: Callable[[Batch], Batch] | None = None,
) -> TableRows | None:
    """Read a table and note its problems. Return None if it cannot be read to its end.

    A column in `shared` goes on numbering its ids where another table stopped. `adapt` may change each batch
    before its cells are converted.
    """
    limit = Bound(limits, table.limit)
    with problems.collecting():
        if isinstance(source, Folder):
            source = source.parts(table)
        elif isinstance(source, str | os.PathLike):
            source = locate(Path(source))
        if isinstance(source, Parts):
            name, batches = str(source.path), read_parts(source, table, limit, problems)
        else:
            name, batches = f"the {table.name} table", read_frame(source, table, limit)
        rows = convert(map(adapt, batches) if adapt else batches, name, table, limit, problems, shared)
        if isinstance(source, Parts):
            notes = (*source.notes, *notes_on_copies(source, table, limit), *rows.record.guesses)
            rows.record = replace(rows.record, files=len(source.files), guesses=notes)
        return rows
    return None


def convert(
    batches: Iterable[Batch],
    source: str,
    table: Table,
    limit: Bound,
    problems: Problems,
    shared: Mapping[str, Codes] | None = None,
) -> TableRows:
    """Check and gather batches that all have the same columns."""
    converter = _Converter(source, table, limit, problems, shared or {})
    # Copying into fresh memory takes as long as checking does, so another thread does it, a batch behind.
    with (
        ThreadPoolExecutor(1, thread_name_prefix="qpq-reader") as pool,
        activity(f"Reading {table.name}", "rows") as work,
    ):
        storing = None
        for batch in work.counting(filter(len, batches), len):
            values = converter.values(batch)
            if storing:
                storing.result()
            storing = pool.submit(converter.rows._append, values, batch)
        if storing:
            storing.result()
    rows = converter.finish()
    pa.default_memory_pool().release_unused()
    return rows


class _Converter:
    """Checks one table's batches in turn, and gathers what they tell of their source."""

    def __init__(
        self, source: str, table: Table, limit: Bound, problems: Problems, shared: Mapping[str, Codes]
    ) -> None:
        ids = [column for column in table.columns if isinstance(column, Id)]
        codes = {column.name: shared.get(column.name, {}) for column in ids}
        self.rows = TableRows(source, table, codes, runs={c.name: [] for c in ids if c.in_runs})
        self._limit, self._problems, self._notation = limit, problems, Notation()
        self._count = 0
        self._gaps: dict[str, list[NDArray[np.intp] | range]] = {}
        """The empty cells of columns without a default. They are faults unless the column is wholly empty."""
        self._empty_cells = Counter[str]()
        self._stored: set[str] = set()
        self._renamed: dict[str, str] = {}
        self._unused: dict[str, None] = {}
        self._notes: dict[str, None] = {}

    def values(self, batch: Batch) -> dict[str, RunLengths]:
        source, codes, problems = self.rows.source, self.rows.codes, self._problems
        self._limit.check(source, self._count + len(batch))
        cells = {
            name: plain(array, name in codes, f"{source}, column {name}")
            for name, array in batch.columns.items()
        }
        self._notation.observe((array for name, array in cells.items() if name not in codes), batch.delimiter)
        values = {}
        for column in (column for column in self.rows.table.columns if column.name in cells):
            name = column.name
            if isinstance(column, Id):
                values[name], blank = read_ids(
                    cells[name], column, codes[name], batch, source, problems, self.rows.table.verbatim
                )
                if column.limit:
                    Bound(self._limit.limits, column.limit).check(source, len(codes[name]), f"{name}s")
            else:
                values[name], blank = read_numbers(
                    cells[name], column, self._notation, batch, source, problems
                )
            self._count_empty(column, blank, len(batch))
        self._count += len(batch)
        self._stored.update(batch.header.positions)
        self._renamed |= batch.header.renamed
        self._unused |= dict.fromkeys(batch.header.unused)
        self._notes |= dict.fromkeys(batch.notes)
        return values

    def _count_empty(self, column: Id | Number, blank: NDArray[np.intp], rows: int) -> None:
        if len(blank) < rows or not column.optional:
            self.rows.present.add(column.name)
        self._empty_cells[column.name] += len(blank)
        if column.default is None and len(blank):
            gap = range(self._count, self._count + rows) if len(blank) == rows else self._count + blank
            self._gaps.setdefault(column.name, []).append(gap)

    def finish(self) -> TableRows:
        rows, columns = self.rows, self.rows.table.columns
        rows._trim()
        for name in (name for name in self._gaps if name in rows.present):
            for gap in self._gaps[name]:
                _note_empty(rows, name, gap, self._problems)
        for column in columns:
            if isinstance(column, Id) and column.default and column.name not in rows.present:
                rows.codes[column.name] = {column.default: 0}
        _refuse_totals(rows, self._problems)
        rows.record = TableRecord(
            rows.table.name,
            rows.source,
            rows.count,
            columns=tuple(column.name for column in columns if column.name in self._stored),
            renamed=self._renamed,
            unused=tuple(self._unused),
            absent=tuple(c.name for c in columns if c.if_absent and c.name not in rows.present),
            empty_cells={name: n for name, n in self._empty_cells.items() if n and name in rows.present},
            guesses=tuple(self._notes)[:SHOWN],
        )
        return rows


def _refuse_totals(rows: TableRows, problems: Problems) -> None:
    """Refuse a last row that sums the others, which would pass for one more item or cache."""
    first = rows.table.columns[0].name
    if rows.count < 3 or not _TOTAL.fullmatch(rows.last_id(first)):
        return
    columns = [rows[name] for name in rows.present if name not in rows.codes]
    for name in rows.present.intersection(rows.codes):  # A spreadsheet sums ids too, if they are numbers.
        if all(map(str.isdecimal, rows.codes[name])):
            columns.append(np.array([float(digits) for digits in rows.codes[name]])[rows[name]])
    if any(np.isclose(values[-1], values[:-1].sum(), rtol=1e-2, atol=0) for values in columns):
        problems.add("totals", [rows.count - 1], lambda row: f"{rows.where(row)}: this is a total: delete it")


def _note_empty(rows: TableRows, name: str, gap: NDArray[np.intp] | range, problems: Problems) -> None:
    kind = f"empty cells in column {name} of {rows.source}"
    problems.add(kind, gap, lambda row: f"{rows.where(row)}, column {name}: the cell is empty")
