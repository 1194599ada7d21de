"""CSV and its relatives: finding the delimiter and the header, and parsing the rows below it."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from qpq_protocol.errors import InputError
from qpq_protocol.tables.batch import Batch, Bound, RowNumbers
from qpq_protocol.tables.buffers import from_numpy, to_flags
from qpq_protocol.tables.problems import SHOWN, Problems
from qpq_protocol.tables.schema import Table
from qpq_protocol.tables.textfile import TextFile

MAX_ROW_BYTES = 1 << 20
_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 50
_CELLS_AT_ONCE = 1 << 23


@dataclass(frozen=True)
class Layout:
    delimiter: str
    header: list[str]
    rows: int = 0
    """The rows above the data: any title, and the header."""
    size: int = 0
    """Their length in bytes."""


def read_delimited(path: Path, table: Table, limit: Bound, problems: Problems) -> Iterator[Batch]:
    text = TextFile(path, limit)
    pieces = iter(text)
    start = next(pieces, b"")
    if not start.strip():
        raise InputError(f"{path} is empty: it needs at least a header row")
    layout = find_header(start, table)
    rest = itertools.chain([start[layout.size :]], pieces)
    yield from read_body(rest, str(path), layout, table, problems, guessed_encoding=text.guessed_encoding)


def find_header(start: bytes, table: Table) -> Layout:
    """The first of the opening rows that names the most columns, under any delimiter."""
    lines = start[: 1 << 16].splitlines(keepends=True)[:_HEADER_WITHIN]
    best, layout = (-1, False), Layout(",", [])
    for delimiter in _DELIMITERS:
        reader = csv.reader((line.decode(errors="replace") for line in lines), delimiter=delimiter)
        with suppress(csv.Error):
            for number, cells in enumerate(reader, 1):
                if cells and (score := (table.recognised(cells), len(cells) > 1)) > best:
                    best, layout = (
                        score,
                        Layout(delimiter, cells, number, sum(map(len, lines[: reader.line_num]))),
                    )
    return layout


def read_body(
    pieces: Iterable[bytes],
    source: str,
    layout: Layout,
    table: Table,
    problems: Problems,
    *,
    guessed_encoding: bool = False,
) -> Iterator[Batch]:
    """Parse the rows below the header. They are numbered as a spreadsheet shows them."""
    positions = table.match(layout.header, source)
    row, rest = layout.rows + 1, b""
    for piece, following in itertools.pairwise(itertools.chain(_cut(pieces, len(layout.header)), [b""])):
        rest += piece
        if not following:  # The last row may lack its line break, or be followed by DOS's end mark.
            rest = rest.rstrip(b"\x1a").removesuffix(b"\n") + b"\n"
        _refuse_long_lines(rest, source, row)
        end = _end_of_rows(rest, layout.delimiter)
        if end:
            cells, numbers, count = _parse(rest[:end], source, row, layout, positions, problems)
            row, rest = row + count, rest[end:]
            yield Batch(cells, numbers, layout.delimiter, guessed_encoding)
        if len(rest) > MAX_ROW_BYTES or (rest and not following):
            raise InputError(f"{source}, row {row}: a quotation mark is never closed")


def _cut(pieces: Iterable[bytes], width: int) -> Iterator[bytes]:
    """An empty line is parsed into a whole row of cells, so many of them under a wide header need room."""
    for piece in pieces:
        lines = np.count_nonzero(np.frombuffer(piece, np.uint8) <= ord("\r"))
        step = len(piece) // (int(lines) * width // _CELLS_AT_ONCE + 1) or 1
        yield from (piece[start : start + step] for start in range(0, len(piece), step))


def _refuse_long_lines(text: bytes, source: str, row: int) -> None:
    step = MAX_ROW_BYTES // 2  # A line that is too long covers a whole stretch of this length.
    for start in range(0, len(text) - step, step):
        if all(text.find(end, start, start + step) < 0 for end in b"\n\r"):
            for number, line in enumerate(text.splitlines(), row):
                if len(line) > MAX_ROW_BYTES:
                    raise InputError(
                        f"{source}, row {number}: over {MAX_ROW_BYTES:,} bytes, the limit for a row"
                    )
            return


def _end_of_rows(text: bytes, delimiter: str) -> int:
    """Where the last whole row ends. A final CR may be half of a CRLF, so it does not count."""
    if b'"' not in text:
        return max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1)) + 1
    inside = rf"[^{delimiter}\r\n]"  # A quotation mark is special only at the start of a cell.
    row = rf'(?:[^"\r\n]++|(?<!{inside})"(?:[^"]++|"")*+"|(?<={inside})")*+(?:\r\n|\n|\r(?!\Z))'
    return next(re.finditer(f"(?:{row})*+".encode(), text)).end()


def _parse(
    text: bytes, source: str, first: int, layout: Layout, positions: dict[str, int], problems: Problems
) -> tuple[dict[str, pa.Array], RowNumbers, int]:
    """The cells and numbers of the rows that hold something, and the count of all rows."""
    width = len(layout.header)
    skipped: list[int] = []
    uneven: dict[int, int] = {}

    def skip(row: pyarrow.csv.InvalidRow) -> str:
        skipped.append(row.number - 1)
        if row.text.replace(layout.delimiter, "").strip():
            uneven[first + row.number - 1] = row.actual_columns
        return "skip" if len(uneven) <= 200 * SHOWN else "error"

    def describe(row: int) -> str:
        advice = f" (put quotes around a cell that holds {layout.delimiter!r})" * (uneven[row] > width)
        return f"{source}, row {row}: the header has {width} cells and this row has {uneven[row]}{advice}"

    names = [str(index) for index in range(width)]
    try:
        parsed = pyarrow.csv.read_csv(
            pa.BufferReader(text),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1),
            pyarrow.csv.ParseOptions(
                delimiter=layout.delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=skip,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                include_columns=[names[position] for position in positions.values()],
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid as error:
        reasons = [describe(row) for row in list(uneven)[:SHOWN]] or [f"{source}: {error}"]
        raise InputError(*reasons, f"{source}: reading stopped here") from None
    problems.add(f"rows of the wrong length in {source}", list(uneven), describe)
    count = parsed.num_rows + len(skipped)
    cells = {
        name: pa.concat_arrays(column.chunks) for name, column in zip(positions, parsed.columns, strict=True)
    }
    blank = np.ones(parsed.num_rows, bool)
    for column in cells.values():
        if blank.any():
            blank &= to_flags(pc.or_kleene(column.is_null(), pc.utf8_is_space(column)))
    if not skipped and not blank.any():
        return cells, RowNumbers(source, range(first, first + count)), count
    kept = from_numpy(np.flatnonzero(~blank))
    numbers = np.delete(np.arange(first, first + count), skipped)[~blank]
    return {name: column.take(kept) for name, column in cells.items()}, RowNumbers(source, numbers), count
