"""Putting the candidates' rows in the order of their users, without a second copy of the table."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Indices
from qpq_protocol.tables.cells import RunLengths


def count_rows(batches: Sequence[RunLengths], codes: int) -> NDArray[np.int64]:
    """How many rows have each code."""
    counts = np.zeros(codes, np.int64)
    for values, lengths in batches:
        np.add.at(counts, values, 1 if lengths is None else lengths)
    return counts


class RowOrder:
    """Where each row goes when rows are sorted by group. Within a group they keep their order.

    Args:
        batches: The rows' codes. The list is emptied, to free its memory.
        group_of_code: Each code's group.
        starts: Where each group's rows begin, and where the last ones end.
    """

    def __init__(self, batches: list[RunLengths], group_of_code: Indices, starts: NDArray[np.int64]) -> None:
        self._rows = int(starts[-1])
        self._targets: list[RunLengths] = []
        """Where each run's first row goes. Empty if the rows are in order as they stand."""
        if not _ascending(group_of_code[runs.values] for runs in batches):
            free, kind = starts.copy(), np.uint32 if self._rows < 1 << 32 else np.int64
            while batches:
                codes, lengths = batches.pop(0)
                self._targets.append(
                    RunLengths(_allot(group_of_code[codes], lengths, free).astype(kind), lengths)
                )
        batches.clear()

    def rearrange(self, column: NDArray[Any]) -> None:
        """Sort a column in place. A float moves in two halves, which halves the spare memory."""
        if not self._targets:
            return
        words = column.view(np.uint32) if column.itemsize >= 4 else column
        moved = np.empty(self._rows, words.dtype)
        for lane in words.reshape(self._rows, -1).T:
            for first, targets in self._by_row():
                moved[targets] = lane[first : first + len(targets)]
            lane[:] = moved

    def source_row(self, position: int) -> int:
        """The row of the table that ends up at a position. It is slow, and meant for error messages."""
        for first, targets in self._by_row():
            if len(found := np.flatnonzero(targets == position)):
                return first + int(found[0])
        return position

    def _by_row(self) -> Iterator[tuple[int, NDArray[Any]]]:
        first = 0
        for targets, lengths in self._targets:
            if lengths is not None:
                targets = np.repeat(targets - (np.cumsum(lengths) - lengths), lengths)
                targets += np.arange(len(targets))
            yield first, targets
            first += len(targets)


def _ascending(batches: Iterator[Indices]) -> bool:
    last = 0
    for groups in batches:
        if groups[0] < last or (groups[1:] < groups[:-1]).any():
            return False
        last = groups[-1]
    return True


def _allot(groups: Indices, lengths: NDArray[np.intp] | None, free: NDArray[np.int64]) -> NDArray[np.int64]:
    """Give each run the next free positions of its group, and move `free` past them."""
    keys = groups.astype(np.int64) << 32 | np.arange(len(groups))  # Much faster than a stable argsort.
    keys.sort()
    order, groups = keys & 0xFFFF_FFFF, (keys >> 32).astype(np.int32)
    sizes = np.ones(len(order), np.int64) if lengths is None else lengths[order]
    before = np.cumsum(sizes) - sizes
    heads = np.flatnonzero(np.diff(groups, prepend=-1))
    targets = np.empty(len(order), np.int64)
    targets[order] = before + np.repeat(
        free[groups[heads]] - before[heads], np.diff(heads, append=len(order))
    )
    free[groups[heads]] += np.add.reduceat(sizes, heads)
    return targets
