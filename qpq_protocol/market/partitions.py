"""A provider too large for one machine. Workers read its partitions, and the peer sees only their outlines.

The blocks are the very ones that reading the whole folder in one process gives, so the policy is too.
"""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Floats, Indices
from qpq_protocol.compute.cluster import Cluster
from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.market.assembly import ProviderParts, item_columns, read_blocks, read_provider
from qpq_protocol.market.blocks import split_users
from qpq_protocol.market.model import Block, Catalogue, DirectDemand
from qpq_protocol.market.provider_block import ProviderBlock
from qpq_protocol.market.schema import CANDIDATES, ITEMS, USERS
from qpq_protocol.tables.batch import Bound
from qpq_protocol.tables.reader import read_table
from qpq_protocol.tables.sources import Folder, parquet_parts

_USERS_PER_BUCKET = 5_000_000


@dataclass(frozen=True)
class _Part:
    candidates: Path
    users: Path


@dataclass(frozen=True, eq=False, repr=False)
class _Outline:
    catalogue: Catalogue
    requests: Floats
    counts: Indices


def is_partitioned(tables: Folder) -> bool:
    return tables.file(USERS).is_dir() and tables.file(CANDIDATES).is_dir()


def read_partitioned(tables: Folder, cluster: Cluster, limits: Limits) -> ProviderParts:
    parts = _pair_parts(tables, limits)
    items = tables.file(ITEMS).absolute() if tables.optional(ITEMS) else None
    client = cluster.client
    scans = client.map(_scan, parts, items=items, limits=limits, pure=False)
    outlines, users = (client.map(itemgetter(half), scans) for half in range(2))
    del scans

    names: set[str] = set()
    requests: dict[str, float] = {}
    starts, edges = [0], [0]
    open_block = np.empty(0, np.int32)
    while outlines:
        outline = outlines.pop(0).result()
        names.update(outline.catalogue.items)
        for zone, amount in zip(outline.catalogue.zones, outline.requests.tolist(), strict=True):
            requests[zone] = requests.get(zone, 0.0) + amount
        starts.append(starts[-1] + len(outline.counts))
        counts = np.concatenate([open_block, outline.counts])
        closed = split_users(counts)[:-1]
        edges += [edges[-1] + edge for edge in closed[1:]]
        open_block = counts[closed[-1] :]
    edges.append(starts[-1])
    Bound(limits, "max_items").check(tables.file(CANDIDATES), len(names), "items")
    _refuse_repeated_users(client, users, parts, starts[-1])

    ids, zones = tuple(sorted(names)), tuple(sorted(requests))
    sizes, popularity = item_columns(ids, read_table(items, ITEMS, limits) if items else None)
    catalogue = Catalogue(ids, sizes, zones)

    def loader(span: range) -> Any:
        cuts = edges[span.start : span.stop + 1]
        first, stop = np.searchsorted(starts, cuts[0], "right") - 1, np.searchsorted(starts, cuts[-1])
        return partial(
            _read_span, parts[first:stop], [cut - starts[first] for cut in cuts], catalogue, limits
        )

    direct = DirectDemand(np.array([requests[zone] for zone in zones]), popularity)
    return ProviderParts(catalogue, direct, cluster.load(len(edges) - 1, loader))


def _pair_parts(tables: Folder, limits: Limits) -> list[_Part]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    found = {}
    for table in (CANDIDATES, USERS):
        folder = tables.file(table).absolute()
        found[folder] = {part.relative_to(folder): part for part in parquet_parts(folder)}
        try:
            rows = sum(pq.read_metadata(part).num_rows for part in found[folder].values())
        except (OSError, pa.ArrowException) as error:
            raise InputError(f"cannot read {folder}: {error}") from None
        Bound(limits, table.limit).check(folder, rows)
    candidates, users = found.values()
    if lone := sorted(set(candidates) ^ set(users)):
        raise InputError(
            f"{tables.path}: the part {lone[0]} is in only one of candidates.parquet and users.parquet. "
            "On a cluster, parts of the same name must hold the same users"
        )
    return [_Part(candidates[name], users[name]) for name in users]


