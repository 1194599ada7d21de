"""Where rows come from: a party's folder, Parquet files and data frames."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from qpq_protocol._util.files import StrPath
from qpq_protocol.errors import InputError
from qpq_protocol.limits import MAX_ID_BYTES
from qpq_protocol.tables.batch import Batch, Bound, RowNumbers
from qpq_protocol.tables.buffers import from_numpy, from_strings
from qpq_protocol.tables.delimited import read_delimited
from qpq_protocol.tables.problems import Problems
from qpq_protocol.tables.schema import Id, Table

BATCH_ROWS = 1 << 19
_SUFFIXES = (".csv", ".tsv", ".parquet", ".csv.gz", ".tsv.gz")


@dataclass(frozen=True)
class Folder:
    """A party's folder, in which each table is found by its name."""

    path: Path

    @classmethod
    def open(cls, folder: StrPath) -> "Folder":
        path = Path(folder)
        if not path.is_dir():
            raise InputError(
                f"{path} is not a folder" if path.exists() else f"the folder {path} does not exist"
            )
        return cls(path)

    def files(self, table: Table) -> list[Path]:
        names = {table.name + suffix for suffix in _SUFFIXES}
        try:
            return sorted(path for path in self.path.iterdir() if path.name.lower() in names)
        except OSError as error:
            raise InputError(f"cannot read the folder {self.path}: {error.strerror}") from None

    def file(self, table: Table) -> Path:
        found = self.files(table)
        if not found:
            raise InputError(f"{self.path} has no {table.name}.csv, .tsv or .parquet")
        if len(found) > 1:
            raise InputError(f"{self.path} has both {found[0].name} and {found[1].name}: keep one")
        return found[0]

    def optional(self, table: Table) -> "Folder | None":
        """This folder if it has the table. Ignoring one that was saved in another format would mislead."""
        if self.files(table):
            return self
        for path in self.path.iterdir():
            if path.name.lower() in {
                table.name + end for end in (".xlsx", ".xls", ".ods", ".txt", ".csv.txt")
            }:
                raise InputError(f"{path} cannot be read: save it as {table.name}.csv")
        return None


@dataclass(frozen=True)
class Arrays:
    """Columns whose rows have better names than their numbers."""

    columns: Mapping[str, Any]
    where: Callable[[int], str]


def read_file(path: Path, table: Table, limit: Bound, problems: Problems) -> Iterator[Batch]:
    try:
        if path.suffix.lower() == ".parquet":
            yield from _read_parquet(path, table, limit)
        elif path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file")
        else:
            yield from read_delimited(path, table, limit, problems)
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None


def parquet_parts(path: Path) -> list[Path]:
    """The file itself, or a folder's parts in order of name, without markers such as _SUCCESS."""
    if not path.is_dir():
        return [path]
    files = (file for file in sorted(path.rglob("*")) if file.is_file())
    parts = [file for file in files if not any(name[0] in "._" for name in file.relative_to(path).parts)]
    if not parts:
        raise InputError(f"the folder {path} holds no Parquet file")
    return parts


def _read_parquet(path: Path, table: Table, limit: Bound) -> Iterator[Batch]:
    import pyarrow.parquet as pq

    parts, total = {}, 0
    for part in parquet_parts(path):
        for key, equals, _ in (name.partition("=") for name in part.relative_to(path).parts[:-1]):
            if equals and table.recognised([key]):
                raise InputError(f"{path} has the column {key} in its folders' names: store it in the files")
        try:
            parts[part] = pq.read_metadata(part)
        except pa.ArrowInvalid as error:
            raise InputError(f"{part} is not a Parquet file, or is damaged: {error}") from None
        total += parts[part].num_rows
        limit.check(path, total)
    expected = None
    for part, metadata in parts.items():
        header = metadata.schema.to_arrow_schema().names
        stored = {name: header[position] for name, position in table.match(header, str(part)).items()}
        expected = expected or set(stored)
        if set(stored) != expected:
            raise InputError(
                f"{part} differs from the first part in {', '.join(sorted(expected ^ set(stored)))}"
            )
        _check_sizes(metadata, set(stored.values()), part)
        ids = [stored[c.name] for c in table.columns if isinstance(c, Id) and c.name in stored]
        leaves = {metadata.schema.column(index).path for index in range(metadata.num_columns)}
        with pq.ParquetFile(part, metadata=metadata, read_dictionary=[i for i in ids if i in leaves]) as file:
            first = 1
            for group in range(metadata.num_row_groups):
                for rows in file.iter_batches(BATCH_ROWS, [group], list(stored.values()), use_threads=False):
                    columns = {name: rows.column(label) for name, label in stored.items()}
                    yield Batch(columns, RowNumbers(str(part), range(first, first + len(rows))))
                    first += len(rows)


