"""A provider too large for one machine. Workers read its partitions, and the peer sees only their outlines.

Each partition is read once, and its blocks are then cut again into the very ones that reading the whole folder
in one process gives, so the policy is the same too.
"""

import hashlib
import re
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, pairwise
from operator import attrgetter
from typing import Any
from uuid import uuid4

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Floats, Indices, offsets_of
from qpq_protocol.compute.allocator import reuse_freed_memory
from qpq_protocol.compute.cluster import Cluster, ClusterShards, Recipe, bundles, interrupted_by
from qpq_protocol.errors import InputError, TransportError
from qpq_protocol.limits import Limits
from qpq_protocol.market.assembly import ProviderParts, item_columns, read_provider
from qpq_protocol.market.baseline import BaselineRule
from qpq_protocol.market.blocks import split_users
from qpq_protocol.market.model import Block, Catalogue, DirectDemand
from qpq_protocol.market.provider_block import ProviderBlock
from qpq_protocol.market.schema import CANDIDATES, ITEMS, USERS
from qpq_protocol.tables.batch import Bound
from qpq_protocol.tables.folder import Folder
from qpq_protocol.tables.ids import find
from qpq_protocol.tables.parts import Part, Parts
from qpq_protocol.tables.reader import read_table
from qpq_protocol.tables.reading import TableRecord
from qpq_protocol.tables.sources import count_rows

_USERS_PER_BUCKET = 5_000_000
_BYTES_PER_USER = 110
_SPARK_JOB = re.compile(r"-[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}(?=[-._])")
"""The id of the job that wrote a part, which Spark puts into its name."""


@dataclass(frozen=True)
class _Partition:
    """The two files that hold some users."""

    candidates: Parts
    users: Parts


@dataclass(frozen=True, eq=False, repr=False)
class _Outline:
    """What the peer learns of a partition."""

    parts: ProviderParts
    """The partition without its blocks."""
    counts: Indices
    """Each user's number of candidates."""


@dataclass(frozen=True, eq=False, repr=False)
class _Scanned:
    """A partition as a worker has read it. Its blocks refer to the partition's own catalogue."""

    outline: _Outline
    hashes: NDArray[np.bytes_]
    """The hash of each user's id."""
    blocks: Sequence[ProviderBlock]

    def __sizeof__(self) -> int:
        """About the bytes that it holds. Without this, Dask would move partitions as if that cost nothing."""
        arrays = (a for b in self.blocks for a in (b.revenue, b.relevance, b.public.items, b.public.baseline))
        return sum(a.nbytes for a in arrays if a is not None) + _BYTES_PER_USER * len(self.hashes)


def is_partitioned(tables: Folder) -> bool:
    return all(parts.path.is_dir() and not parts.is_delta for parts in map(tables.parts, (USERS, CANDIDATES)))


def read_partitioned(tables: Folder, cluster: Cluster, rule: BaselineRule, limits: Limits) -> ProviderParts:
    ends = time.monotonic() + limits.deadline

    def check_deadline() -> None:
        if time.monotonic() > ends:
            raise TransportError(
                f"reading on the cluster passed the deadline of {limits.deadline:g} s", "TIMEOUT"
            )

    with interrupted_by(check_deadline), cluster.reporting_loss():
        return _read(tables, cluster, rule, limits)


def _read(tables: Folder, cluster: Cluster, rule: BaselineRule, limits: Limits) -> ProviderParts:
    tables, client = Folder(tables.path.absolute()), cluster.client
    partitions = _pair_parts(tables, limits)
    items = tables.parts(ITEMS) if tables.optional(ITEMS) else None
    scan = partial(client.submit, _scan, items=items, rule=rule, limits=limits, pure=False)
    scans = dict(enumerate(map(scan, partitions)))
    outlines, hashes = (client.map(attrgetter(name), list(scans.values())) for name in ("outline", "hashes"))
    whole = _Whole()
    while outlines:
        whole.add(cluster.result(outlines.pop(0)))
    parts = whole.parts(tables, items, limits)
    _refuse_repeated_users(cluster, hashes, partitions, whole.starts[-1])
    cutter = _Cutter(cluster, whole, parts.catalogue, scans, lambda number: scan(partitions[number]))
    return replace(parts, blocks=ClusterShards(cluster, len(whole.edges), Recipe(cutter.submit)))


