"""How to describe a table: its columns, what each may hold, and the other names that exports give them."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Literal

from qpq_protocol._util.text import quoted
from qpq_protocol.errors import InputError
from qpq_protocol.limits import MAX_AMOUNT

_BYTES = {
    ("gb", "gigabytes"): 10**9,
    ("bytes",): 1,
    ("kb", "kilobytes"): 10**3,
    ("mb", "megabytes"): 10**6,
    ("tb", "terabytes"): 10**12,
    ("kib",): 2**10,
    ("mib",): 2**20,
    ("gib",): 2**30,
    ("tib",): 2**40,
}
# What pandas, Dask and R call a row index that has no name.
_UNNAMED = ("unnamed0", "indexlevel0", "nulldaskindex", "")


@dataclass(frozen=True)
class _Column:
    """What columns of ids and of numbers have in common."""

    name: str
    _: KW_ONLY
    aliases: tuple[str, ...] = ()
    """Other names, the likeliest first. `{}` stands for any unit of data, which is converted to GB."""
    if_absent: str = ""
    """For an optional column, what holds without it. One that leaves this empty is never missed."""
    always_noted: bool = False
    """Whether its absence deserves a note even in a table that has no unused column."""
    gaps_noted: bool = False
    """Whether its empty cells deserve a note, as those of a column that is always noted do."""

    @cached_property
    def spellings(self) -> dict[str, Fraction]:
        """Each name that it goes by, in order of preference, with the factor that converts its values."""
        found = {plain_name(self.name): Fraction(1)}
        for alias in self.aliases:
            for units, size in _BYTES.items() if "{}" in alias else [(("",), 10**9)]:
                for unit in units:
                    found.setdefault(plain_name(alias.format(unit)), Fraction(size, 10**9))
        return found


@dataclass(frozen=True)
class Id(_Column):
    """A column of ids, which are text."""

    optional: bool = False
    default: str | None = None
    """What an empty cell means. None refuses it."""
    limit: str | None = None
    """The field of `Limits` that bounds its distinct ids."""
    keyword: str | None = None
    """An id that may be written in any case."""
    in_runs: bool = False
    """Whether neighbouring rows usually share an id, so that storing each run once saves memory."""


@dataclass(frozen=True)
class Number(_Column):
    """A column of numbers from `low` to `high`."""

    wanted: str
    """What a cell must be, in the words of an error message."""
    low: float = -MAX_AMOUNT
    high: float = MAX_AMOUNT
    kind: Literal["plain", "money", "rate", "count", "flag"] = "plain"
    optional: bool = False
    default: float | None = None
    """What an empty cell means. None refuses it."""
    is_coarse: bool = False
    """Whether seven digits are enough once it has been checked, which halves its memory."""


@dataclass(frozen=True)
class Header:
    """How the columns of a file or a frame answer to those of a table."""

    positions: dict[str, int] = field(default_factory=dict)
    """For each of the table's columns that is there, its place."""
    renamed: dict[str, str] = field(default_factory=dict)
    """For each that stands under an alias, that label."""
    factors: dict[str, Fraction] = field(default_factory=dict)
    """For each that is in another unit, what converts it."""
    unused: tuple[str, ...] = ()
    """The labels of the other columns."""


@dataclass(frozen=True)
class Table:
    """A kind of table. In a party's folder, its file is found by `name`."""

    name: str
    limit: str
    """The field of `Limits` that bounds its rows."""
    columns: tuple[Id | Number, ...]
    verbatim: bool = False
    """Whether only this package writes it, so that `\\N` and `#N/A` are ids, and not an empty cell and an error."""
    if_missing: str = ""
    """Advice to add when a folder lacks it."""

    @cached_property
    def column_names(self) -> dict[str, str]:
        """For each spelling of a column, that column's own name."""
        return {spelling: column.name for column in self.columns for spelling in column.spellings}

    def without_requiring(self, names: Iterable[str]) -> "Table":
        """A copy in which these columns are optional. It is kept, since each part of a table asks for it."""
        chosen = frozenset(names)
        if chosen not in self._copies:
            columns = tuple(replace(c, optional=True) if c.name in chosen else c for c in self.columns)
            self._copies[chosen] = replace(self, columns=columns)
        return self._copies[chosen]

    @cached_property
    def _copies(self) -> dict[frozenset[str], "Table"]:
        return {}

    def recognised(self, labels: Iterable[str]) -> int:
        """How many of the columns are among the labels."""
        return len(set(map(self.column_names.get, map(plain_name, labels))) - {None})

    def match(self, labels: Sequence[str], place: str) -> Header:
        """Find each column in whatever case, order and spacing it is written. Its own name beats an alias.

        Raises:
            InputError: A required column is missing, or one appears twice.
        """
        keys = [plain_name(label) for label in labels]
        positions, renamed, factors, problems = {}, {}, {}, []
        for column in self.columns:
            key = next((key for key in column.spellings if key in keys), None)
            if key is None:
                if not column.optional:
                    shown = ", ".join(quoted(label, 30) for label in labels[:12]) or "none"
                    problems.append(f"{place}: the column {column.name} is missing (found {shown})")
            elif keys.count(key) > 1:
                problems.append(f"{place}: the column {column.name} appears more than once")
            else:
                positions[column.name] = keys.index(key)
                if key != plain_name(column.name):
                    renamed[column.name] = labels[keys.index(key)].strip()
                if column.spellings[key] != 1:
                    factors[column.name] = column.spellings[key]
        if problems:
            raise InputError(*problems)
        used = set(positions.values())
        unused = (labels[at].strip() for at, key in enumerate(keys) if at not in used and key not in _UNNAMED)
        return Header(positions, renamed, factors, tuple(unused))


def plain_name(label: str) -> str:
    """A column's label without its case, spaces and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", label[:100]).casefold()))
