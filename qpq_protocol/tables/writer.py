"""Writing a table, batch by batch, as CSV or Parquet."""

import string
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from qpq_protocol._util.files import StrPath, new_file
from qpq_protocol.progress import activity
from qpq_protocol.tables.buffers import from_numpy, from_strings, to_numpy
from qpq_protocol.tables.ids import escape

_CSV_ROWS = 1 << 17
_THREADS, _ROWS_WORTH_A_THREAD = 2, 1 << 11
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
    bit for bit, and NaN is an empty cell. Only its owner and its group can read a table with a `user` column.
    """
    path = Path(path)
    with (
        new_file(path, group_only="user" in header) as stream,
        activity(f"Writing {path.name}", "rows") as work,
    ):
        batches = work.counting(batches, _row_count)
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


def _row_count(batch: Sequence[Column]) -> int:
    return len(batch[0].codes if isinstance(batch[0], Coded) else batch[0])


def arrow_tables(header: Sequence[str], batches: Iterable[Sequence[Column]]) -> Iterator[pa.Table]:
    for columns in _arrays(batches, from_strings):
        plain = [c.dictionary_decode() if pa.types.is_dictionary(c.type) else c for c in columns]
        yield pa.Table.from_arrays(plain, list(header))


def csv_bytes(
    header: Sequence[str], batches: Iterable[Sequence[Column]], delimiter: str = ","
) -> Iterator[bytes]:
    """A table as pieces of CSV in UTF-8. PyArrow's own writer would put every id in quotes."""
    ends = from_strings([*[delimiter] * (len(header) - 1), "\n"])
    yield (delimiter.join(map(_cell, header)) + "\n").encode()
    with ThreadPoolExecutor(_THREADS, thread_name_prefix="qpq-writer") as pool:
        pending: deque[Future[bytes]] = deque()
        for columns in _arrays(batches, _cells):
            for start in range(0, len(columns[0]), _CSV_ROWS):
                rows = [column.slice(start, _CSV_ROWS) for column in columns]
                if len(rows[0]) < _ROWS_WORTH_A_THREAD and not pending:
                    yield _lines(rows, ends)
                    continue
                pending.append(pool.submit(_lines, rows, ends))
                if len(pending) > _THREADS:
                    yield pending.popleft().result()
        yield from (lines.result() for lines in pending)


def _lines(columns: Sequence[pa.Array], ends: pa.Array) -> bytes:
    """Some rows as lines of CSV.

    Each distinct cell is spelled once, with what follows it. Taking those in turn lays the rows end to end.
    """
    (nothing,) = from_strings([""])
    spellings: list[pa.Array] = []
    choices = np.empty((len(columns[0]), len(columns)), np.int64)
    for position, column in enumerate(columns):
        values, choices[:, position] = _distinct(column)
        choices[:, position] += sum(map(len, spellings))
        texts = values.cast(pa.large_string())
        spellings.append(pc.binary_join_element_wise(texts, ends[position], nothing, null_handling="replace"))
    cells = pa.concat_arrays(spellings).take(from_numpy(choices.ravel()))
    _, offsets, content = cells.buffers()
    return bytes(content[: np.frombuffer(offsets, np.int64, len(cells) + 1)[-1]].to_pybytes())


def _distinct(column: pa.Array) -> tuple[pa.Array, NDArray[Any]]:
    """Some values, and each cell's index among them, so that each is formatted once. That is slow for floats."""
    if pa.types.is_dictionary(column.type):
        if len(column.dictionary) <= len(column):
            return column.dictionary, to_numpy(column.indices.cast(pa.int64()), np.int64)
        column = column.dictionary_decode()
    elif column.type == pa.float64() and len(np.unique(to_numpy(column[:_SAMPLE], np.int64))) < _SAMPLE // 4:
        coded = column.view(pa.int64()).dictionary_encode("encode")  # By their bits, so that -0 stays -0.
        return coded.dictionary.view(pa.float64()), to_numpy(coded.indices, np.int32)
    return column, np.arange(len(column))


def _cells(names: Sequence[str]) -> pa.Array:
    """The ids as CSV cells. Most need neither an escape nor quotes, which one search over all of them tells."""
    joined = ",".join(names)
    plain = (
        joined.isascii()
        and joined.encode().translate(None, _PLAIN) == b"," * (len(names) - 1)
        and ",-" not in f",{joined}"
    )
    return from_strings(names if plain else [_cell(name) for name in names])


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
            return prepare([column.names[code] for code in used.tolist()]).take(from_numpy(codes))
        if isinstance(column, Coded):
            if position not in prepared or prepared[position][0] is not column.names:
                prepared[position] = column.names, prepare(column.names)
            return pa.DictionaryArray.from_arrays(from_numpy(column.codes), prepared[position][1])
        if isinstance(column, np.ndarray) and column.dtype.kind in "biuf":
            return from_numpy(column, ~np.isnan(column))
        return prepare(list(column))

    for batch in batches:
        yield [array(position, column) for position, column in enumerate(batch)]