class _Cutter:
    """Has the workers turn partitions into bundles of blocks.

    Args:
        scans: The future of each partition, by number. Each is given up after its last use, which frees it.
        scan_again: Reads a partition anew, which only a lost bundle needs.
    """

    def __init__(
        self,
        cluster: Cluster,
        whole: "_Whole",
        catalogue: Catalogue,
        scans: dict[int, Any],
        scan_again: Callable[[int], Any],
    ) -> None:
        client = cluster.client
        self._cluster, self._scans, self._scan_again = cluster, scans, scan_again
        self._starts, self._edges = np.array(whole.starts), np.array([*whole.edges, whole.starts[-1]])
        self._spans = bundles(len(whole.edges))
        self._catalogue = client.submit(partial(replace, catalogue), pure=False)  # Sent once to a worker.
        self._running: deque[Any] = deque()
        self._threads = sum(cluster.wait_for(lambda: client.nthreads(asynchronous=True)).values())

    def submit(self, bundle: int) -> Any:
        starts, span = self._starts, self._spans[bundle]
        cuts = self._edges[span.start : span.stop + 1]
        first, stop = np.searchsorted(starts, cuts[0], "right") - 1, np.searchsorted(starts, cuts[-1])
        inputs = [self._scans.get(number) or self._scan_again(number) for number in range(first, stop)]
        sizes, key = np.diff(starts[first : stop + 1]), f"qpq-load-{uuid4().hex}"
        future = self._cluster.client.submit(
            _cut, inputs, sizes, cuts - starts[first], self._catalogue, key=key
        )
        for number in range(first, stop):
            if starts[number + 1] <= cuts[-1]:
                self._scans.pop(number, None)
        # Workers fetch the inputs of all their waiting tasks at once, which would hold the market twice.
        self._running.append(future)
        if not self._scans:
            self._running.clear()
        elif len(self._running) > self._threads:
            self._cluster.finished(self._running.popleft())
        return future


class _Whole:
    """Adds up the outlines of the partitions, in order."""

    def __init__(self) -> None:
        self.starts = [0]
        """The first user of each partition, and the end."""
        self.edges = [0]
        """The first user of each block."""
        self._open_block = np.empty(0, np.int32)
        self._items: set[str] = set()
        self._zones: dict[str, Floats] = {}
        self._candidates: list[TableRecord] = []
        self._users: list[TableRecord] = []
        self._rule = ""
        self._tied_users = 0

    def add(self, outline: _Outline) -> None:
        parts = outline.parts
        for records, record in ((self._candidates, parts.candidates), (self._users, parts.users)):
            records.append(record)
            if differing := _filled(record) ^ _filled(records[0]):
                raise InputError(
                    f"{record.source} differs from the first part in {', '.join(sorted(differing))}"
                )
        self._rule = parts.baseline_rule
        self._tied_users += parts.tied_users
        self._items.update(parts.catalogue.items)
        for zone, amounts in zip(
            parts.catalogue.zones, np.c_[parts.direct.requests, parts.zone_requests], strict=True
        ):
            self._zones[zone] = self._zones.get(zone, 0.0) + amounts
        self.starts.append(self.starts[-1] + len(outline.counts))
        counts = np.concatenate([self._open_block, outline.counts])
        closed = split_users(counts)[:-1]
        self.edges += [self.edges[-1] + edge for edge in closed[1:]]
        self._open_block = counts[closed[-1] :]

    def parts(self, tables: Folder, items: Parts | None, limits: Limits) -> ProviderParts:
        """The whole provider, but for its blocks."""
        records = []
        for table, pieces in ((CANDIDATES, self._candidates), (USERS, self._users)):
            stored = tables.parts(table)
            record = TableRecord.of_parts(pieces, str(stored.path))
            records.append(replace(record, guesses=stored.notes + record.guesses))
            Bound(limits, table.limit).check(stored.path, record.rows)
        candidates, users = records
        Bound(limits, "max_items").check(candidates.source, len(self._items), "items")
        Bound(limits, "max_zones").check(users.source, len(self._zones), "zones")
        ids, zones = tuple(sorted(self._items)), tuple(sorted(self._zones))
        item_rows = read_table(items, ITEMS, limits) if items else None
        sizes, popularity = item_columns(ids, item_rows)
        direct, requests = np.array([self._zones[zone] for zone in zones]).T.copy()
        return ProviderParts(
            Catalogue(ids, sizes, zones),
            DirectDemand(direct, popularity),
            (),
            candidates,
            users,
            item_rows.record if item_rows else None,
            requests,
            self._rule,
            self._tied_users,
        )


def _filled(record: TableRecord) -> set[str]:
    """The columns that every part must have if one does. An empty `baseline` or `relevance` counts as none."""
    return set(record.columns) - {"baseline", "relevance"}.intersection(record.absent)


def _pair_parts(tables: Folder, limits: Limits) -> list[_Partition]:
    found: list[dict[str, Part]] = []
    for table in (CANDIDATES, USERS):
        parts = tables.parts(table)
        count_rows(parts, Bound(limits, table.limit))
        names = [str(part.path.relative_to(parts.path)) for part in parts.files]
        short = [_SPARK_JOB.sub("", name) for name in names]
        found.append(dict(zip(short if len(set(short)) == len(short) else names, parts.files, strict=True)))
    candidates, users = found
    if lone := sorted(set(candidates) ^ set(users)):
        raise InputError(
            f"{tables.path}: the part {lone[0]} is in only one of candidates and users. "
            "On a cluster, parts of the same name must hold the same users"
        )
    return [_Partition(*(Parts(each[name].path, [each[name]]) for each in found)) for name in users]


