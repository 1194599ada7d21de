"""From the rows of some users, and a catalogue, to their blocks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Flags, Floats, Indices
from qpq_protocol._util.text import quoted
from qpq_protocol.limits import MAX_BLOCK_CANDIDATES
from qpq_protocol.market.model import Block, Catalogue
from qpq_protocol.market.provider_block import ProviderBlock
from qpq_protocol.tables.ids import find
from qpq_protocol.tables.problems import Problems
from qpq_protocol.tables.reader import Chunk, TableRows

_FLOOR_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class _Users:
    """The users table's columns, or a run of them that starts at the row `first`."""

    rows: TableRows
    first: int
    ids: tuple[str, ...]
    columns: Chunk

    def part(self, start: int, stop: int) -> "_Users":
        columns = {name: values[start:stop].copy() for name, values in self.columns.items()}
        return _Users(self.rows, start, self.ids[start:stop], columns)

    def name(self, user: int, column: str) -> str:
        return f"{self.rows.where(self.first + user)}, column {column}: user {quoted(self.ids[user])}"


def make_blocks(
    candidates: TableRows, users: TableRows, catalogue: Catalogue, problems: Problems
) -> list[ProviderBlock]:
    """Build the blocks of some users, from rows in any order. They are of use only if no problem is noted.

    The two tables share their codes for users, and the catalogue has all their items and zones. The
    candidates' chunks are given up one by one, so that the rows are never held twice.
    """
    codes, names = users["user"], users.names("user")
    row_of_code = np.full(len(names), -1, np.int32)
    row_of_code[codes] = np.arange(users.count)
    candidates.refuse_ids("user", row_of_code < 0, f"is not in {users.source}", problems)
    counts = np.zeros(len(names), np.int64)
    for chunk in candidates.chunks:
        counts += np.bincount(chunk["user"], minlength=len(names))
    columns = {name: users[name] for name in ("follow_rate", "slots", "weight", "min_relevance")}
    columns["zone"] = find(users.names("zone"), catalogue.zones)[users["zone"]]
    everyone = _Users(users, 0, tuple(names[code] for code in codes.tolist()), columns)
    counts = counts[codes]
    _check_counts(everyone, counts, candidates, problems)
    if counts.max() > MAX_BLOCK_CANDIDATES:
        return []
    edges = split_users(counts)
    items = find(candidates.names("item"), catalogue.items)
    blocks = []
    for index, chunk in enumerate(_deal(candidates, row_of_code, edges)):
        chunk["item"] = items[chunk["item"]]
        part = everyone.part(edges[index], edges[index + 1])
        blocks.append(
            _block(part, _sorted(chunk, part, candidates, catalogue, problems), candidates, problems)
        )
    return [block for block in blocks if block]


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
    ends = np.concatenate([[0], np.cumsum(counts)])
    edges = [0]
    while edges[-1] < len(counts):
        edges.append(int(np.searchsorted(ends, ends[edges[-1]] + MAX_BLOCK_CANDIDATES, side="right")) - 1)
    return edges


def _deal(candidates: TableRows, row_of_code: Indices, edges: list[int]) -> Iterator[Chunk]:
    """Each block's rows, with `user` as a row of the users table and `row` as their own place."""
    hands: list[list[tuple[Chunk, Any]]] = [[] for _ in edges[1:]]
    first = 0
    while candidates.chunks:
        chunk = candidates.chunks.pop(0)
        users = chunk["user"] = row_of_code[chunk["user"]]
        order = None
        if (users[1:] < users[:-1]).any():
            order = np.argsort(users)
            users = users[order]
        cuts = np.searchsorted(users, np.array(edges, np.int32))
        for index in np.flatnonzero(np.diff(cuts)):
            start, stop = cuts[index], cuts[index + 1]
            taken = slice(start, stop) if order is None else order[start:stop]
            rows = (
                range(first + start, first + stop)
                if order is None
                else (first + order[start:stop]).astype(np.uint32)
            )
            hands[index].append(({name: chunk[name][taken] for name in candidates.present}, rows))
        first += len(users)
    while hands:
        hand = hands.pop(0) or [(dict.fromkeys(candidates.present, np.empty(0, np.int32)), range(0))]
        chunk = {name: np.concatenate([part[name] for part, _ in hand]) for name in candidates.present}
        chunk["row"] = np.concatenate(
            [np.arange(r.start, r.stop) if isinstance(r, range) else r for _, r in hand]
        )
        yield chunk


