"""What every source of rows yields."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from numpy.typing import NDArray

from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """Some rows of a table, as they were stored."""

    columns: dict[str, pa.Array]
    where: Callable[[int], str]
    """Names a row's place for an error message."""
    delimiter: str = ""
    """Empty unless the rows come from a text file."""
    guessed_encoding: bool = False


@dataclass(frozen=True, eq=False)
class RowNumbers:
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
