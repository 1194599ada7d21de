"""Ids: their one canonical form, and how they are written so that no spreadsheet or terminal obeys them."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from decimal import Decimal
from itertools import compress, repeat
from typing import Any
from urllib.parse import unquote
from uuid import UUID

import numpy as np

from qpq_protocol._util.arrays import Indices
from qpq_protocol._util.text import quoted
from qpq_protocol.limits import MAX_ID_BYTES

_FORMULA = r"=+\-@\uff1d\uff0b\uff0d\uff20"
_CONTROL = r"\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ufeff"
# Where lists are separated by semicolons, a spreadsheet starts a new cell after one.
_ENCODED = rf'[{_CONTROL}]|\s\Z|;(?=[\s"]*[{_FORMULA}])'
# Every escaped id is itself unsafe, so no id that is written as it is can be mistaken for one.
_UNSAFE = re.compile(rf"\A'*[\s{_FORMULA}]|\A'.*%[0-9A-F]{{2}}|{_ENCODED}")
_TO_ENCODE = re.compile(f"%|{_ENCODED}")

SPREADSHEET_ERRORS = frozenset(
    (
        *("#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!", "#SPILL!", "#CALC!", "#ERROR!"),
        *("#FIELD!", "#BLOCKED!", "#CONNECT!", "#BUSY!", "#UNKNOWN!", "#GETTING_DATA"),
        *(
            "#NV",
            "#BEZUG!",
            "#WERT!",
            "#ZAHL!",
            "#VALEUR!",
            "#NOM?",
            "#NOMBRE!",
            "#N/B",
            "#VERW!",
            "#WAARDE!",
        ),
        *("#N/D", "#¡REF!", "#¡VALOR!", "#¿NOMBRE?", "#¡DIV/0!", "#VALOR!", "#NOME?", "#RIF!", "#VALORE!"),
        *(f"Err:{number}" for number in range(501, 541)),
    )
)
"""What a failed formula leaves in a table that Excel, LibreOffice or Google Sheets saves as text."""


def escape(name: str) -> str:
    """An ordinary id as it is. Any other after an apostrophe, with its controls percent-encoded."""
    if name.isalnum() or not _UNSAFE.search(name):
        return name
    return "'" + _TO_ENCODE.sub(lambda match: "".join(f"%{b:02X}" for b in match[0].encode()), name)


def unescape(cell: str) -> str:
    """Undo `escape`. What it cannot have written, such as the title '71, stays as it is."""
    if cell.startswith("'") and escape(name := unquote(cell[1:])) == cell:
        return name
    return cell


def canonical(value: object) -> str:
    """A cell as an id, which is empty for no value. Raise a `ValueError` that says why it is none."""
    if not isinstance(value, str):
        value = _as_text(value)
    name = unicodedata.normalize("NFC", value)
    if len(name) > MAX_ID_BYTES // 4 and len(name.encode()) > MAX_ID_BYTES:
        raise ValueError(f"{quoted(name, 30)} is longer than {MAX_ID_BYTES} bytes, the limit for an id")
    return name


def are_canonical(values: Sequence[Any], refused: frozenset[str]) -> bool:
    """Whether all are short ASCII text, which `canonical` leaves alone, and none is refused. A quick test."""
    try:
        joined = "".join(values)
    except TypeError:
        return False
    if ("#" in joined or ":" in joined) and not refused.isdisjoint(values):
        return False
    return joined.isascii() and all(values) and max(map(len, values), default=0) <= MAX_ID_BYTES


def _as_text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, float) and value != value:
        raise ValueError("NaN is not an id: fill the cell in, or store the ids as text")
    if isinstance(value, int | UUID) and not isinstance(value, bool):
        return str(value)
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            raise ValueError(f"{value[:30]!r} is not UTF-8 text") from None
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    if isinstance(value, Decimal) and value == int(value):
        return str(int(value))
    raise ValueError(f"{quoted(str(value))} is neither text nor an exact whole number: store ids as text")


def outline(name: str) -> str:
    """What two spellings of one id have in common, whatever their case, punctuation and leading zeros."""
    plain = unicodedata.normalize("NFKD", name.removesuffix(".0")).casefold()
    return " ".join(word.lstrip("0") or "0" for word in re.findall(r"\d+|[^\W\d_]", plain)) or name


def look_alike(names: Iterable[str], among: Collection[str]) -> dict[str, str]:
    """For each name that is not among the others but resembles one that is left over, that one."""
    known = set(names)
    missing = known.difference(among)
    spare = {outline(name): name for name in among if name not in known} if missing else {}
    return {name: spare[key] for name in sorted(missing) if spare and (key := outline(name)) in spare}


def folded(name: str) -> str:
    """An id without its case, and without the `.0` that a number gains in a column of floats."""
    return name.removesuffix(".0").casefold()


def are_folded(names: Sequence[str]) -> bool:
    """Whether a quick test proves that `folded` changes none of the names."""
    joined = "".join(names)
    return ".0" not in joined and joined == joined.casefold()


def twins(names: Sequence[str]) -> list[tuple[int, int]]:
    """The indices of distinct ids that differ only in case or by `.0`: an earlier one, and a later one."""
    if are_folded(names):
        return []
    first: dict[str, int] = {}
    pairs = ((first.setdefault(folded(name), index), index) for index, name in enumerate(names))
    return [(earlier, later) for earlier, later in pairs if earlier != later]


def ranked(names: Sequence[str]) -> tuple[tuple[str, ...], Indices]:
    """Distinct names in ascending order, and the place of each in that order."""
    order = sorted(range(len(names)), key=names.__getitem__)
    ranks = np.empty(len(names), np.int32)
    ranks[order] = np.arange(len(names))
    return tuple(names[index] for index in order), ranks


def find(names: Sequence[str], among: Sequence[str]) -> Indices:
    """Each name's index among the others, or -1."""
    places: Iterable[int] = range(len(among))
    if 4 * len(names) < len(among):  # A look-up costs less than an entry, so enter only what is asked for.
        places = list(compress(places, map(set(names).__contains__, among)))
        among = [among[place] for place in places]
    index = dict(zip(among, places, strict=True))
    return np.fromiter(map(index.get, names, repeat(-1)), np.int32, len(names))
