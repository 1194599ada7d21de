"""The warm start: the provider saves a negotiation's last public state, and fits it to the next market.

The file is a NumPy archive without pickles. It names users, so it is as private as the provider's tables.
"""

import json
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Floats, Indices, offsets_of
from qpq_protocol._util.files import StrPath
from qpq_protocol.bargaining.distributed.consensus import MAX_START_DUAL, Consensus, Start
from qpq_protocol.bargaining.distributed.projection import quantised_dense
from qpq_protocol.bargaining.duals import Duals
from qpq_protocol.errors import InputError
from qpq_protocol.limits import MAX_PENALTY, MIN_PENALTY
from qpq_protocol.market.model import Allocation, Block, Catalogue, Margins

_Rows = NDArray[np.intp]
"""For each of today's users, its row in the saved state, or -1."""

_FORMAT, _VERSION = "qpq-warm-start", 1
_STIFFNESS = 4.0
"""The first penalties, relative to the size of the duals. Saved ones would suit only unchanged users."""


@dataclass(frozen=True, eq=False, repr=False)
class _Saved:
    """A warm-start file. The user in row `u` owns the entries `offsets[u]` up to `offsets[u + 1]`."""

    users: dict[str, int]
    offsets: NDArray[np.int64]
    items: Indices
    """Today's index of each entry's item, or -1."""
    values: NDArray[np.float32]
    """Each entry's probability, and its dual over its user's share of all rates."""
    scale: float
    rebate: float
    rebate_dual: float


def save(
    stream: BinaryIO, consensus: Consensus, catalogue: Catalogue, user_ids: Iterable[Sequence[str]]
) -> None:
    """Write the state after the last `advance`. `user_ids` has one sequence for each block."""
    rates = sum(consensus.blocks.map(_rates)) or 1.0
    users: list[str] = []
    counts, items, values, scale = [], [], [], 0.0
    parts = consensus.blocks.map(_entries, consensus.centre, consensus.duals, rates=rates)
    for ids, part in zip(user_ids, parts, strict=True):
        users += ids
        counts.append(part[0])
        items.append(part[1])
        values.append(part[2])
        scale += part[3]
    head = {
        "format": _FORMAT,
        "version": _VERSION,
        "users": users,
        "items": catalogue.items,
        "numbers": [scale, consensus.rebate_centre, consensus.rebate_dual],
    }
    text = [np.frombuffer(json.dumps(head).encode(), np.uint8)]
    with zipfile.ZipFile(stream, "w") as archive:
        for name, pieces in (("head", text), ("counts", counts), ("items", items), ("values", values)):
            _write_joined(archive, name, pieces)


def _write_joined(archive: zipfile.ZipFile, name: str, pieces: Sequence[NDArray[Any]]) -> None:
    """Write the pieces' concatenation into the archive, as `numpy.savez` would, without holding them twice."""
    header = np.lib.format.header_data_from_array_1_0(pieces[0])
    header["shape"] = (sum(map(len, pieces)), *pieces[0].shape[1:])
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        np.lib.format.write_array_header_1_0(member, header)
        for piece in pieces:
            member.write(piece.tobytes())


def check(path: Path, catalogue: Catalogue) -> None:
    """Check a warm-start file: raise whatever `load` would about it."""
    _read(path, catalogue)


def load(
    path: StrPath, catalogue: Catalogue, blocks: Iterable[Block], user_ids: Iterable[Sequence[str]]
) -> list[Start]:
    """One start for each block. New users begin at their baseline, which also replaces items that went."""
    saved, blocks = _read(Path(path), catalogue), list(blocks)
    rates = sum(map(_rates, blocks)) or 1.0
    rows = [np.array([saved.users.get(user, -1) for user in ids]) for ids in user_ids]
    starts = [
        _start(saved, block, rows[index], block.rates / rates, first=index == 0)
        for index, block in enumerate(blocks)
    ]
    usual = _usual_duals(blocks, starts, len(catalogue.items))
    return [_with_newcomers(*each, usual) for each in zip(blocks, starts, rows, strict=True)]


def _rates(block: Block) -> float:
    return float(block.rates.sum())


def _entries(
    block: Block, policy: Allocation, duals: Duals, *, rates: float
) -> tuple[Indices, Indices, NDArray[np.float32], float]:
    marked = np.zeros(block.candidates, bool)
    marked[policy.positions] = marked[duals.positions] = True
    used = np.flatnonzero(marked).astype(np.int32)
    place = np.empty(block.candidates, np.int32)
    place[used] = np.arange(len(used))
    probabilities, prices = np.zeros((2, len(used)))
    probabilities[place[policy.positions]], prices[place[duals.positions]] = (
        policy.probabilities,
        duals.values,
    )
    starts = np.searchsorted(used, block.offsets)
    scale = float(np.sqrt(np.add.reduceat(prices * prices, starts[:-1])).sum())
    counts = np.diff(starts).astype(np.int32)
    shares = np.repeat(np.maximum(block.rates / rates, MIN_PENALTY), counts)
    relative = np.clip(prices / shares, -MAX_START_DUAL, MAX_START_DUAL)
    return counts, block.items[used], np.stack([probabilities, relative], 1, dtype=np.float32), scale


