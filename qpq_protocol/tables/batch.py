"""What every source of rows yields."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
from numpy.typing import NDArray

from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.tables.schema import Header

BATCH_ROWS = 1 << 19


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """Some rows of a table, as they were stored."""

    columns: dict[str, pa.Array]
    where: Callable[[int], str]
    """Names a row's place for an error message."""
    delimiter: str = ""
    """Empty unless the rows come from a text file."""
    guessed_encoding: bool = False
    header: Header = field(default_factory=Header)
    notes: tuple[str, ...] = ()
    """What the source guessed or left out."""
    expected_rows: int = 0
    """The rows of all the batches together, if the source knows them."""

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))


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