def _scan(part: _Part, *, items: Path | None, limits: Limits) -> tuple[_Outline, NDArray[np.bytes_]]:
    """Check one partition. Returns its outline, and a hash of each of its users' ids."""
    provider = read_provider(part.candidates, part.users, items, limits)
    counts = np.concatenate([np.diff(block.public.offsets) for block in provider.blocks])
    ids = (user.encode() for block in provider.blocks for user in block.user_ids)
    hashes = np.frombuffer(b"".join(hashlib.blake2s(user, digest_size=16).digest() for user in ids), "S16")
    return _Outline(provider.catalogue, provider.direct.requests, counts), hashes


def _refuse_repeated_users(client: Any, hashes: list[Any], parts: list[_Part], users: int) -> None:
    buckets = min(1 + users // _USERS_PER_BUCKET, 256)
    for bucket in range(buckets):
        shares = client.map(_in_bucket, hashes, bucket=bucket, buckets=buckets)
        if repeat := client.submit(_find_repeat, shares).result():
            (part, row), (earlier, earlier_row) = repeat
            raise InputError(
                f"{parts[part].users}, row {row + 1}, column user: the same user is in "
                f"{parts[earlier].users}, row {earlier_row + 1}"
            )


def _in_bucket(hashes: NDArray[np.bytes_], *, bucket: int, buckets: int) -> tuple[Any, Any]:
    rows = np.flatnonzero(hashes.view(np.uint8)[::16].astype(np.int32) % buckets == bucket)
    return hashes[rows], rows


def _find_repeat(shares: list[tuple[Any, Any]]) -> list[tuple[int, int]]:
    """The part and row of a repeated user, then of its earlier place. Empty if there is none."""
    hashes, rows = map(np.concatenate, zip(*shares, strict=True))
    parts = np.repeat(np.arange(len(shares)), [len(share) for share, _ in shares])
    order = np.argsort(hashes, kind="stable")
    repeats = np.flatnonzero(hashes[order][1:] == hashes[order][:-1])[:1]
    return [(int(parts[at]), int(rows[at])) for first in repeats for at in order[[first + 1, first]]]


def _read_span(
    parts: Sequence[_Part], cuts: list[int], catalogue: Catalogue, limits: Limits
) -> list[ProviderBlock]:
    """The blocks between the cuts, which count users from the start of the first part."""
    pieces: list[list[ProviderBlock]] = [[] for _ in cuts[1:]]
    first = 0
    for part in parts:
        for block in read_blocks(part.candidates, part.users, catalogue, limits):
            stop = first + block.public.users
            for index, (low, high) in enumerate(pairwise(cuts)):
                if max(low, first) < min(high, stop):
                    pieces[index].append(block.part(max(low, first) - first, min(high, stop) - first))
            first = stop
    if first < cuts[-1]:
        raise InputError(f"{parts[-1].users} changed while it was in use")
    return list(_joined(pieces))


def _joined(pieces: list[list[ProviderBlock]]) -> Iterator[ProviderBlock]:
    while pieces:
        run = pieces.pop(0)

        def column(name: str, owners: Sequence[object]) -> Any:
            arrays = [getattr(owner, name) for owner in owners]
            return None if any(array is None for array in arrays) else np.concatenate(arrays)

        publics = [piece.public for piece in run]
        offsets = np.cumsum(
            np.concatenate([[0], *(np.diff(public.offsets) for public in publics)]), dtype=np.int32
        )
        zones, rates, slots, items, baseline = (
            column(name, publics) for name in ("zones", "rates", "slots", "items", "baseline")
        )
        floors = np.concatenate(
            [np.full(piece.public.users, -np.inf) if piece.floors is None else piece.floors for piece in run]
        )
        yield ProviderBlock(
            Block(zones, rates, slots, offsets, items, baseline),
            tuple(user for piece in run for user in piece.user_ids),
            column("revenue", run),
            column("relevance", run),
            floors if np.any(floors > -np.inf) else None,
        )
