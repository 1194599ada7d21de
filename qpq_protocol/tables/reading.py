"""The record of what was read, and notes on what was ignored or defaulted where that could change a result."""

import difflib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

from qpq_protocol._util.arrays import Floats
from qpq_protocol._util.text import counted, quoted
from qpq_protocol.tables.ids import twins
from qpq_protocol.tables.schema import Table, plain_name

_LISTED = 5


@dataclass(frozen=True)
class TableRecord:
    """What was read for one table. `str` gives it as one line.

    Attributes:
        name: The table's name, such as "items".
        source: The file or folder, or words such as "the items table" for a data frame.
        rows: The rows of data.
        files: The files that held them, which is 0 for a data frame.
        columns: The table's columns that the source has, filled or not.
        renamed: For each of those that stood under another name, that name.
        unused: The source's other columns.
        absent: The optional columns that were missing, or wholly empty.
        empty_cells: For each other column, how many of its cells took the default.
        guesses: Sentences on what was guessed or left out in the files themselves.
    """

    name: str
    source: str
    rows: int
    files: int = 0
    columns: tuple[str, ...] = ()
    renamed: dict[str, str] = field(default_factory=dict)
    unused: tuple[str, ...] = ()
    absent: tuple[str, ...] = ()
    empty_cells: dict[str, int] = field(default_factory=dict)
    guesses: tuple[str, ...] = ()

    def __str__(self) -> str:
        parts = [
            f"{counted(self.rows, 'row')} from {self.source}" + f" ({self.files:,} files)" * (self.files > 1)
        ]
        if self.renamed:
            parts.append(", ".join(f"{quoted(label, 30)} as {name}" for name, label in self.renamed.items()))
        if self.absent:
            parts.append(f"no {_either(self.absent)}")
        if self.unused:
            parts.append(f"{listed(self.unused)} not used")
        return "; ".join(parts)

    @staticmethod
    def of_parts(parts: Sequence["TableRecord"], source: str) -> "TableRecord":
        """The record of a table whose parts were read one by one."""
        absent = tuple(name for name in parts[0].absent if all(name in part.absent for part in parts))
        empty = Counter[str]()
        for part in parts:
            empty.update(part.empty_cells | {name: part.rows for name in part.absent if name not in absent})
        return replace(
            parts[0],
            source=source,
            rows=sum(part.rows for part in parts),
            files=sum(part.files for part in parts),
            unused=tuple(dict.fromkeys(chain.from_iterable(part.unused for part in parts))),
            absent=absent,
            empty_cells=dict(empty),
            guesses=tuple(chain.from_iterable(part.guesses for part in parts))[:_LISTED],
        )


@dataclass(frozen=True, repr=False)
class Reading:
    """What was read for a party, or for its traffic.

    Attributes:
        tables: A record for each table that was read.
        warnings: Sentences on what was ignored or guessed, where that could change the result. They may
            quote ids, so they are for this side's eyes only: never send them or log them.
        defaults: What is assumed for want of a column or a table, such as "every item is 1 GB (no items table)".
    """

    tables: tuple[TableRecord, ...] = ()
    warnings: tuple[str, ...] = ()
    defaults: tuple[str, ...] = ()

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings, and then one sentence with all the defaults."""
        if not self.defaults:
            return self.warnings
        return (*self.warnings, f"By default, {'; '.join(self.defaults)}.")

    @staticmethod
    def of(*tables: tuple[Table, TableRecord | None]) -> "Reading":
        """Make the notes for some tables, each with its record, or None if it was not given."""
        notes: list[str] = []
        defaults = []
        for table, record in tables:
            notes += _table_notes(table, record) if record else ()
            for column in table.columns:
                if column.always_noted and (not record or column.name in record.absent):
                    lack = f"{column.name} in {record.source}" if record else f"{table.name} table"
                    defaults.append(f"{column.if_absent} (no {lack})")
        return Reading(tuple(record for _, record in tables if record), tuple(notes), tuple(defaults))

    def noting(self, notes: Iterable[str]) -> "Reading":
        """A copy with these notes before the others."""
        return replace(self, warnings=(*notes, *self.warnings))


def _table_notes(table: Table, record: TableRecord) -> Iterator[str]:
    yield from record.guesses
    unused = {plain_name(label): label for label in record.unused}
    for column in table.columns:
        name, key = column.name, plain_name(column.name)
        if name in record.renamed and (rivals := [unused.pop(k) for k in column.spellings if k in unused]):
            yield f"{record.source}: {quoted(record.renamed[name])} is taken for {name}, and not {listed(rivals)}."
        elif name in record.absent and name not in record.columns:
            if near := [k for k in unused if key in k] or difflib.get_close_matches(key, unused, cutoff=0.8):
                yield f"{record.source}: the column {quoted(unused.pop(near[0]))} is ignored; did you mean {name}?"
        elif name in record.absent and not column.always_noted:
            yield f"{record.source}: the column {name} is empty, so {column.if_absent}."
        elif (column.always_noted or column.gaps_noted) and (empty := record.empty_cells.get(name)):
            default = quoted(column.default) if isinstance(column.default, str) else column.default
            yield f"{record.source}: {name} is empty in {empty:,} of {record.rows:,} rows, and is {default} there."
    if unused and record.absent:
        are = "the column {} is" if len(unused) == 1 else "the columns {} are"
        yield (
            f"{record.source}: {are.format(listed(list(unused.values())))} not used, "
            f"and there is no column {_either(record.absent)}."
        )


def twin_notes(what: str, names: Sequence[str], source: str, requests: Floats | None = None) -> list[str]:
    """A note if some ids differ only in case or by `.0`. `requests` has a number for each id."""
    pairs = twins(names)
    if not pairs:
        return []
    one, other = (quoted(names[index]) for index in pairs[0])
    more = f", and {counted(len(pairs) - 1, 'more pair')} as alike" * (len(pairs) > 1)
    share = share_of(requests, sorted(set(chain.from_iterable(pairs))))
    return [f"{source}: {one} and {other} count as two {what}s{more}{share}."]


def share_of(requests: Floats | None, chosen: Sequence[int]) -> str:
    """Words such as " (12% of the requests)", or none if the requests are unknown."""
    if requests is None or not requests.sum() > 0:
        return ""
    share = requests[list(chosen)].sum() / requests.sum()
    return f" ({'under 0.1%' if 0 < share < 0.001 else f'{share:.1%}'.replace('.0%', '%')} of the requests)"


def listed(names: Sequence[str], width: int = 40) -> str:
    """The first few names in quotes, and a count of the rest."""
    more = f" and {len(names) - _LISTED:,} more" * (len(names) > _LISTED)
    return ", ".join(quoted(name, width) for name in names[:_LISTED]) + more


def _either(names: Sequence[str]) -> str:
    return " or ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