def _read(path: Path, catalogue: Catalogue) -> _Saved:
    try:
        with path.open("rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
            head = json.loads(archive["head"].tobytes())
            if head["format"] == _FORMAT and head["version"] == _VERSION:
                return _checked(head, archive["counts"], archive["items"], archive["values"], catalogue)
    except OSError as error:
        raise InputError(f"cannot read the warm start {path}: {error.strerror or error}") from None
    except (ValueError, KeyError, TypeError, EOFError, MemoryError, RuntimeError, zipfile.BadZipFile):
        raise InputError(f"{path} is damaged, or is not a warm start") from None
    raise InputError(f"{path} is not a warm start of version {_VERSION}, the only one this release reads")


def _checked(head: Any, counts: Indices, items: Indices, values: Any, catalogue: Catalogue) -> _Saved:
    scale, rebate, rebate_dual = map(float, head["numbers"])
    if not (
        [array.dtype.name for array in (counts, items, values)] == ["int32", "int32", "float32"]
        and counts.shape == (len(head["users"]),)
        and items.shape == (counts.sum(dtype=np.int64),)
        and values.shape == (len(items), 2)
        and np.all(counts >= 0)
        and np.all((items >= 0) & (items < len(head["items"])))
        and np.all(np.abs(values) <= np.array([1, MAX_START_DUAL], np.float32))
        and np.all(np.isfinite([scale, rebate, rebate_dual]))
    ):
        raise ValueError
    today = {item: index for index, item in enumerate(catalogue.items)}
    return _Saved(
        users={user: row for row, user in enumerate(head["users"])},
        offsets=offsets_of(counts, np.int64),
        items=np.array([today.get(item, -1) for item in head["items"]], np.int32)[items],
        values=values,
        scale=scale,
        rebate=min(max(rebate, -1.0), 1.0),
        rebate_dual=min(max(rebate_dual, -MAX_START_DUAL), MAX_START_DUAL),
    )


def _start(saved: _Saved, block: Block, rows: _Rows, shares: Floats, *, first: bool) -> Start:
    counts = np.where(rows >= 0, saved.offsets[rows + 1] - saved.offsets[rows], 0)
    entries = np.repeat(saved.offsets[rows] - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
    # A key orders (user, item) pairs as a block does, and an item of -1 matches nothing.
    users = np.arange(block.users, dtype=np.int64) << 32
    keys = np.repeat(users, np.diff(block.offsets)) + block.items
    wanted = np.repeat(users, counts) + saved.items[entries]
    places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    found = keys[places] == wanted
    policy, duals = np.zeros((2, len(keys)))
    policy[places[found]], duals[places[found]] = saved.values[entries[found]].T
    duals *= block.spread(shares)

    room = block.baseline * (1 - policy)
    lacking = np.maximum(block.slots - np.add.reduceat(policy, block.offsets[:-1]), 0)
    policy += room * block.spread(lacking / np.maximum(np.add.reduceat(room, block.offsets[:-1]), 1e-300))
    return Start(
        quantised_dense(block, Margins(policy), policy),
        _sparse(duals),
        np.clip(shares * (_STIFFNESS * saved.scale or 1.0), MIN_PENALTY, MAX_PENALTY),
        saved.rebate if first else 0.0,
        saved.rebate_dual if first else 0.0,
    )


def _kinds(block: Block, positions: Indices) -> Indices:
    """The kind of each candidate: its item, and whether it is in the baseline.

    An item costs the CDN much the same for any user, but the discount goes by the baseline.
    """
    return 2 * block.items[positions] + block.baseline[positions]


def _usual_duals(blocks: Sequence[Block], starts: Sequence[Start], item_count: int) -> Floats:
    """For each kind of candidate, the mean dual per request among those that have one, or zero."""
    totals, requests = np.zeros((2, 2 * item_count))
    for block, start in zip(blocks, starts, strict=True):
        kinds = _kinds(block, start.duals.positions)
        np.add.at(totals, kinds, start.duals.values)
        np.add.at(requests, kinds, block.rates[block.rows(start.duals.positions)])
    return totals / np.where(requests > 0, requests, np.inf)


def _with_newcomers(block: Block, start: Start, rows: _Rows, usual: Floats) -> Start:
    """Give new users the usual duals, and half the penalty, since their whole list may have to change."""
    if not (new := rows < 0).any():
        return start
    fresh = np.flatnonzero(block.spread(new)).astype(np.int32)
    duals = np.zeros(block.candidates)
    duals[start.duals.positions] = start.duals.values
    duals[fresh] = block.rates[block.rows(fresh)] * usual[_kinds(block, fresh)]
    penalties = np.where(new, np.maximum(start.penalties / 2, MIN_PENALTY), start.penalties)
    return replace(start, duals=_sparse(duals), penalties=penalties)


def _sparse(duals: Floats) -> Duals:
    priced = np.flatnonzero(duals).astype(np.int32)
    return Duals(priced, np.clip(duals[priced], -MAX_START_DUAL, MAX_START_DUAL))
