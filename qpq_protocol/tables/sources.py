"""Reading a table's files, whatever their format, as one run of batches."""

import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path

import pyarrow as pa

from qpq_protocol.errors import InputError
from qpq_protocol.tables.batch import BATCH_ROWS, Batch, Bound
from qpq_protocol.tables.buffers import from_strings
from qpq_protocol.tables.delimited import read_delimited
from qpq_protocol.tables.delta import read_delta
from qpq_protocol.tables.json_lines import read_json_lines
from qpq_protocol.tables.parquet import read_metadata, read_parquet
from qpq_protocol.tables.parts import Part, Parts
from qpq_protocol.tables.problems import Problems
from qpq_protocol.tables.schema import Header, Table
from qpq_protocol.tables.textfile import SPARE_BYTES, TextFile
from qpq_protocol.tables.workbook import read_workbook

_BY_SUFFIX = {".parquet": "parquet", ".xlsx": "workbook", ".xlsm": "workbook", ".csv": "text", ".tsv": "text"}
_BY_CONTENT = {b"PAR1": "parquet", b"PK\x03\x04": "workbook"}
_JSON = re.compile(rb'\s*(\[\s*)?\{\s*["}]')
_BATCHES_AHEAD = 2


def read_file(path: Path, table: Table, limit: Bound, problems: Problems) -> Iterator[Batch]:
    """Read one file, or a folder of parts."""
    yield from read_parts(Parts.at(path), table, limit, problems)


def read_parts(parts: Parts, table: Table, limit: Bound, problems: Problems) -> Iterator[Batch]:
    """Every batch has the same columns."""
    if parts.is_delta:
        with _reading(parts.path):
            yield from read_delta(parts.path, table, limit)
        return
    total = count_rows(parts, limit)
    batches = _joined(parts, table, limit, problems)
    if total:
        batches = (replace(batch, expected_rows=total) for batch in batches)
    yield from _ahead(batches) if total > BATCH_ROWS else batches


def count_rows(parts: Parts, limit: Bound) -> int:
    """The rows in all, from Parquet's metadata, or 0 if some part is in another format. Too many are refused."""
    total, known = 0, True
    for part in parts.files:
        with _reading(part.path):
            if (kind := _format(part.path)) == "parquet":
                total += read_metadata(part.path).num_rows
                limit.check(parts.path, total)
            known &= kind in ("parquet", "empty")
    return total if known else 0


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None


def _format(path: Path) -> str:
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file")
    with path.open("rb") as file:
        start = file.read(4)
    return _BY_SUFFIX.get(path.suffix.lower()) or (_BY_CONTENT.get(start, "text") if start else "empty")


def _ahead(batches: Iterator[Batch]) -> Iterator[Batch]:
    """Decode the next batches on another thread while the caller converts this one."""
    with ThreadPoolExecutor(1, thread_name_prefix="qpq-reader") as pool:
        pending = [pool.submit(next, batches, None) for _ in range(_BATCHES_AHEAD)]
        while (batch := pending.pop(0).result()) is not None:
            pending.append(pool.submit(next, batches, None))
            yield batch


def _joined(parts: Parts, table: Table, limit: Bound, problems: Problems) -> Iterator[Batch]:
    expected = None
    for part in parts.files:
        with _reading(part.path):
            for batch in _with_keys(part, parts, table, limit, problems):
                expected = expected or set(batch.columns)
                if differing := expected ^ set(batch.columns):
                    raise InputError(
                        f"{part.path} differs from the first part in {', '.join(sorted(differing))}"
                    )
                yield batch


def _with_keys(part: Part, parts: Parts, table: Table, limit: Bound, problems: Problems) -> Iterator[Batch]:
    """A part's batches, with the columns that only its folders' names give."""
    if not part.keys:
        yield from _read_one(part.path, len(parts.files), table, limit, problems)
        return
    nothing_required = replace(table, columns=tuple(replace(c, optional=True) for c in table.columns))
    keys, values = nothing_required.match(list(part.keys), str(part.path)), list(part.keys.values())
    columns = tuple(replace(c, optional=True) if c.name in keys.positions else c for c in table.columns)
    for batch in _read_one(part.path, len(parts.files), replace(table, columns=columns), limit, problems):
        own = batch.header
        given = {name: values[at] for name, at in keys.positions.items() if name not in own.positions}
        header = Header(
            keys.positions | own.positions,
            {name: label for name, label in keys.renamed.items() if name in given} | own.renamed,
            {name: factor for name, factor in keys.factors.items() if name in given} | own.factors,
            own.unused + keys.unused,
        )
        filled = {name: pa.repeat(from_strings([value])[0], len(batch)) for name, value in given.items()}
        yield replace(batch, columns=batch.columns | filled, header=header)


def _read_one(path: Path, files: int, table: Table, limit: Bound, problems: Problems) -> Iterator[Batch]:
    """Read one of a table's `files` files."""
    kind, spare_bytes = _format(path), SPARE_BYTES // files
    if kind == "parquet":
        return read_parquet(path, table)
    if kind == "workbook":
        return read_workbook(path, table, limit, spare_bytes)
    text = TextFile(path, limit, spare_bytes)
    pieces = iter(text)
    start = next(pieces, b"")
    if not start.strip():
        if files > 1 and not any(piece.strip() for piece in pieces):
            return iter(())
        raise InputError(f"{path} is empty: it needs at least a header row")
    pieces, guessed = chain([start], pieces), text.guessed_encoding
    if _JSON.match(start):
        batches = read_json_lines(pieces, str(path), table)
    else:
        batches = read_delimited(pieces, str(path), table, problems, guessed_encoding=guessed)
    if not guessed:
        return batches
    note = f"{path} is not UTF-8, and is read as Windows-1252 (Western European)."
    return (replace(batch, guessed_encoding=True, notes=(note,)) for batch in batches)
