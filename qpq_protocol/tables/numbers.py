"""Numbers as people write them: decimal commas, grouped digits, percentages, currencies, yes and no."""

import math
import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qpq_protocol._util.arrays import Flags, Floats
from qpq_protocol.tables.buffers import by_type, distinct, is_mixed, is_text, per_type, to_flags, to_numpy
from qpq_protocol.tables.schema import Number

_WORDS = dict.fromkeys(["true", "t", "yes", "y", "wahr", "vrai", "verdadero", "ja", "oui"], 1.0)
_WORDS |= dict.fromkeys(["false", "f", "no", "n", "falsch", "faux", "falso", "nein", "non"], 0.0)
_CURRENCY = re.compile(
    r"(?:US|CA|AU|NZ|HK|[ACRS])?\$|[£¥\u20a0-\u20c0]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|BRL|SEK|NOK|DKK|PLN|kr\.?|zł"
)
_SPELLINGS = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # The full-width forms.
_SPELLINGS |= str.maketrans("\u2212\u2013\u2019\xa0\u2009\u202f\uffe5", "--'   ¥")
_LONGEST = 400
# 1,234 or 1.234: only the rest of the table can tell a fraction from a thousand.
_TWO_WAYS = r"^[^0-9.,]*[1-9][0-9]{0,2}[.,][0-9]{3}[^0-9.,eE]*(EUR|SEK)?$"
_IS_TWO_WAYS = re.compile(_TWO_WAYS)
_DECIMAL = {mark: rf"^[^{mark}]*[{mark}][0-9]+[^.,]*$" for mark in ".,"}
# One number has one separator between its groups of digits. India's groups are of two, but for the last.
_GROUPS = {".": r"(?:,[0-9]{2})*(?:,[0-9]{3})+", ",": r"(?:\.[0-9]{3})+"}
_FORMS = {
    mark: re.compile(
        rf"([+-]?) ?([0-9]*|[1-9][0-9]{{0,2}}(?:{groups}|(?: [0-9]{{3}})+|(?:'[0-9]{{3}})+))"
        rf"(?:[{mark}]([0-9]*))?(?:[eE]([+-]?[0-9]{{1,3}}))?"
    )
    for mark, groups in _GROUPS.items()
}


