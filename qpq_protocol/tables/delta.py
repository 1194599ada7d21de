"""Reading the current version of a Delta table, through deltalake."""

from collections.abc import Iterator
from operator import attrgetter
from pathlib import Path

from qpq_protocol._util.extras import import_extra
from qpq_protocol.errors import InputError
from qpq_protocol.tables.batch import BATCH_ROWS, Batch, Bound, RowNumbers
from qpq_protocol.tables.parquet import check_sizes
from qpq_protocol.tables.schema import Table


def read_delta(path: Path, table: Table, limit: Bound) -> Iterator[Batch]:
    """Read the current files in order of name. A row is named by its file and its number there, from 1."""
    from pyarrow.fs import LocalFileSystem, SubTreeFileSystem

    try:
        deltalake = import_extra("deltalake", "delta")
    except InputError as error:
        raise InputError(f"{path} is a Delta table, and {error}") from None
    folder = str(path.resolve())
    try:
        delta = deltalake.DeltaTable(folder)
        # Under either feature, the files alone would give deleted rows or empty columns.
        mapped = delta.metadata().configuration.get("delta.columnMapping.mode", "none") != "none"
        if mapped or "deletionVectors" in (delta.protocol().reader_features or ()):
            raise InputError(f"{path} uses deletion vectors or column mapping: export its rows as Parquet")
        dataset = delta.to_pyarrow_dataset(filesystem=SubTreeFileSystem(folder, LocalFileSystem()))
    except InputError:
        raise
    except Exception as error:  # Not all of deltalake's errors have a class of their own.
        raise InputError(f"cannot read the Delta table {path}: {error}") from None
    header = table.match(dataset.schema.names, str(path))
    labels = [dataset.schema.names[position] for position in header.positions.values()]
    files, total = sorted(dataset.get_fragments(), key=attrgetter("path")), 0
    for file in files:
        total += file.metadata.num_rows
        limit.check(path, total)
        check_sizes(file.metadata, set(labels), path / file.path)
    for file in files:
        first = 1
        for rows in file.to_batches(dataset.schema, labels, batch_size=BATCH_ROWS, batch_readahead=1):
            where = RowNumbers(str(path / file.path), range(first, first + len(rows)))
            columns = dict(zip(header.positions, rows.columns, strict=True))
            yield Batch(columns, where, header=header, expected_rows=total)
            first += len(rows)
