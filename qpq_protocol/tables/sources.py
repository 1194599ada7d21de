"""Reading a table's files, whatever their format, as one run of batches."""

import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa

from qpq_protocol._util.text import counted, quoted
from qpq_protocol.errors import InputError
from qpq_protocol.tables.batch import BATCH_ROWS, Batch, Bound, merged
from qpq_protocol.tables.buffers import from_numpy, from_strings
from qpq_protocol.tables.delimited import read_delimited
from qpq_protocol.tables.delta import read_delta
from qpq_protocol.tables.json_lines import read_json_lines
from qpq_protocol.tables.parquet import read_metadata, read_parquet
from qpq_protocol.tables.parts import Part, Parts
from qpq_protocol.tables.problems import Problems
from qpq_protocol.tables.schema import Header, Number, Table, plain_name
from qpq_protocol.tables.textfile import SPARE_BYTES, TextFile
from qpq_protocol.tables.workbook import read_workbook

_BY_SUFFIX = {".parquet": "parquet", ".xlsx": "workbook", ".xlsm": "workbook", ".csv": "text", ".tsv": "text"}
_BY_CONTENT = {b"PAR1": "parquet", b"PK\x03\x04": "workbook"}
_JSON = re.compile(rb'\s*(\[\s*)?\{\s*["}]')
_BATCHES_AHEAD = 2
_FRACTION = re.compile(r"-?[0-9]{1,3}\.[0-9]+")


def read_file(path: Path, table: Table, limit: Bound, problems: Problems) -> Iterator[Batch]:
    """Read one file, or a folder of parts."""
    yield from read_parts(Parts.at(path), table, limit, problems)


def read_parts(parts: Parts, table: Table, limit: Bound, problems: Problems) -> Iterator[Batch]:
    """Read the parts one after another. Every batch has the same columns."""
    if parts.is_delta:
        with _reading(parts.path):
            yield from read_delta(parts.path, table, limit)
        return
    total = count_rows(parts, limit)
    batches = _joined(parts, table, limit, problems)
    if len(parts.files) > 1:
        batches = merged(batches)
    if total:
        batches = (replace(batch, expected_rows=total) for batch in batches)
    yield from _ahead(batches) if total > BATCH_ROWS else batches


def count_rows(parts: Parts, limit: Bound) -> int:
    """The rows in all, from Parquet's metadata, or 0 if some part is in another format. Too many are refused."""
    total, known = 0, True
    for part in parts.files:
        with _reading(part.path):
            if (kind := _format(part.path)) == "parquet":
                rows = read_metadata(part.path).num_rows
                if part.rows not in (None, rows):
                    raise InputError(
                        f"{part.path} has {counted(rows, 'row')}, but the table's _metadata says {part.rows:,}. "
                        "It is from another run: export the table again, into an empty folder"
                    )
                total += rows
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
    for part, opened in zip(parts.files, _open_all(parts, limit), strict=True):
        with _reading(part.path):
            for batch in _with_keys(part, opened, parts, table, limit, problems):
                expected = expected or set(batch.columns)
                if differing := expected ^ set(batch.columns):
                    raise InputError(
                        f"{part.path} differs from the first part in {', '.join(sorted(differing))}"
                    )
                yield batch


def _open_all(parts: Parts, limit: Bound) -> list[TextFile | str]:
    """Each part as a text file, or else the name of its format. Far too many lines in all are refused."""
    opened: list[TextFile | str] = []
    lines = 0
    for part in parts.files:
        with _reading(part.path):
            if (kind := _format(part.path)) in ("parquet", "workbook"):
                opened.append(kind)
            else:
                opened.append(text := TextFile(part.path, limit, SPARE_BYTES // len(parts.files), lines))
                lines = text.lines
    return opened


def _with_keys(
    part: Part, opened: TextFile | str, parts: Parts, table: Table, limit: Bound, problems: Problems
) -> Iterator[Batch]:
    """A part's batches, with the columns that only its folders' names give."""
    keys, values = _match_keys(part, parts, table)
    in_file = table.without_requiring(values) if values else table
    for batch in _read_one(part.path, opened, len(parts.files), in_file, limit, problems):
        own = batch.header
        given = {name: cell for name, cell in values.items() if name not in own.positions}
        labels = {name: keys.renamed.get(name, name) for name in given}
        header = Header(
            keys.positions | own.positions,
            {name: label for name, label in keys.renamed.items() if name in given} | own.renamed,
            {name: factor for name, factor in keys.factors.items() if name in given} | own.factors,
            own.unused + keys.unused,
        )
        distant = set(map(plain_name, parts.distant_keys - part.keys.keys()))
        notes = tuple(
            f"{parts.path}: {name} is taken to be {quoted(str(given[name]))}, from the name of a folder above it."
            for name, label in labels.items()
            if plain_name(label) in distant
        )
        yield replace(
            batch,
            columns=batch.columns | {name: pa.repeat(cell, len(batch)) for name, cell in given.items()},
            header=header,
            notes=batch.notes + notes,
            from_folders=frozenset(given),
        )


def _match_keys(part: Part, parts: Parts, table: Table) -> tuple[Header, dict[str, pa.Scalar]]:
    """The columns that a part's folders name, and the cell for each. Of two keys for one column, the inner counts."""
    chosen: dict[str, tuple[str, str]] = {}
    for key, value in chain(() if table.verbatim else parts.outer_keys.items(), part.keys.items()):
        if name := table.column_names.get(plain_name(key)):
            chosen[name] = key, value
    if not (chosen or part.keys):
        return Header(), {}
    used = [key for key, _ in chosen.values()]
    labels = used + [key for key in part.keys if not table.recognised([key])]
    header = table.without_requiring(c.name for c in table.columns).match(labels, str(part.path))
    numbers = {column.name for column in table.columns if isinstance(column, Number)}
    return header, {name: _key_cell(value, name in numbers) for name, (_, value) in chosen.items()}


def _key_cell(value: str, is_number: bool) -> pa.Scalar:
    """A key's value as a cell. A program wrote it, so the point in a number never separates thousands."""
    if is_number and _FRACTION.fullmatch(value):
        return from_numpy(np.array([float(value)]))[0]
    return (from_strings([value]) if value else pa.nulls(1, pa.large_string()))[0]


def _read_one(
    path: Path, text: TextFile | str, files: int, table: Table, limit: Bound, problems: Problems
) -> Iterator[Batch]:
    """Read one of a table's `files` files, as `_open_all` gave it."""
    if text == "parquet":
        return read_parquet(path, table)
    if isinstance(text, str):
        return read_workbook(path, table, limit, SPARE_BYTES // files)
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
