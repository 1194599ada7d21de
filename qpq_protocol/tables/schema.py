"""How to describe a table: its columns, and what each may hold."""

import difflib
import logging
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from qpq_protocol._util.text import quoted
from qpq_protocol.errors import InputError
from qpq_protocol.limits import MAX_AMOUNT

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Id:
    name: str
    optional: bool = False
    default: str | None = None
    """What an empty cell means. None refuses it."""
    limit: str | None = None
    """The field of `Limits` that bounds its distinct ids."""
    keyword: str | None = None
    """An id that may be written in any case."""


@dataclass(frozen=True)
class Number:
    name: str
    wanted: str
    low: float = -MAX_AMOUNT
    high: float = MAX_AMOUNT
    kind: Literal["plain", "money", "rate", "count", "flag"] = "plain"
    optional: bool = False
    default: float | None = None
    """What an empty cell means. None refuses it."""


@dataclass(frozen=True)
class Table:
    name: str
    limit: str
    """The field of `Limits` that bounds its rows."""
    columns: tuple[Id | Number, ...]

    def recognised(self, header: Sequence[str]) -> int:
        return len({_key(column.name) for column in self.columns} & {_key(cell) for cell in header})

    def match(self, header: Sequence[str], place: str) -> dict[str, int]:
        """Each column's position in a header, in whatever case, order and spacing it is written."""
        keys = [_key(cell) for cell in header]
        known = {_key(column.name) for column in self.columns}
        extra = {key: cell for key, cell in zip(keys, header, strict=True) if key not in known}
        found, problems = {}, []
        for column in self.columns:
            key = _key(column.name)
            if keys.count(key) > 1:
                problems.append(f"{place}: the column {column.name} appears more than once")
            elif key in keys:
                found[column.name] = keys.index(key)
            elif not column.optional:
                shown = ", ".join(quoted(cell, 30) for cell in header[:12]) or "none"
                problems.append(f"{place}: the column {column.name} is missing (found {shown})")
            elif near := [k for k in extra if key in k] or difflib.get_close_matches(key, extra, cutoff=0.8):
                ignored = quoted(extra[near[0]])
                _log.warning("%s: the column %s is ignored; did you mean %s?", place, ignored, column.name)
        if problems:
            raise InputError(*problems)
        return found


def _key(cell: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", cell[:100]).casefold()))
