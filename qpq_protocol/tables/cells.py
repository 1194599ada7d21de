"""Turning one batch's cells into checked values: integer codes for ids, and floats for numbers."""

import itertools
import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Indices
from qpq_protocol._util.text import quoted
from qpq_protocol.errors import InputError
from qpq_protocol.limits import MAX_AMOUNT
from qpq_protocol.tables.batch import Batch
from qpq_protocol.tables.buffers import by_type, distinct, is_mixed, is_text, per_type, runs
from qpq_protocol.tables.ids import SPREADSHEET_ERRORS, are_canonical, canonical, unescape
from qpq_protocol.tables.numbers import Notation
from qpq_protocol.tables.problems import Problems
from qpq_protocol.tables.schema import Id, Number

Codes = dict[str, int]
"""Ids, numbered from 0 in the order in which they were met."""

# What other alphabets look like when they are read as Windows-1252.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|\ufffd|[a-zA-Z][³¹£¥¿¾¼¯][a-z]|[³£¹][a-z]")
_NO_ROWS = np.empty(0, np.intp)


class RunLengths(NamedTuple):
    """Values for consecutive rows. Each stands for as many rows as `lengths` says, or for one if that is None."""

    values: NDArray[Any]
    lengths: NDArray[np.intp] | None = None

    def by_row(self) -> NDArray[Any]:
        return self.values if self.lengths is None else np.repeat(self.values, self.lengths)


def plain(cells: pa.Array, is_id: bool, place: str) -> pa.Array:
    """The column in a type that Arrow's functions accept."""
    if pa.types.is_dictionary(cells.type) and not is_id:
        cells = cells.dictionary_decode()
    kind = cells.type
    if is_mixed(cells):
        return cells
    if pa.types.is_nested(kind) or pa.types.is_temporal(kind):
        raise InputError(f"{place}: holds {kind}, not {'ids' if is_id else 'numbers'}")
    if pa.types.is_null(kind) or pa.types.is_string_view(kind):
        return cells.cast(pa.large_string())
    if is_id and (pa.types.is_float32(kind) or pa.types.is_float16(kind)):
        raise InputError(f"{place}: holds {kind}, which loses the digits of ids: store them as text")
    if is_id and pa.types.is_integer(kind):
        coded = cells.dictionary_encode()
        return pa.DictionaryArray.from_arrays(coded.indices, coded.dictionary.cast(pa.string()), safe=False)
    if isinstance(kind, pa.BaseExtensionType):
        if not is_id:
            return plain(cells.storage, is_id, place)
        return pa.array([None if cell is None else str(cell) for cell in cells.to_pylist()], pa.string())
    return cells


def read_ids(
    cells: pa.Array, column: Id, codes: Codes, batch: Batch, source: str, problems: Problems, verbatim: bool
) -> tuple[RunLengths, NDArray[np.intp]]:
    """The cells' codes, and the rows whose cell is empty. New ids are added to `codes`."""
    cells, lengths = runs(cells) if column.in_runs else (cells, None)
    values, indices = distinct(cells)
    if batch.delimiter:
        values = [value and unescape(value.strip()) for value in values]
    elif is_mixed(cells) and any(map(is_text, by_type(cells))):
        values = [None if value != value else value for value in values]  # pandas writes empty text as NaN.
    refused = frozenset() if verbatim else SPREADSHEET_ERRORS
    found, empty, faults = _look_up(values, column, codes, batch.guessed_encoding, refused)
    coded = RunLengths(found.take(indices), lengths)
    if not (empty or faults):
        return coded, _NO_ROWS
    by_row = RunLengths(indices, lengths).by_row()
    problems.add(
        f"bad ids in column {column.name} of {source}",
        np.flatnonzero(np.isin(by_row, list(faults))),
        lambda row: f"{batch.where(row)}, column {column.name}: {faults[by_row[row]]}",
    )
    return coded, np.flatnonzero(np.isin(by_row, empty))


def _look_up(
    values: list[Any], column: Id, codes: Codes, guessed_encoding: bool, refused: frozenset[str]
) -> tuple[Indices, list[int], dict[int, str]]:
    """Each value's code; the indices of the empty values; and what is wrong with the bad ones."""
    # Rows in no order name the same ids in every batch, so only the new ones get a closer look.
    found = np.fromiter(map(codes.get, values, itertools.repeat(-1)), np.int32, len(values))
    unknown = np.flatnonzero((found < 0) | (found == codes.get("", -1))).tolist()
    new = values if len(unknown) == len(values) else [values[index] for index in unknown]
    if not column.keyword and are_canonical(new, refused):
        found[unknown] = _add(new, codes)
        return found, [], {}
    empty, faults = [], {}
    for index, value in zip(unknown, new, strict=True):
        try:
            if guessed_encoding and isinstance(value, str) and _NOT_WESTERN.search(value):
                raise ValueError(f"{quoted(value)} is in an unknown code page: save the file as UTF-8")
            name = canonical(value)
            if name in refused:
                raise ValueError(f"{quoted(name)} is a spreadsheet's error, not an id: correct the formula")
            if not name:
                empty.append(index)
                name = column.default or ""
            elif column.keyword and name.casefold() == column.keyword:
                name = column.keyword
        except ValueError as error:
            name, faults[index] = "", str(error)
        found[index] = codes.setdefault(name, len(codes))
    return found, empty, faults


def _add(names: list[str], codes: Codes) -> NDArray[np.intp]:
    """Number ids that `codes` lacks. Doing so all at once is quicker, but right only if none is there twice."""
    first = len(codes)
    codes.update(zip(names, itertools.count(first)))
    if len(codes) == first + len(names):
        return np.arange(first, len(codes))
    codes.update(zip(dict.fromkeys(names), itertools.count(first)))
    return np.array([codes[name] for name in names])


def read_numbers(
    cells: pa.Array, column: Number, notation: Notation, batch: Batch, source: str, problems: Problems
) -> tuple[RunLengths, NDArray[np.intp]]:
    """The cells' values, and the rows whose cell is empty."""
    values, blank, advice = notation.read(cells, column)
    if factor := batch.header.factors.get(column.name):
        values = values * factor.numerator / factor.denominator  # So 1,540,000,000 bytes is the float 1.54.
    whole = column.kind in ("count", "flag")
    if not whole and column.low <= values.min() and values.max() <= column.high:  # A NaN fails both tests.
        return RunLengths(values.astype(np.float32) if column.is_coarse else values), _NO_ROWS
    if column.default in (-np.inf, np.inf):  # Floats have no other way to say "none".
        floats = per_type(cells, lambda each: np.full(len(each), pa.types.is_floating(each.type)))
        blank |= floats & (np.isnan(values) | (values == column.default))
    good = (values >= column.low) & (values <= column.high)
    if whole:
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
        values = np.where(good, values, np.nan)
        values[blank] = np.nan if column.default is None else column.default
    kept = values == 1 if column.kind == "flag" else values.astype(np.float32) if column.is_coarse else values
    return RunLengths(kept), np.flatnonzero(blank)