def _sorted(
    chunk: Chunk, users: _Users, candidates: TableRows, catalogue: Catalogue, problems: Problems
) -> Chunk:
    chunk["user"] -= users.first
    keys = chunk["user"].astype(np.int64) * len(catalogue.items) + chunk["item"]
    if (keys[1:] > keys[:-1]).all():
        return chunk
    order = np.argsort(keys)
    keys, chunk = keys[order], {name: values[order] for name, values in chunk.items()}

    def describe(at: int) -> str:
        user, item = users.ids[chunk["user"][at]], catalogue.items[chunk["item"][at]]
        earlier, row = sorted(chunk["row"][at : at + 2].tolist())
        return candidates.repeat(row, earlier, f"user {quoted(user)} with item {quoted(item)}")

    problems.add(f"duplicate rows in {candidates.source}", np.flatnonzero(keys[1:] == keys[:-1]), describe)
    return chunk


def _block(users: _Users, chunk: Chunk, candidates: TableRows, problems: Problems) -> ProviderBlock | None:
    columns = users.columns
    offsets = np.searchsorted(chunk["user"], np.arange(len(users.ids) + 1, dtype=np.int32)).astype(np.int32)
    if not (columns["slots"] <= np.diff(offsets)).all():
        return None
    slots = columns["slots"].astype(np.int32)
    baseline = chunk["baseline"] if "baseline" in chunk else top_slots(chunk["revenue"], offsets, slots)
    if "baseline" in chunk:
        marked = np.add.reduceat(baseline, offsets[:-1], dtype=np.int64)
        problems.add(
            "users with a baseline of the wrong length",
            np.flatnonzero(marked != slots),
            lambda u: (
                f"{candidates.where(int(chunk['row'][offsets[u] : offsets[u + 1]].min()))}, column baseline: "
                f"user {quoted(users.ids[u])} has {marked[u]} baseline items but {slots[u]} slots"
            ),
        )
    relevance, floors = chunk.get("relevance"), None
    if relevance is not None and (columns["min_relevance"] > -np.inf).any():
        floors = _floors(users, relevance, offsets, slots, problems)
    rates = columns["weight"] * columns["follow_rate"] / slots
    public = Block(columns["zone"], rates, slots, offsets, chunk["item"], baseline)
    return ProviderBlock(public, users.ids, chunk["revenue"], relevance, floors)


def _floors(users: _Users, relevance: Floats, offsets: Indices, slots: Indices, problems: Problems) -> Floats:
    wanted = users.columns["min_relevance"]
    best = np.add.reduceat(
        np.where(top_slots(relevance, offsets, slots), relevance, 0 * relevance), offsets[:-1]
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


def top_slots(values: Floats, offsets: Indices, slots: Indices) -> Flags:
    """Mark each user's `slots` largest values. Among equal ones, the earlier wins."""
    lengths, starts = np.diff(offsets), offsets[:-1]
    least = np.empty(len(slots))
    for length in np.flatnonzero(np.bincount(lengths)):  # Lists of one length sort together, as a matrix.
        users = np.flatnonzero(lengths == length)
        lists = (
            values.reshape(-1, length)
            if len(users) == len(slots)
            else values[starts[users, None] + np.arange(length)]
        )
        least[users] = np.sort(lists)[np.arange(len(users)), length - slots[users]]
    threshold = np.repeat(least, lengths)
    chosen: Flags = values > threshold
    tied = np.flatnonzero(values == threshold)
    owners = np.searchsorted(offsets, tied, side="right") - 1
    room = slots - np.add.reduceat(chosen, starts, dtype=np.int64)
    chosen[tied[np.arange(len(tied)) - np.searchsorted(tied, starts)[owners] < room[owners]]] = True
    return chosen
