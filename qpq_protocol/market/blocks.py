"""From the rows of some users, and a catalogue, to their blocks."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Floats, Indices, offsets_of
from qpq_protocol._util.text import quoted
from qpq_protocol.compute.workers import Threads
from qpq_protocol.limits import MAX_BLOCK_CANDIDATES
from qpq_protocol.market.baseline import BaselineRule, top_slots
from qpq_protocol.market.model import Block, Catalogue
from qpq_protocol.market.provider_block import ProviderBlock
from qpq_protocol.market.row_order import RowOrder, count_rows
from qpq_protocol.tables.ids import find
from qpq_protocol.tables.problems import Problems
from qpq_protocol.tables.reader import TableRows

_FLOOR_ROUNDING = 1e-9
_POSITION_BITS = (MAX_BLOCK_CANDIDATES - 1).bit_length()

_Columns = dict[str, NDArray[Any]]


@dataclass(frozen=True, eq=False, repr=False)
class _Users:
    """The users table's columns, or a run of them that starts at the row `first`."""

    rows: TableRows
    first: int
    ids: tuple[str, ...]
    columns: _Columns

    def part(self, start: int, stop: int) -> "_Users":
        columns = {name: values[start:stop] for name, values in self.columns.items()}
        return _Users(self.rows, start, self.ids[start:stop], columns)

    def name(self, user: int, column: str) -> str:
        return f"{self.rows.where(self.first + user)}, column {column}: user {quoted(self.ids[user])}"


@dataclass(frozen=True, eq=False, repr=False)
class _Candidates:
    """The candidates of a run of users, as views of the table's columns from the position `first`."""

    rows: TableRows
    row_order: RowOrder
    first: int
    offsets: Indices
    columns: _Columns

    def source_row(self, position: int) -> int:
        return self.row_order.source_row(self.first + int(position))


class _Built(NamedTuple):
    """One block, or None if its problems left no way to make it."""

    block: ProviderBlock | None
    tied_users: int
    problems: Problems


def make_blocks(
    candidates: TableRows, users: TableRows, catalogue: Catalogue, rule: BaselineRule, problems: Problems
) -> tuple[list[ProviderBlock], int]:
    """Build the blocks of some users, from rows in any order. They are of use only if no problem is noted.

    The two tables share their codes for users, and the catalogue has all their items and zones. The
    candidates' columns are sorted in place and become the blocks' arrays, so that the rows are never held twice.
    Also returns the number of users whose baseline a tie decided.
    """
    codes, names = users["user"], users.names("user")
    row_of_code = np.full(len(names), users.count, np.int32)  # Unknown users go last, and into no block.
    row_of_code[codes] = np.arange(users.count)
    candidates.refuse_ids("user", row_of_code == users.count, f"is not in {users.source}", problems)
    users.codes["user"].clear()  # It is as large as the ids themselves, and has done its job.
    counts = count_rows(candidates.runs["user"], len(names))
    per_user = {name: users[name] for name in ("follow_rate", "slots", "weight", "min_relevance")}
    per_user["zone"] = find(users.names("zone"), catalogue.zones)[users["zone"]]
    everyone = _Users(users, 0, tuple(np.array(names, object)[codes]), per_user)
    _check_counts(everyone, counts[codes], candidates, problems)
    if counts[codes].max() > MAX_BLOCK_CANDIDATES:
        return [], 0

    starts = np.zeros(users.count + 2, np.int64)
    np.add.at(starts, row_of_code + 1, counts)
    edges = split_users(starts[1:-1])
    np.cumsum(starts, out=starts)
    row_order = RowOrder(candidates.runs["user"], row_of_code, starts)
    columns = {name: candidates[name] for name in candidates.present - {"user"}}
    for column in columns.values():
        row_order.rearrange(column)
    items = find(candidates.names("item"), catalogue.items)

    def build(index: int) -> _Built:
        offsets = starts[edges[index] : edges[index + 1] + 1]
        own = {name: column[offsets[0] : offsets[-1]] for name, column in columns.items()}
        own["item"][:] = items.take(own["item"])
        part = _Candidates(
            candidates, row_order, int(offsets[0]), (offsets - offsets[0]).astype(np.int32), own
        )
        return _block(everyone.part(edges[index], edges[index + 1]), part, catalogue, rule)

    with Threads() as threads:
        built = threads.run(build, len(edges) - 1)
    for each in built:
        problems.extend(each.problems)
    return [each.block for each in built if each.block], sum(each.tied_users for each in built)


def _check_counts(
    users: _Users, counts: NDArray[np.int64], candidates: TableRows, problems: Problems
) -> None:
    slots = users.columns["slots"]
    problems.add(
        "users with more slots than candidates",
        np.flatnonzero((slots > counts) & np.array(list(map(bool, users.ids)))),
        lambda u: (
            f"{users.name(u, 'slots')} has {slots[u]:g} slots "
            f"but {counts[u]} candidates in {candidates.source}"
        ),
    )
    problems.add(
        "users with too many candidates",
        np.flatnonzero(counts > MAX_BLOCK_CANDIDATES),
        lambda u: (
            f"{users.name(u, 'user')} has {counts[u]:,} candidates in {candidates.source}, "
            f"and the limit for one user is {MAX_BLOCK_CANDIDATES:,}"
        ),
    )
    if "relevance" not in candidates.present:
        problems.add(
            "users with a min_relevance",
            np.flatnonzero(users.columns["min_relevance"] > -np.inf)[:1],
            lambda u: (
                f"{users.name(u, 'min_relevance')} has a floor, but {candidates.source} gives no relevance"
            ),
        )


