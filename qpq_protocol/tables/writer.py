"""Writing a table, batch by batch, as CSV or Parquet."""

import string
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from qpq_protocol._util.files import StrPath, new_file
from qpq_protocol.tables.buffers import from_numpy, from_strings, to_numpy
from qpq_protocol.tables.ids import escape

_CSV_ROWS = 1 << 17
_SAMPLE = 256
_PLAIN = (string.ascii_letters + string.digits + "-_./:").encode()


class Coded(NamedTuple):
    """A column of ids, `names[code]` for each code. Batches that share `names` prepare them once."""

    names: Sequence[str]
    codes: NDArray[np.integer[Any]]


Column = Coded | NDArray[Any] | Sequence[str]


def write_table(path: StrPath, header: Sequence[str], batches: Iterable[Sequence[Column]]) -> None:
    """Write a new file: Parquet if its name says so, and otherwise CSV, or TSV.

    A batch has one column for each name in the header: ids, or a NumPy array of numbers. Floats read back
    bit for bit, and NaN is an empty cell.
    """
    path = Path(path)
    with new_file(path) as stream:
        if path.suffix.lower() != ".parquet":
            stream.writelines(csv_bytes(header, batches, "\t" if path.suffix.lower() == ".tsv" else ","))
            return
        import pyarrow.parquet as pq

        tables = arrow_tables(header, batches)
        first = next(tables, None)
        if first is None:
            first = pa.Table.from_arrays([from_strings([])] * len(header), list(header))
        repeating = [column.name for column in first.schema if not pa.types.is_floating(column.type)]
        with pq.ParquetWriter(stream, first.schema, use_dictionary=repeating) as writer:
            writer.write_table(first)
            for table in tables:
                writer.write_table(table)


def arrow_tables(header: Sequence[str], batches: Iterable[Sequence[Column]]) -> Iterator[pa.Table]:
    return (pa.Table.from_arrays(columns, list(header)) for columns in _arrays(batches, from_strings))


def csv_bytes(
    header: Sequence[str], batches: Iterable[Sequence[Column]], delimiter: str = ","
) -> Iterator[bytes]:
    """The same table as pieces of UTF-8. PyArrow's own writer would put every id in quotes."""
    between, end, nothing = from_strings([delimiter, "\n", ""])
    yield (delimiter.join(map(_cell, header)) + "\n").encode()
    for columns in _arrays(batches, _cells):
        for start in range(0, len(columns[0]), _CSV_ROWS):
            texts = (_texts(column.slice(start, _CSV_ROWS)) for column in columns)
            rows = pc.binary_join_element_wise(*texts, between, null_handling="replace")
            lines = pc.binary_join_element_wise(rows, nothing, end)
            size = to_numpy(pc.binary_length(lines), np.int64).sum()
            yield lines.buffers()[2][:size].to_pybytes()


def _cells(names: Sequence[str]) -> pa.Array:
    """Most ids need neither an escape nor quotes, which one search over all of them can tell."""
    joined = ",".join(names)
    plain = (
        joined.isascii()
        and joined.encode().translate(None, _PLAIN) == b"," * (len(names) - 1)
        and ",-" not in f",{joined}"
    )
    return from_strings(names if plain else [_cell(name) for name in names])


def _texts(column: pa.Array) -> pa.Array:
    """Formatting floats is slow, and a policy's are mostly the same few."""
    if pa.types.is_floating(column.type):
        sample = to_numpy(column.cast(pa.float64())[:_SAMPLE], np.float64)
        if 4 * len(np.unique(sample)) < len(sample):
            coded = column.dictionary_encode()
            return coded.dictionary.cast(pa.large_string()).take(coded.indices)
    return column.cast(pa.large_string())


def _cell(name: str) -> str:
    text = escape(name)
    return '"' + text.replace('"', '""') + '"' if '"' in text or "," in text or ";" in text else text


def _arrays(
    batches: Iterable[Sequence[Column]], prepare: Callable[[Sequence[str]], pa.Array]
) -> Iterator[list[pa.Array]]:
    prepared: dict[int, tuple[Sequence[str], pa.Array]] = {}

    def array(position: int, column: Column) -> pa.Array:
        if isinstance(column, Coded) and len(column.codes) < len(column.names) // 2:
            used, codes = np.unique(column.codes, return_inverse=True)
            return prepare([column.names[code] for code in used]).take(from_numpy(codes))
        if isinstance(column, Coded):
            if position not in prepared or prepared[position][0] is not column.names:
                prepared[position] = column.names, prepare(column.names)
            return prepared[position][1].take(from_numpy(column.codes))
        if isinstance(column, np.ndarray) and column.dtype.kind in "biuf":
            return from_numpy(column, ~np.isnan(column))
        return prepare(list(column))

    for batch in batches:
        yield [array(position, column) for position, column in enumerate(batch)]
