"""CSV and its relatives: finding the delimiter and the header, and parsing the rows below it."""

import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Flags
from qpq_protocol.errors import InputError
from qpq_protocol.tables.batch import Batch, RowNumbers
from qpq_protocol.tables.buffers import from_numpy, from_strings, to_flags
from qpq_protocol.tables.problems import SHOWN, Problems
from qpq_protocol.tables.quotes import Quoting
from qpq_protocol.tables.schema import Number, Table

MAX_ROW_BYTES = 1 << 20
_DELIMITERS = ",;\t|"
HEADER_WITHIN = 50
_CELLS_AT_ONCE = 1 << 23
_MARK = "\ufeff".encode()
# What a database's console prints below the header, and below the rows.
_RULER = re.compile(r"-{3}[-+]*")
_FOOTER = re.compile(r"\(([0-9]{1,15}) rows?(?: affected)?\)")


@dataclass(frozen=True)
class Layout:
    """How a text file begins."""

    delimiter: str
    header: list[str]
    rows: int = 0
    """The rows above the data: any title, and the header."""
    size: int = 0
    """Their length in bytes."""
    text: bytes = b""
    """The header as it is written."""


def read_delimited(
    pieces: Iterator[bytes], source: str, table: Table, problems: Problems, *, guessed_encoding: bool
) -> Iterator[Batch]:
    """Read a text whose first piece holds the header."""
    start = next(pieces)
    layout = find_header(start, table)
    rest = itertools.chain([start[layout.size :]], pieces)
    yield from read_body(rest, source, layout, table, problems, guessed_encoding=guessed_encoding)


def find_header(start: bytes, table: Table) -> Layout:
    """The first of the opening rows that names the most columns, under any delimiter."""
    lines = start[: 1 << 16].splitlines(keepends=True)[:HEADER_WITHIN]
    best, layout = (-1, False), Layout(",", [])
    opening = b"".join(lines)
    for delimiter in (each for each in _DELIMITERS if each == "," or each.encode() in opening):
        reader = csv.reader((line.decode(errors="replace") for line in lines), delimiter=delimiter)
        with suppress(csv.Error):
            above = 0
            for number, cells in enumerate(reader, 1):
                if cells and (score := (table.recognised(cells), len(cells) > 1)) > best:
                    size, text = (
                        sum(map(len, lines[: reader.line_num])),
                        b"".join(lines[above : reader.line_num]),
                    )
                    best, layout = score, Layout(delimiter, cells, number, size, text.rstrip(b"\r\n"))
                above = reader.line_num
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
    parser = _RowParser(source, layout, table, problems)
    parser.quoting.check_header(layout.text, f"{source}, row {layout.rows}")
    rest = b""
    for piece, following in itertools.pairwise(itertools.chain(_cut(pieces, len(layout.header)), [b""])):
        rest += piece
        if not following:  # The last row may lack its line break, or be followed by DOS's end mark.
            rest = rest.rstrip(b"\x1a").removesuffix(b"\n") + b"\n"
        _refuse_long_lines(rest, source, parser.row)
        rest = parser.quoting.without_backslashes(rest)
        if end := parser.quoting.end_of_rows(rest):
            cells, numbers = parser.parse(rest[:end])
            rest = rest[end:]
            yield Batch(cells, RowNumbers(source, numbers), layout.delimiter, guessed_encoding, parser.header)
        if len(rest) > MAX_ROW_BYTES or (rest and not following):
            raise InputError(f"{source}, row {parser.row}: a quotation mark is never closed")
    parser.check_footer()


def _cut(pieces: Iterable[bytes], width: int) -> Iterator[bytes]:
    """Split pieces that have many lines under a wide header, since even an empty line becomes a row of cells."""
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


