"""Reading a Parquet file."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from qpq_protocol.errors import InputError
from qpq_protocol.limits import MAX_ID_BYTES
from qpq_protocol.tables.batch import BATCH_ROWS, Batch, RowNumbers
from qpq_protocol.tables.buffers import from_numpy
from qpq_protocol.tables.frames import range_index
from qpq_protocol.tables.schema import Id, Table

_DELTA_TEXT = {"DELTA_LENGTH_BYTE_ARRAY", "DELTA_BYTE_ARRAY"}


def read_metadata(path: Path) -> Any:
    import pyarrow.parquet as pq

    try:
        return pq.read_metadata(path)
    except pa.ArrowInvalid as error:
        raise InputError(f"{path} is not a Parquet file, or is damaged: {error}") from None


def read_parquet(path: Path, table: Table) -> Iterator[Batch]:
    """Read the table's columns from a Parquet file. Rows are counted from 1."""
    import pyarrow.parquet as pq

    metadata = read_metadata(path)
    schema = metadata.schema.to_arrow_schema()
    index = range_index(schema.with_metadata(metadata.metadata or {}), metadata.num_rows)
    labels = [*schema.names, *index]
    header = table.match(labels, str(path))
    found = {name: labels[position] for name, position in header.positions.items()}
    stored = [label for label in found.values() if label not in index]
    check_sizes(metadata, set(stored), path)
    leaves = {metadata.schema.column(position).path for position in range(metadata.num_columns)}
    # Ids are read fastest as a dictionary, but Arrow cannot make one from text in a delta encoding.
    leaves -= {chunk.path_in_schema for _, chunk in _chunks(metadata) if _DELTA_TEXT & set(chunk.encodings)}
    ids = [found[c.name] for c in table.columns if isinstance(c, Id) and found.get(c.name) in leaves]
    with pq.ParquetFile(path, metadata=metadata, read_dictionary=ids, pre_buffer=False) as file:
        first = 0
        for group in range(metadata.num_row_groups):
            for rows in file.iter_batches(BATCH_ROWS, [group], stored, use_threads=False):
                stop = first + len(rows)
                columns = {
                    name: _numbers(index[label][first:stop]) if label in index else rows.column(label)
                    for name, label in found.items()
                }
                yield Batch(columns, RowNumbers(str(path), range(first + 1, stop + 1)), header=header)
                first = stop


def _numbers(numbers: range) -> pa.Array:
    return from_numpy(np.arange(numbers.start, numbers.stop, numbers.step))


def check_sizes(metadata: Any, names: set[str], path: object) -> None:
    """Refuse a small file that would unpack to cells far longer than any id or number."""
    for rows, chunk in _chunks(metadata):
        if (
            chunk.path_in_schema in names
            and chunk.total_uncompressed_size > (64 << 20) + 2 * MAX_ID_BYTES * rows
        ):
            raise InputError(
                f"{path}: the column {chunk.path_in_schema} has cells longer than {MAX_ID_BYTES} bytes, "
                "the limit for an id"
            )


def _chunks(metadata: Any) -> Iterator[tuple[int, Any]]:
    """The metadata of each column in each row group, after the group's number of rows."""
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        yield from ((group.num_rows, group.column(index)) for index in range(group.num_columns))
