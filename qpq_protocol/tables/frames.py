"""Reading tables that are in memory: data frames of any library, and columns or records in plain Python."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from qpq_protocol.errors import InputError, TransportError
from qpq_protocol.tables.batch import BATCH_ROWS, Batch, Bound, RowNumbers
from qpq_protocol.tables.buffers import from_numpy, from_strings
from qpq_protocol.tables.schema import Table


@dataclass(frozen=True)
class Arrays:
    """Columns whose rows have better names than their numbers."""

    columns: Mapping[str, Any]
    where: Callable[[int], str]


def read_frame(frame: Any, table: Table, limit: Bound) -> Iterator[Batch]:
    """Read a pandas, Polars, Dask or Arrow table, or plain columns or records. Rows are counted from 0, as there."""
    source = f"the {table.name} table"
    where = frame.where if isinstance(frame, Arrays) else None
    try:
        given = _columns(frame.columns if where else frame, source)
    except pa.ArrowException as error:
        raise InputError(f"cannot read {source}: {error}") from None
    header = table.match([str(label) for label, _ in given], source)
    chosen = _aligned({name: given[at][1] for name, at in header.positions.items()}, source)
    columns = {name: to_arrow(values, f"{source}, column {name}") for name, values in chosen.items()}
    if len({len(column) for column in columns.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(column):,}" for name, column in columns.items())
        raise InputError(f"{source} has columns of different lengths: {lengths}")
    whole = pa.Table.from_arrays(list(columns.values()), list(columns))
    limit.check(source, len(whole))
    first = 0
    for rows in whole.to_batches(BATCH_ROWS):
        place = _shifted(where, first) if where else RowNumbers(source, range(first, first + len(rows)))
        yield Batch(
            dict(zip(columns, rows.columns, strict=True)), place, header=header, expected_rows=len(whole)
        )
        first += len(rows)


def _shifted(where: Callable[[int], str], first: int) -> Callable[[int], str]:
    return lambda row: where(first + row)


def _columns(frame: Any, source: str) -> list[tuple[object, Any]]:
    """Each column's label and values. Only those that are used need be of a type that Arrow knows."""
    if _is_polars(frame) and hasattr(frame, "collect"):
        frame = frame.collect()
    if hasattr(type(frame), "__dask_graph__"):
        frame = _computed(frame, source)
    if hasattr(type(frame), "to_frame"):  # A series, whose index may hold the ids.
        frame = frame.to_frame()
    if _is_polars(frame) and hasattr(frame, "get_columns"):
        return [(column.name, column) for column in frame.get_columns()]
    if hasattr(type(frame), "collect"):
        frame = frame.collect()
    if hasattr(type(frame), "to_arrow"):
        frame = frame.to_arrow()
    if hasattr(type(frame), "reset_index"):  # pandas, where ids are often the index.
        levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
        return [*frame.items(), *((name, frame.index.get_level_values(name)) for name in levels)]
    if isinstance(frame, Mapping):
        return list(frame.items())
    if isinstance(frame, np.ndarray) and frame.dtype.names:
        return [(name, frame[name]) for name in frame.dtype.names]
    if isinstance(frame, list | tuple) and frame and all(isinstance(row, Mapping) for row in frame):
        return [(key, [row.get(key) for row in frame]) for key in keys_of(frame)]
    if not isinstance(frame, pa.Table | pa.RecordBatch):
        if not hasattr(frame, "__arrow_c_stream__"):
            raise InputError(
                f"{source} must be a data frame or a dict of columns, not {type(frame).__name__}"
            )
        frame = pa.RecordBatchReader.from_stream(frame).read_all()
    index = range_index(frame.schema, len(frame))
    return [*zip(frame.column_names, frame.columns, strict=True), *index.items()]


def _computed(frame: Any, source: str) -> Any:
    """A Dask frame, gathered into this process."""
    try:
        return frame.compute()
    except Exception as error:
        if isinstance(error, CancelledError) or type(error).__module__.startswith("distributed."):
            reason = f"the Dask cluster lost its scheduler, or a worker, while it computed {source}"
            raise TransportError(reason, "CLUSTER") from error
        raise


def _is_polars(value: object) -> bool:
    return type(value).__module__.startswith("polars.")


def keys_of(records: Sequence[Mapping[Any, Any]]) -> list[Any]:
    """Every key of some records, in the order in which they first appear."""
    return list(dict.fromkeys(chain.from_iterable(records)))