class Notation:
    """How one table writes its numbers, as far as its cells have shown."""

    def __init__(self) -> None:
        self._marks: set[str] = set()
        self._currency = ""
        self._point_by_default = True

    def observe(self, columns: Iterable[pa.Array], delimiter: str) -> None:
        """Learn the decimal mark from the text that can be read in one way only. Typed numbers have none."""
        self._point_by_default = delimiter != ";"
        texts = [cells for column in columns for cells in by_type(column) if is_text(cells)]
        if self._point_by_default and not any(_has_comma(column) for column in texts):
            return
        for column in texts:
            clear = column.filter(pc.invert(pc.match_substring_regex(column, _TWO_WAYS)))
            for mark in {".", ","} - self._marks:
                if pc.any(pc.match_substring_regex(clear, _DECIMAL[mark])).as_py():
                    self._marks.add(mark)

    def read(self, cells: pa.Array, column: Number) -> tuple[Floats, Flags, dict[object, str]]:
        """The values, which are NaN where unreadable; the empty cells; and advice on some unreadable ones.

        The values may share the cells' memory.
        """
        if is_mixed(cells):
            return self._read_mixed(cells, column)
        if (numbers := self._cast(cells, column)) is not None:
            if not numbers.null_count:
                return to_numpy(numbers, np.float64), np.zeros(len(cells), bool), {}
            blank = to_flags(numbers.is_null())
            return np.where(blank, np.nan, to_numpy(numbers, np.float64)), blank, {}
        spellings, indices = distinct(cells)
        texts = ["" if cell is None else str(cell).strip() for cell in spellings]
        values, advice = np.full(len(texts), np.nan), dict[object, str]()
        for index, text in enumerate(texts):
            try:
                values[index] = self._parse(text, column)
            except ValueError as error:
                advice[spellings[index]] = str(error)
        return values[indices], np.array([not text for text in texts], bool)[indices], advice

    def _read_mixed(self, cells: pa.Array, column: Number) -> tuple[Floats, Flags, dict[object, str]]:
        """Read each type of cell on its own, so that no number is taken for text."""
        advice: dict[object, str] = {}

        def read(each: pa.Array) -> Floats:
            if not len(each):
                return np.empty((0, 2))
            values, blank, more = self.read(each, column)
            advice.update(more)
            return np.column_stack([values, blank])

        values, blank = per_type(cells, read).T
        return values.copy(), blank.astype(bool), advice

    def _cast(self, cells: pa.Array, column: Number) -> pa.Array | None:
        """Convert a whole column at once, if none of its cells needs a closer look."""
        if is_text(cells):
            if _has_comma(cells) or not self._point_is_decimal():
                if pc.any(pc.match_substring_regex(cells, _TWO_WAYS)).as_py():
                    return None
                cells = pc.replace_substring(cells, ",", ".")
            cells = self._without_unit(pc.ascii_trim_whitespace(cells), column)
        elif pa.types.is_boolean(cells.type) and column.kind not in ("flag", "rate"):
            return None  # True is no amount.
        elif pa.types.is_decimal(cells.type):
            cells = cells.cast(pa.string())  # It rounds correctly by way of its text.
        try:
            return cells.cast(pa.float64(), safe=False)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return None

    def _without_unit(self, cells: pa.Array, column: Number) -> pa.Array:
        """Take the first cell's currency or percent sign off all the cells that have it."""
        first = cells[0].as_py() or ""
        if column.kind == "rate" and first.endswith("%"):
            return pc.replace_substring_regex(cells, "[ \xa0\u202f]?%$", "e-2")
        if column.kind == "money" and (sign := _CURRENCY.search(first)) and self._currency in ("", sign[0]):
            self._currency, unit = sign[0], re.escape(sign[0])
            return pc.replace_substring_regex(cells, f"^{unit} ?|[ \xa0\u202f]?{unit}$", "")
        return cells

    def _point_is_decimal(self) -> bool:
        return self._marks == {"."} or (not self._marks and self._point_by_default)

    def _parse(self, text: str, column: Number) -> float:
        if len(text) > _LONGEST:
            return math.nan
        text = text.translate(_SPELLINGS).removeprefix("'")
        if column.kind == "flag" and text.casefold() in _WORDS:
            return _WORDS[text.casefold()]
        if column.kind == "money":
            text = self._without_currency(text)
        shift = 0
        if column.kind == "rate" and text.endswith("%"):
            text, shift = text[:-1].rstrip(), 2
        for mark in self._decimal_marks(text):
            match = _FORMS[mark].fullmatch(text)
            if match and (match[2] or match[3]):
                whole = "".join(filter(str.isdigit, match[2]))
                # Shifting the exponent rounds once, so 82.8% is exactly the float 0.828.
                return float(f"{match[1]}0{whole}.{match[3] or 0}e{int(match[4] or 0) - shift}")
        return math.nan

    def _decimal_marks(self, text: str) -> str:
        if not _IS_TWO_WAYS.match(text):
            return ".,"
        if len(self._marks) == 1:
            return next(iter(self._marks))
        if "." in text and self._point_is_decimal():
            return "."
        raise ValueError("could be a fraction or thousands: drop the separator, or add a fourth decimal")

    def _without_currency(self, text: str) -> str:
        if sign := _CURRENCY.search(text):
            self._currency = self._currency or sign[0]
            if sign[0] != self._currency:
                raise ValueError(f"is in another currency than the {self._currency} of earlier rows")
            before, after = text[: sign.start()], text[sign.end() :]
            if not (before.strip("(+- ") and after.strip(") ")):
                text = before.strip() + after.strip()
        return f"-{text[1:-1].strip()}" if text.startswith("(") and text.endswith(")") else text


def _has_comma(cells: pa.Array) -> bool:
    """Whether the column's bytes hold a comma. For a slice this may see a neighbour, which only costs time."""
    content = cells.buffers()[2]
    return content is not None and b"," in content.to_pybytes()