def _check_sizes(metadata: Any, names: set[str], path: Path) -> None:
    """Refuse a small file that would unpack to cells far longer than any id or number."""
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for column in map(group.column, range(group.num_columns)):
            most = (64 << 20) + 2 * MAX_ID_BYTES * group.num_rows
            if column.path_in_schema in names and column.total_uncompressed_size > most:
                raise InputError(
                    f"{path}: the column {column.path_in_schema} has cells longer than {MAX_ID_BYTES} bytes, "
                    "the limit for an id"
                )


def read_frame(frame: Any, table: Table, limit: Bound) -> Iterator[Batch]:
    """Read a pandas, Polars or Arrow table, or a mapping of columns. Rows are counted from 0, as there."""
    source = f"the {table.name} table"
    where = frame.where if isinstance(frame, Arrays) else None
    given = _columns(frame.columns if where else frame, source)
    positions = table.match([str(label) for label, _ in given], source)
    columns = {name: to_arrow(given[at][1], f"{source}, column {name}") for name, at in positions.items()}
    if len({len(column) for column in columns.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(column):,}" for name, column in columns.items())
        raise InputError(f"{source} has columns of different lengths: {lengths}")
    whole = pa.Table.from_arrays(list(columns.values()), list(columns))
    limit.check(source, len(whole))
    first = 0
    for rows in whole.to_batches(BATCH_ROWS):
        numbers = range(first, first + len(rows))
        place = _shifted(where, first) if where else RowNumbers(source, numbers)
        yield Batch(dict(zip(columns, rows.columns, strict=True)), place)
        first += len(rows)


def _shifted(where: Callable[[int], str], first: int) -> Callable[[int], str]:
    return lambda row: where(first + row)


def _columns(frame: Any, source: str) -> list[tuple[object, Any]]:
    if hasattr(type(frame), "collect"):  # A lazy Polars frame.
        frame = frame.collect()
    if hasattr(frame, "to_arrow"):
        frame = frame.to_arrow()
    if hasattr(frame, "reset_index"):  # pandas, where ids are often the index.
        levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
        return [*frame.items(), *((name, frame.index.get_level_values(name)) for name in levels)]
    if isinstance(frame, Mapping):
        return list(frame.items())
    if not isinstance(frame, pa.Table | pa.RecordBatch):
        if not hasattr(frame, "__arrow_c_stream__"):
            raise InputError(
                f"{source} must be a data frame or a dict of columns, not {type(frame).__name__}"
            )
        frame = pa.RecordBatchReader.from_stream(frame).read_all()
    return list(zip(frame.column_names, frame.columns, strict=True))


def to_arrow(values: Any, place: str) -> Any:
    if isinstance(values, str | bytes) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) != 1:
        raise InputError(f"{place} must be a sequence with one value for each row")
    if isinstance(getattr(values, "dtype", None), np.dtype) and values.dtype.kind == "f":
        floats = np.asarray(values)  # pandas would turn a NaN, as a failed join leaves, into a default.
        values = (
            pa.nulls(len(floats)) if np.isnan(floats).all() and not isinstance(values, np.ndarray) else floats
        )
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    if type(values) is np.ndarray and values.dtype.kind in "biuf" and values.itemsize <= 8:
        return from_numpy(values)
    try:
        if isinstance(values, list | tuple) and all(isinstance(value, str) for value in values):
            return from_strings(values)
        try:
            return pa.array(values)
        except (pa.ArrowException, OverflowError, TypeError):  # Mixed types, such as 7 beside "trailer".
            return from_strings([_spelled(value) for value in values])
    except UnicodeError:
        raise InputError(f"{place} holds text that is not valid Unicode") from None


def _spelled(value: object) -> str:
    if isinstance(value, float):
        return "" if value != value else str(value).removesuffix(".0")
    return "" if value is None or type(value).__name__ == "NAType" else str(value)