def _scan(partition: _Partition, *, items: Parts | None, rule: BaselineRule, limits: Limits) -> _Scanned:
    reuse_freed_memory()
    parts = read_provider(partition.candidates, partition.users, items, rule, limits)
    counts = np.concatenate([np.diff(block.public.offsets) for block in parts.blocks])
    ids = map(str.encode, chain.from_iterable(block.user_ids for block in parts.blocks))
    digests = b"".join(map(hashlib.blake2s.digest, map(hashlib.blake2s, ids)))
    hashes = np.frombuffer(digests, "S16")[::2].copy()
    return _Scanned(_Outline(replace(parts, blocks=()), counts), hashes, parts.blocks)


def _refuse_repeated_users(
    cluster: Cluster, hashes: list[Any], partitions: list[_Partition], users: int
) -> None:
    client, buckets = cluster.client, min(1 + users // _USERS_PER_BUCKET, 256)
    for bucket in range(buckets):
        shares = client.map(_in_bucket, hashes, bucket=bucket, buckets=buckets)
        if repeat := cluster.result(client.submit(_find_repeat, shares)):
            (part, row), (earlier, earlier_row) = repeat
            raise InputError(
                f"{partitions[part].users.path}, row {row + 1}, column user: the same user is in "
                f"{partitions[earlier].users.path}, row {earlier_row + 1}"
            )


def _in_bucket(hashes: NDArray[np.bytes_], *, bucket: int, buckets: int) -> tuple[Any, Any]:
    rows = np.flatnonzero(hashes.view(np.uint8)[::16].astype(np.int32) % buckets == bucket)
    return hashes[rows], rows


def _find_repeat(shares: list[tuple[Any, Any]]) -> list[tuple[int, int]]:
    """The part and row of a repeated user, then of its earlier place. Empty if there is none."""
    hashes, rows = map(np.concatenate, zip(*shares, strict=True))
    parts = np.repeat(np.arange(len(shares)), [len(share) for share, _ in shares])
    starts = np.sort(hashes.view(np.uint64)[::2])  # Numbers sort far more quickly, and almost always differ.
    if (starts[1:] != starts[:-1]).all():
        return []
    order = np.argsort(hashes, kind="stable")
    repeats = np.flatnonzero(hashes[order][1:] == hashes[order][:-1])[:1]
    return [(int(parts[at]), int(rows[at])) for first in repeats for at in order[[first + 1, first]]]


def _cut(
    scans: Sequence[_Scanned], sizes: NDArray[np.int64], cuts: NDArray[np.int64], catalogue: Catalogue
) -> list[ProviderBlock]:
    """The blocks between the cuts, which count users from the start of the first partition.

    `sizes` has the number of users that each partition had when it was first read.
    """
    pieces: list[list[ProviderBlock]] = [[] for _ in cuts[1:]]
    first = 0
    for scanned, size in zip(scans, sizes, strict=True):
        own = scanned.outline.parts
        # Both catalogues are sorted, so each user's items stay in order.
        items, zones = find(own.catalogue.items, catalogue.items), find(own.catalogue.zones, catalogue.zones)
        if own.users.rows != size or min(items.min(), zones.min()) < 0:
            raise InputError(f"{own.users.source} or {own.candidates.source} changed while it was in use")
        for block in scanned.blocks:
            stop = first + block.public.users
            for index, (low, high) in enumerate(pairwise(cuts.tolist())):
                if max(low, first) < min(high, stop):
                    piece = block.part(max(low, first) - first, min(high, stop) - first)
                    public = replace(
                        piece.public, items=items.take(piece.public.items), zones=zones[piece.public.zones]
                    )
                    pieces[index].append(replace(piece, public=public))
            first = stop
    return list(_joined(pieces))


def _joined(pieces: list[list[ProviderBlock]]) -> Iterator[ProviderBlock]:
    while pieces:
        run = pieces.pop(0)

        def column(name: str, owners: Sequence[object]) -> Any:
            arrays = [getattr(owner, name) for owner in owners]
            return None if any(array is None for array in arrays) else np.concatenate(arrays)

        publics = [piece.public for piece in run]
        offsets = offsets_of(np.concatenate([np.diff(public.offsets) for public in publics]))
        zones, rates, slots, items, baseline = (
            column(name, publics) for name in ("zones", "rates", "slots", "items", "baseline")
        )
        floors = np.concatenate(
            [np.full(piece.public.users, -np.inf) if piece.floors is None else piece.floors for piece in run]
        )
        yield ProviderBlock(
            Block(zones, rates, slots, offsets, items, baseline),
            tuple(chain.from_iterable(piece.user_ids for piece in run)),
            column("revenue", run),
            column("relevance", run),
            floors if np.any(floors > -np.inf) else None,
        )
