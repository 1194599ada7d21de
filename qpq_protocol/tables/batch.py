"""What every source of rows yields."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any

import pyarrow as pa
from numpy.typing import NDArray

from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.tables.schema import Header

BATCH_ROWS = 1 << 19
_FEW_ROWS = 1 << 13


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """Some rows of a table, as they were stored."""

    columns: dict[str, pa.Array]
    where: Callable[[int], str]
    """Names a row's place for an error message."""
    delimiter: str = ""
    """The character between cells. Empty unless the rows come from a text file."""
    guessed_encoding: bool = False
    header: Header = field(default_factory=Header)
    notes: tuple[str, ...] = ()
    """What the source guessed or left out."""
    expected_rows: int = 0
    """The rows of all the batches together, if the source knows them."""
    from_folders: frozenset[str] = frozenset()
    """The columns that the names of folders gave, and not the file."""

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))


def merged(batches: Iterable[Batch]) -> Iterator[Batch]:
    """Join small batches of the same form, since converting one costs as much as thousands of its rows do."""
    waiting: list[Batch] = []
    rows, form = 0, None
    try:
        for batch in filter(len, batches):
            own = _form(batch)
            if waiting and (own != form or rows + len(batch) > _FEW_ROWS):
                yield _joined(waiting)
                waiting, rows = [], 0
            waiting.append(batch)
            rows, form = rows + len(batch), own
    except InputError:
        if waiting:  # Their problems are reported too.
            yield _joined(waiting)
        raise
    if waiting:
        yield _joined(waiting)


def _form(batch: Batch) -> object:
    """All that decides how a batch's cells are read."""
    columns = {name: (cells.type, cells.null_count == len(cells)) for name, cells in batch.columns.items()}
    return columns, batch.header, batch.delimiter, batch.guessed_encoding, batch.notes, batch.from_folders


def _joined(batches: Sequence[Batch]) -> Batch:
    if len(batches) == 1:
        return batches[0]
    starts, places = [0, *accumulate(map(len, batches))], [batch.where for batch in batches]

    def where(row: int) -> str:
        index = bisect_right(starts, row) - 1
        return places[index](row - starts[index])

    columns = {
        name: pa.concat_arrays([batch.columns[name] for batch in batches]) for name in batches[0].columns
    }
    return replace(batches[0], columns=columns, where=where)


@dataclass(frozen=True, eq=False)
class RowNumbers:
    """Names the rows of a batch by their numbers in a file or a frame."""

    source: str
    numbers: Sequence[int] | NDArray[Any]

    def __call__(self, row: int) -> str:
        return f"{self.source}, row {self.numbers[row]}"


@dataclass(frozen=True)
class Bound:
    """One of the limits, by name."""

    limits: Limits
    name: str

    def check(self, source: object, count: int, what: str = "rows") -> None:
        if count > (most := getattr(self.limits, self.name)):
            raise InputError(f"{source} has more than {most:,} {what}, the limit {self.name}")
