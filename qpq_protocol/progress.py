"""What long work is under way in this process. The library notes it here, and whoever displays it asks."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

_T = TypeVar("_T")


@dataclass(eq=False)
class Activity:
    """One piece of work that may take long.

    Attributes:
        name: What is being done, such as "Reading candidates.csv".
        unit: What `done` counts, in the plural.
        total: The count at the end, if it is known.
        done: The count so far.
        began: When it began, by `time.monotonic`.
    """

    name: str
    unit: str = ""
    total: int | None = None
    done: int = 0
    began: float = field(default_factory=time.monotonic)

    def counting(self, parts: Iterable[_T], size: Callable[[_T], int]) -> Iterator[_T]:
        """Pass the parts on, and count each one's size once it has been dealt with."""
        for part in parts:
            count = size(part)
            yield part
            self.done += count


_under_way: list[Activity] = []


def under_way() -> list[Activity]:
    """The activities of all threads, oldest first. Any thread may ask."""
    return _under_way.copy()


@contextmanager
def activity(name: str, unit: str = "", total: int | None = None) -> Iterator[Activity]:
    """List an `Activity` for as long as the block runs."""
    _under_way.append(work := Activity(name, unit, total))
    try:
        yield work
    finally:
        _under_way.remove(work)