def range_index(schema: pa.Schema, rows: int) -> dict[str, range]:
    """A named pandas index of evenly spaced numbers, which Arrow and Parquet keep as metadata and not as a column."""
    try:
        (index,) = json.loads(schema.metadata[b"pandas"])["index_columns"]
        name, numbers = index["name"], range(index["start"], index["stop"], index["step"])
        # The metadata outlives a slice or a filter of the rows, and is then wrong.
        fits = isinstance(name, str) and name not in schema.names and len(numbers) == rows
    except (TypeError, ValueError, LookupError, OverflowError):
        return {}
    return {name: numbers} if fits else {}


def _aligned(columns: dict[str, Any], source: str) -> dict[str, Any]:
    """Turn columns that map each row's key to its value, as `DataFrame.to_dict()` gives them, into lists."""
    if not all(isinstance(values, Mapping) for values in columns.values()):
        return columns
    keys = next(iter(columns.values())).keys()
    if any(values.keys() != keys for values in columns.values()):
        raise InputError(f"{source} has columns whose rows have different keys")
    return {name: [values[key] for key in keys] for name, values in columns.items()}


def to_arrow(values: Any, place: str) -> Any:
    """One column as an Arrow array, which may be chunked. Each cell keeps its own type."""
    unordered = isinstance(values, str | bytes | Mapping | set | frozenset)
    if unordered or not hasattr(values, "__len__") or getattr(values, "ndim", 1) != 1:
        raise InputError(f"{place} must be a sequence with one value for each row")
    if _is_polars(values):
        kind = str(values.dtype)  # Arrow has no integers of 128 bits, and no Python objects.
        values = (
            values.to_list()
            if kind == "Object"
            else (values.cast(str) if "Int128" in kind else values).to_arrow()
        )
    if isinstance(getattr(values, "dtype", None), np.dtype) and values.dtype.kind == "f":
        # pandas would turn a NaN, as a failed join leaves, into a default.
        floats = np.asarray(values.filled(np.nan) if hasattr(type(values), "filled") else values)
        values = (
            pa.nulls(len(floats)) if np.isnan(floats).all() and not isinstance(values, np.ndarray) else floats
        )
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    if type(values) is np.ndarray and values.dtype.kind in "biuf" and values.itemsize <= 8:
        return from_numpy(values)
    try:
        if hasattr(values, "dtype"):
            with suppress(
                pa.ArrowException, TypeError
            ):  # Objects are mostly text, which Arrow converts fastest.
                return pa.array(values, pa.large_string() if values.dtype == np.dtype(object) else None)
        return _from_objects(values, place)
    except UnicodeError:
        raise InputError(f"{place} holds text that is not valid Unicode") from None


def _from_objects(column: Any, place: str) -> pa.Array:
    """Python objects as an array of their type, or as a union if they have several, such as 2.5 beside "1,5"."""
    values = column if isinstance(column, list) else list(column)
    kinds = set(map(type, values))
    if blanks := {kind for kind in kinds if kind.__name__ in ("NAType", "NaTType")}:
        values = [None if type(value) in blanks else value for value in values]
    kinds -= {*blanks, type(None)}
    if hasattr(column, "isna") and float in kinds and not any(_is_number(v) and v == v for v in values):
        # Where there are no numbers, NaN is how pandas writes an empty cell.
        values, kinds = [None if value != value else value for value in values], kinds - {float}
    if kinds == {int, float}:
        with suppress(pa.ArrowException, OverflowError):
            return pa.array(values, pa.float64())
    if len(kinds) < 2:
        return _of_one_type(values)
    if any(issubclass(kind, list | tuple | set | dict | np.ndarray) for kind in kinds):
        raise InputError(f"{place} holds lists or records, not one value for each row")
    groups: dict[type, tuple[int, list[Any]]] = {}
    types, places = np.empty(len(values), np.int8), np.empty(len(values), np.int32)
    for row, value in enumerate(values):
        types[row], group = groups.setdefault(type(value), (len(groups), []))
        places[row] = len(group)
        group.append(value)
    children = [_of_one_type(group) for _, group in groups.values()]
    return pa.UnionArray.from_dense(from_numpy(types), from_numpy(places), children)


def _is_number(value: object) -> bool:
    return isinstance(value, Real | Decimal) and not isinstance(value, bool)


def _of_one_type(values: list[Any]) -> pa.Array:
    """Objects of one type, and None, as an array. What Arrow cannot hold becomes floats, or else text."""
    if all(isinstance(value, str) for value in values):
        return from_strings(values)
    with suppress(pa.ArrowException, OverflowError, TypeError):
        return pa.array(values)
    if any(_is_number(value) and not isinstance(value, int) for value in values):
        return pa.array([None if value is None else float(value) for value in values], pa.float64())
    return pa.array([None if value is None else str(value) for value in values], pa.large_string())
