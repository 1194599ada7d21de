"""Quotation marks in CSV: where rows end, Spark's backslashes, and stray marks that would swallow rows."""

import csv
import re
from collections.abc import Callable, Sequence
from contextlib import suppress

from qpq_protocol.errors import InputError

_ESCAPE = re.compile(rb'\\([\\"])')
_LINE_WITH_ESCAPE = re.compile(rb'(?<![^\r\n])[^\r\n]*?\\"[^\r\n]*+(?=[\r\n])')
# Generous, since it tells a swallowed row from a line of prose: an amount, a flag or an empty cell.
_NUMBER = re.compile(
    r"[^0-9]{0,5}[0-9](?:[^A-Za-z]*[A-Za-z]){0,6}[^A-Za-z]*|(?i:\W*+(?:true|false|yes|no|[tfyn])?\W*+)"
)


class Quoting:
    """The rules of quoting for a file with `width` columns, of which those at `numbers` hold numbers."""

    def __init__(self, delimiter: str, width: int, numbers: Sequence[int]) -> None:
        self._delimiter, self._width, self._numbers = delimiter, width, numbers
        inside = rf"[^{delimiter}\r\n]"  # A quotation mark is special only at the start of a cell.
        row = rf'(?:[^"\r\n]++|(?<!{inside})"(?:[^"]++|"")*+"|(?<={inside})")*+(?:\r\n|\n|\r(?!\Z))'
        self._row, self._rows = re.compile(row.encode()), re.compile(f"(?:{row})*+".encode())
        self._standard, self._backslashed = (
            re.compile(rf"(?:{cell})(?:[{delimiter}](?:{cell}))*+".encode())
            for cell in (rf'"(?:[^"]|"")*+"|(?!"){inside}*+', rf'"(?:[^"\\]|\\.)*+"|(?!"){inside}*+')
        )

    def end_of_rows(self, text: bytes) -> int:
        """Where the last whole row ends. A final CR may be half of a CRLF, so it does not count."""
        if b'"' not in text:
            return max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1)) + 1
        return next(self._rows.finditer(text)).end()

    def without_backslashes(self, text: bytes) -> bytes:
        """Respell Spark's \\" as a doubled mark, in each line that makes sense only in that way."""

        def respell(line: re.Match[bytes]) -> bytes:
            if self._standard.fullmatch(line[0]) or not self._backslashed.fullmatch(line[0]):
                return line[0]
            return _ESCAPE.sub(lambda escape: b'""' if escape[1] == b'"' else escape[0], line[0])

        return _LINE_WITH_ESCAPE.sub(respell, text) if b"\\" in text and b'\\"' in text else text

    def check_rows(self, text: bytes, count: int, place: Callable[[int], str]) -> None:
        """Refuse a cell that runs over several lines, if those lines look like rows of the table.

        `text` was parsed into `count` rows, and `place` names one of them by its index.
        """
        if b'"' not in text or len(text.splitlines()) == count:
            return
        for index, row in enumerate(self._row.finditer(text + b"\n")):
            first, *others = row[0].splitlines()
            if others and len(first.split(self._delimiter.encode())) >= self._width:
                self._refuse_rows(others, place(index))

    def check_header(self, text: bytes, place: str) -> None:
        self._refuse_rows(text.splitlines()[1:], place)

    def _refuse_rows(self, lines: Sequence[bytes], place: str) -> None:
        if any(self._looks_like_a_row(line.decode(errors="replace")) for line in lines):
            raise InputError(
                f"{place}: a quotation mark opens a cell that would swallow the rows below it: "
                'remove the mark, or put the cell in quotes and write the mark as ""'
            )

    def _looks_like_a_row(self, line: str) -> bool:
        pieces = line.split(self._delimiter)
        readings = [pieces, pieces[-self._width :]]
        with suppress(csv.Error):
            readings += csv.reader([line], delimiter=self._delimiter)
        return any(
            len(cells) >= self._width and all(_NUMBER.fullmatch(cells[at].strip()) for at in self._numbers)
            for cells in readings
        )