def split_users(counts: NDArray[np.integer[Any]]) -> list[int]:
    """The first user of each block, and the end. Each block takes as many users as fit."""
    ends = offsets_of(counts, np.int64)
    edges = [0]
    while edges[-1] < len(counts):
        edges.append(int(np.searchsorted(ends, ends[edges[-1]] + MAX_BLOCK_CANDIDATES, side="right")) - 1)
    return edges


def _sort_by_item(candidates: _Candidates, users: _Users, catalogue: Catalogue, problems: Problems) -> None:
    """Sort each user's candidates in place."""
    offsets, items = candidates.offsets, candidates.columns["item"]
    same_user = np.ones(len(items) + 1, bool)
    same_user[offsets] = False
    same_user = same_user[1:-1]  # For each candidate and the next.
    if not (same_user & (items[1:] <= items[:-1])).any():
        return
    order = _order(items, offsets)
    for values in candidates.columns.values():
        values[:] = values.take(order)

    def describe(at: int) -> str:
        user, item = users.ids[np.searchsorted(offsets, at, "right") - 1], catalogue.items[items[at]]
        earlier, row = map(candidates.source_row, order[at : at + 2])
        return candidates.rows.repeat(row, earlier, f"user {quoted(user)} with item {quoted(item)}")

    repeats = np.flatnonzero(same_user & (items[1:] == items[:-1]))
    problems.add(f"duplicate rows in {candidates.rows.source}", repeats, describe)


def _order(items: Indices, offsets: Indices) -> NDArray[np.int64]:
    """The positions by user and then by item. Sorting keys that end in the position is much faster than an argsort."""
    lengths = np.diff(offsets)
    bits = int(lengths[0] - 1).bit_length()
    if (lengths == lengths[0]).all() and int(
        items.max()
    ) << bits < 1 << 31:  # As a matrix, it is faster again.
        lists = items.reshape(len(lengths), -1) << bits | np.arange(lengths[0], dtype=np.int32)
        lists.sort()
        return ((lists & (1 << bits) - 1) + offsets[:-1, None]).astype(np.int64).ravel()
    keys = np.repeat(offsets[:-1].astype(np.uint64) << (64 - _POSITION_BITS), lengths)
    keys |= items.astype(np.uint64) << _POSITION_BITS
    keys |= np.arange(len(items), dtype=np.uint64)
    keys.sort()
    keys &= (1 << _POSITION_BITS) - 1
    return keys.view(np.int64)


def _block(users: _Users, candidates: _Candidates, catalogue: Catalogue, rule: BaselineRule) -> _Built:
    problems, offsets, columns = Problems(), candidates.offsets, candidates.columns
    _sort_by_item(candidates, users, catalogue, problems)
    if not (users.columns["slots"] <= np.diff(offsets)).all():
        return _Built(None, 0, problems)
    slots = users.columns["slots"].astype(np.int32)
    if "baseline" in columns:
        baseline, tied = columns["baseline"], 0
        marked = np.add.reduceat(baseline, offsets[:-1], dtype=np.int64)
        problems.add(
            "users with a baseline of the wrong length",
            np.flatnonzero(marked != slots),
            lambda u: (
                f"{candidates.rows.where(candidates.source_row(offsets[u]))}, column baseline: "
                f"user {quoted(users.ids[u])} has {marked[u]} baseline items but {slots[u]} slots"
            ),
        )
    else:
        baseline, tied = top_slots(rule.scores(columns, catalogue.sizes), offsets, slots)
    relevance, floors = columns.get("relevance"), None
    if relevance is not None and (users.columns["min_relevance"] > -np.inf).any():
        floors = _floors(users, relevance, offsets, slots, problems)
    rates = users.columns["weight"] * users.columns["follow_rate"] / slots
    public = Block(users.columns["zone"], rates, slots, offsets, columns["item"], baseline)
    return _Built(ProviderBlock(public, users.ids, columns["revenue"], relevance, floors), tied, problems)


def _floors(users: _Users, relevance: Floats, offsets: Indices, slots: Indices, problems: Problems) -> Floats:
    wanted = users.columns["min_relevance"]
    best = np.add.reduceat(
        np.where(top_slots(relevance, offsets, slots)[0], relevance, 0 * relevance), offsets[:-1]
    )
    problems.add(
        "users whose min_relevance cannot be reached",
        np.flatnonzero(wanted * slots > best + _FLOOR_ROUNDING * np.abs(best)),
        lambda u: (
            f"{users.name(u, 'min_relevance')} cannot reach {wanted[u]:.10g}: "
            f"its {slots[u]} most relevant candidates average {best[u] / slots[u]:.10g}"
        ),
    )
    floors: Floats = np.minimum(wanted * slots, best)
    return floors
