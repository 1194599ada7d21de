"""Reading an Excel workbook, through openpyxl."""

import itertools
import warnings
import zipfile
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, NamedTuple

from qpq_protocol._util.extras import import_extra
from qpq_protocol._util.text import quoted
from qpq_protocol.errors import InputError
from qpq_protocol.tables.archive import Archive
from qpq_protocol.tables.batch import Batch, Bound, RowNumbers
from qpq_protocol.tables.delimited import HEADER_WITHIN
from qpq_protocol.tables.frames import to_arrow
from qpq_protocol.tables.problems import Problems
from qpq_protocol.tables.reading import listed
from qpq_protocol.tables.schema import Table, plain_name
from qpq_protocol.tables.textfile import MAX_EXPANSION

_LAST_ROW = 1 << 20
"""The number of the last row that a sheet of Excel's can have."""
_UNCALCULATED = "has a formula whose value was never saved: open the workbook in a spreadsheet, and save it"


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
        with path.open("rb") as file, warnings.catch_warnings(), ExitStack() as books:
            warnings.filterwarnings("ignore", module="openpyxl")  # They are about styles and charts.
            archive = _checked(zipfile.ZipFile(file), path, table, limit, spare_bytes)

            def load(values: bool) -> Any:
                book = openpyxl.load_workbook(file, read_only=True, data_only=values, keep_links=False)
                return books.enter_context(closing(book))

            batch = _read(load, archive, path, table, limit)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise InputError(f"{path} is not an Excel workbook, or is damaged: {error}") from None
    yield batch


def _checked(files: zipfile.ZipFile, path: Path, table: Table, limit: Bound, spare_bytes: int) -> Archive:
    """Open the archive, and refuse what can be told before openpyxl loads it, which is slow."""
    if (
        sum(member.file_size for member in files.infolist())
        > spare_bytes + MAX_EXPANSION * path.stat().st_size
    ):
        raise InputError(f"{path} expands more than {MAX_EXPANSION} times, the limit for a workbook")
    archive = Archive(files)
    if archive.is_strict:
        raise InputError(
            f"{path} is a Strict Open XML workbook: save it as an ordinary Excel workbook (.xlsx)"
        )
    possible = [title for title in archive.sheets if plain_name(title) == table.name] or archive.sheets
    _check_length(min((archive.survey(title).rows for title in possible), default=0), str(path), limit)
    return archive


def _check_length(filled_rows: int, source: str, limit: Bound) -> None:
    """Refuse a sheet that has too many rows, wherever its header is."""
    limit.check(source, filled_rows - HEADER_WITHIN)
    _check_row_number(filled_rows, source)


def _check_row_number(number: int, source: str) -> None:
    if number > _LAST_ROW:
        raise InputError(f"{source} has more than {_LAST_ROW:,} rows, the limit for a sheet")


def _read(load: Callable[[bool], Any], archive: Archive, path: Path, table: Table, limit: Bound) -> Batch:
    """Read the table's sheet. `load` opens the workbook, to give either the formulas' saved values or the formulas."""
    sheets = {cells.title: sheet for cells in load(True).worksheets if (sheet := _find_header(cells, table))}
    title = _choose(sheets, path, table)
    sheet, source = sheets[title], f"{path}, sheet {quoted(title)}" if len(sheets) > 1 else str(path)
    survey = archive.survey(title)
    _check_length(survey.rows, source, limit)
    header = table.match(sheet.labels, source)
    places = list(header.positions.values())
    unknown = _Unknown(source, {place: name for name, place in header.positions.items()})
    kept, doubtful = {}, set()
    rows = itertools.chain(
        sheet.cells.iter_rows(sheet.header_row, sheet.header_row),
        sheet.cells.iter_rows(sheet.header_row + 1, max_col=max(places) + 1),
    )
    for number, row in enumerate(rows, sheet.header_row):
        _check_row_number(number, source)
        is_header = number == sheet.header_row
        for place in range(len(row)) if is_header else places:
            cell = row[place]
            if cell.data_type == "e" and not is_header:
                unknown.add(number, place, f"holds the error {quoted(str(cell.value))}")
            elif survey.has_formulas and _may_lack_value(cell, archive.is_uncalculated):
                doubtful.add((number, place))
        cells = [_tidy(row[place].value) for place in places]
        if not is_header and any(cell is not None for cell in cells):
            kept[number] = cells
            limit.check(source, len(kept))
    if doubtful:
        unknown.add_formulas(load(False)[title], doubtful)
    unknown.add_merged(sorted(survey.merged), list(kept))
    unknown.problems.check()
    columns = {
        name: to_arrow([cells[index] for cells in kept.values()], f"{source}, column {name}")
        for index, name in enumerate(header.positions)
    }
    others = [name for name in sheets if name != title]
    notes = (f"{path}: only the sheet {quoted(title)} is read, and not {listed(others)}.",) if others else ()
    return Batch(columns, RowNumbers(source, list(kept)), header=header, notes=notes)


class _Unknown:
    """Collects the cells whose value is unknown, which would otherwise pass for empty ones or for ids.

    Rows are counted from 1 and places from 0. `names` has the table's column at each place that is read.
    """

    def __init__(self, source: str, names: dict[int, str]) -> None:
        self._source, self._names = source, names
        self.problems = Problems()

    def add(self, row: int, place: int, reason: str) -> None:
        from openpyxl.utils import get_column_letter

        column = f", column {self._names[place]}" if place in self._names else ""
        line = f"{self._source}, row {row}{column}: the cell {get_column_letter(place + 1)}{row} {reason}"
        self.problems.add(f"cells without a value in {self._source}", [row], lambda _: line)

    def add_formulas(self, formulas: Any, doubtful: set[tuple[int, int]]) -> None:
        """Add those of the doubtful cells that have a formula, from a sheet that was opened to give them."""
        formulas.reset_dimensions()
        for number, row in enumerate(formulas.iter_rows(max_row=max(doubtful)[0]), 1):
            for place, cell in enumerate(row):
                if cell.data_type == "f" and (number, place) in doubtful:
                    self.add(number, place, _UNCALCULATED)

    def add_merged(self, ranges: Sequence[str], rows: Sequence[int]) -> None:
        """Add a cell in one of these rows from each merged range, in which only the first cell has the value."""
        from openpyxl.utils import range_boundaries

        for cells in ranges:
            left, top, right, bottom = range_boundaries(cells)
            covered = (
                (rows[index], place)
                for place in self._names
                if left <= place + 1 <= right
                for index in range(bisect_left(rows, top), bisect_left(rows, bottom + 1))
                if (rows[index], place + 1) != (top, left)
            )
            if cell := next(covered, None):
                self.add(*cell, f"is merged with others ({cells}): unmerge them, and fill in each")


def _may_lack_value(cell: Any, is_uncalculated: bool) -> bool:
    """Whether a cell reads as a formula without a value does: as an empty number, or as XlsxWriter's 0."""
    return cell.value in (None, 0) if is_uncalculated else cell.value is None and cell.data_type == "n"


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
