"""Collecting what is wrong with some tables, so that one run reports it all."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from numpy.typing import NDArray

from qpq_protocol.errors import InputError

SHOWN = 5
"""How many problems of one kind are spelled out. The rest are counted."""


class Problems:
    """The problems found so far, by kind. `check` raises them as one `InputError`."""

    def __init__(self) -> None:
        self._shown: dict[str, list[str]] = {}
        self._counts: Counter[str] = Counter()

    def __bool__(self) -> bool:
        return bool(self._shown)

    def add(self, kind: str, cases: Sequence[int] | NDArray[Any], describe: Callable[[int], str]) -> None:
        """Note one problem for each of `cases`. `kind` names them in the plural, with their table."""
        if len(cases):
            shown = self._shown.setdefault(kind, [])
            shown.extend(describe(int(case)) for case in cases[: SHOWN - len(shown)])
            self._counts[kind] += len(cases)

    def extend(self, other: "Problems") -> None:
        """Add the problems that another thread has found."""
        for kind, lines in other._shown.items():
            shown = self._shown.setdefault(kind, [])
            shown.extend(lines[: SHOWN - len(shown)])
        self._counts += other._counts

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Note an `InputError` that ends the block, and go on."""
        try:
            yield
        except InputError as error:
            self._shown[str(error)] = list(error.problems)

    def check(self) -> None:
        lines = []
        for kind, shown in self._shown.items():
            lines += shown
            if self._counts[kind] > len(shown):
                lines.append(f"and {self._counts[kind] - len(shown):,} more {kind}")
        if lines:
            raise InputError(*lines)