class _RowParser:
    """Parses one file's rows, some whole rows at a time, and counts them."""

    def __init__(self, source: str, layout: Layout, table: Table, problems: Problems) -> None:
        self._source, self._layout, self._problems = source, layout, problems
        self._nulls = [""] if table.verbatim else ["", "\\N"]
        self.header = table.match(layout.header, source)
        places = self.header.positions
        numbers = [c for c in table.columns if isinstance(c, Number) and c.name in places]
        telling = [column for column in numbers if not column.optional] or numbers
        self.quoting = Quoting(layout.delimiter, len(layout.header), [places[c.name] for c in telling])
        self.row = layout.rows + 1
        """The number of the next row."""
        self._kept = 0
        self._footers: list[int] = []

    def parse(self, text: bytes) -> tuple[dict[str, pa.Array], Sequence[int] | NDArray[np.intp]]:
        """The cells and the numbers of the rows that hold data."""
        header = self._layout.text
        joined = bool(header) and header in text  # Parts were joined, each with its header.
        if joined:
            text = text.replace(_MARK + header, header)
        cells, skipped = self._cells(text)
        parsed = len(next(iter(cells.values())))
        first, count = self.row, parsed + len(skipped)
        self.quoting.check_rows(text, count, lambda index: f"{self._source}, row {first + index}")
        self.row += count
        dropped = self._everywhere(cells, lambda _, c: pc.or_kleene(c.is_null(), pc.utf8_is_space(c)))
        if joined:
            labels = {name: self._layout.header[at] for name, at in self.header.positions.items()}
            dropped |= self._everywhere(cells, lambda name, c: pc.equal(c, from_strings([labels[name]])[0]))
        if len(self._layout.header) == 1:  # Such lines have the right number of cells here.
            (column,) = cells.values()
            for index in np.flatnonzero(to_flags(pc.match_substring_regex(column, r"^[-(]"))):
                dropped[index] = self._is_decoration(column[index].as_py())
        self._kept += parsed - int(np.count_nonzero(dropped))
        if not skipped and not dropped.any():
            return cells, range(first, first + count)
        kept = from_numpy(np.flatnonzero(~dropped))
        numbers = np.delete(np.arange(first, first + count), skipped)[~dropped]
        return {name: column.take(kept) for name, column in cells.items()}, numbers

    def check_footer(self) -> None:
        if self._footers and sum(self._footers) != self._kept and not self._problems:
            raise InputError(
                f"{self._source} has {self._kept:,} rows, but its footer says {sum(self._footers):,}: "
                "export it again, or delete the footer"
            )

    def _is_decoration(self, line: str) -> bool:
        if footer := _FOOTER.fullmatch(line.strip()):
            self._footers.append(int(footer[1]))
        return bool(footer or _RULER.fullmatch(line.strip()))

    @staticmethod
    def _everywhere(cells: dict[str, pa.Array], test: Callable[[str, pa.Array], pa.Array]) -> Flags:
        """The rows in which every cell passes the test."""
        passed = np.ones(len(next(iter(cells.values()))), bool)
        for name, column in cells.items():
            if passed.any():
                passed &= to_flags(test(name, column))
        return passed

    def _cells(self, text: bytes) -> tuple[dict[str, pa.Array], list[int]]:
        """The cells of the rows that are as wide as the header, and the indices of the other rows."""
        source, delimiter, width = self._source, self._layout.delimiter, len(self._layout.header)
        skipped: list[int] = []
        uneven: dict[int, int] = {}

        def skip(row: pyarrow.csv.InvalidRow) -> str:
            skipped.append(row.number - 1)
            if row.text.replace(delimiter, "").strip() and not self._is_decoration(row.text):
                uneven[self.row + row.number - 1] = row.actual_columns
            return "skip" if len(uneven) <= 200 * SHOWN else "error"

        def describe(row: int) -> str:
            advice = f" (put quotes around a cell that holds {delimiter!r})" * (uneven[row] > width)
            return f"{source}, row {row}: the header has {width} cells and this row has {uneven[row]}{advice}"

        names = [str(index) for index in range(width)]
        try:
            parsed = pyarrow.csv.read_csv(
                pa.BufferReader(text),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1),
                pyarrow.csv.ParseOptions(
                    delimiter=delimiter,
                    newlines_in_values=True,
                    ignore_empty_lines=False,
                    invalid_row_handler=skip,
                ),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()),
                    include_columns=[names[position] for position in self.header.positions.values()],
                    null_values=self._nulls,
                    strings_can_be_null=True,
                ),
            )
        except pa.ArrowInvalid as error:
            reasons = [describe(row) for row in list(uneven)[:SHOWN]] or [f"{source}: {error}"]
            raise InputError(*reasons, f"{source}: reading stopped here") from None
        self._problems.add(f"rows of the wrong length in {source}", list(uneven), describe)
        columns = (pa.concat_arrays(column.chunks) for column in parsed.columns)
        return dict(zip(self.header.positions, columns, strict=True)), skipped
