"""Reading an Excel workbook, through openpyxl."""

import itertools
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from qpq_protocol._util.extras import import_extra
from qpq_protocol._util.text import quoted
from qpq_protocol.errors import InputError
from qpq_protocol.tables.batch import Batch, Bound, RowNumbers
from qpq_protocol.tables.delimited import HEADER_WITHIN
from qpq_protocol.tables.frames import to_arrow
from qpq_protocol.tables.reading import listed
from qpq_protocol.tables.schema import Table, plain_name
from qpq_protocol.tables.textfile import MAX_EXPANSION

_LAST_ROW = 1 << 20
"""No sheet of Excel's is longer."""


class _Sheet(NamedTuple):
    """A sheet that holds something, and the row that is likeliest to be its header."""

    cells: Any
    labels: list[str]
    header_row: int


def read_workbook(path: Path, table: Table, limit: Bound, spare_bytes: int) -> Iterator[Batch]:
    """Read the sheet that has the table's name, or else the only one that has its columns."""
    try:
        openpyxl = import_extra("openpyxl", "excel")
    except InputError as error:
        raise InputError(f"{path} is a workbook, and {error}") from None
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # They are about styles and charts.
            unpacked = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
            if unpacked > spare_bytes + MAX_EXPANSION * path.stat().st_size:
                raise InputError(f"{path} expands more than {MAX_EXPANSION} times, the limit for a workbook")
            with closing(
                openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            ) as book:
                batch = _read(book, path, table, limit)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise InputError(f"{path} is not an Excel workbook, or is damaged: {error}") from None
    yield batch


def _read(book: Any, path: Path, table: Table, limit: Bound) -> Batch:
    sheets = {cells.title: sheet for cells in book.worksheets if (sheet := _find_header(cells, table))}
    title = _choose(sheets, path, table)
    sheet, source = sheets[title], f"{path}, sheet {quoted(title)}" if len(sheets) > 1 else str(path)
    header = table.match(sheet.labels, source)
    places = list(header.positions.values())
    kept = {}
    below = sheet.cells.iter_rows(sheet.header_row + 1, max_col=max(places) + 1, values_only=True)
    for number, row in enumerate(below, sheet.header_row + 1):
        if number > _LAST_ROW:
            raise InputError(f"{source} has more than {_LAST_ROW:,} rows, the limit for a sheet")
        cells = [_tidy(row[place]) for place in places]
        if any(cell is not None for cell in cells):
            kept[number] = cells
            limit.check(source, len(kept))
    columns = {
        name: to_arrow([cells[index] for cells in kept.values()], f"{source}, column {name}")
        for index, name in enumerate(header.positions)
    }
    others = [name for name in sheets if name != title]
    notes = (f"{path}: only the sheet {quoted(title)} is read, and not {listed(others)}.",) if others else ()
    return Batch(columns, RowNumbers(source, list(kept)), header=header, notes=notes)


def _tidy(cell: object) -> object:
    return (cell.strip() or None) if isinstance(cell, str) else cell


def _find_header(cells: Any, table: Table) -> _Sheet | None:
    cells.reset_dimensions()  # Some writers state too small a size, and openpyxl would stop there.
    opening = itertools.islice(cells.iter_rows(values_only=True), HEADER_WITHIN)
    rows = (["" if cell is None else str(cell) for cell in row] for row in opening)
    filled = [_Sheet(cells, labels, number) for number, labels in enumerate(rows, 1) if any(labels)]
    return max(filled, key=lambda sheet: table.recognised(sheet.labels), default=None)


def _choose(sheets: dict[str, _Sheet], path: Path, table: Table) -> str:
    if not sheets:
        raise InputError(f"{path} is empty: it needs at least a header row")
    required = Table(table.name, table.limit, tuple(c for c in table.columns if not c.optional))
    fitting = [title for title in sheets if plain_name(title) == table.name] or [
        title for title in sheets if required.recognised(sheets[title].labels) == len(required.columns)
    ]
    if len(fitting) > 1:
        raise InputError(
            f"{path} has several sheets that fit, {listed(fitting)}: call one of them {table.name}"
        )
    return (fitting or list(sheets))[0]
