"""The content provider's private data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from qpq_protocol.cluster import Cluster, ClusterShards
from qpq_protocol.compiled import kernel
from qpq_protocol.files import StrPath
from qpq_protocol.limits import Limits
from qpq_protocol.market.model import Block, Catalogue, DirectDemand, Flags, Floats, Indices, Margins

_T = TypeVar("_T")


@dataclass(frozen=True, eq=False, repr=False)
class ProviderBlock:
    """A block of users, with what only the provider knows about them."""

    public: Block
    user_ids: Sequence[str]
    revenue: Floats
    relevance: Floats | None = None
    floors: Floats | None = None
    """As in `Margins`."""

    def margins(self, sizes: Floats, price: float, discount: float) -> Margins:
        """rate * (revenue - fee * size), where only items outside the baseline get the discount."""
        block = self.public
        rows = block.offsets, block.rates, block.items, block.baseline
        values = _margins(*rows, self.revenue, sizes, float(price), float(price * (1 - discount)))
        if self.floors is None:
            return Margins(values)
        return Margins(values, self.relevance, self.floors)

    def part(self, start: int, stop: int) -> "ProviderBlock":
        """The users from `start` up to `stop`."""
        public, users = self.public, slice(start, stop)
        offsets = public.offsets[start : stop + 1]
        entries = slice(offsets[0], offsets[-1])
        per_user = public.zones[users], public.rates[users], public.slots[users]
        return ProviderBlock(
            Block(*per_user, offsets - offsets[0], public.items[entries], public.baseline[entries]),
            self.user_ids[users],
            self.revenue[entries],
            None if self.relevance is None else self.relevance[entries],
            None if self.floors is None else self.floors[users],
        )

    def baseline_is_top(self) -> bool:
        """Whether no candidate earns more than an item of its user's baseline."""
        public = self.public
        least = np.minimum.reduceat(self.revenue[public.baseline], np.cumsum(public.slots) - public.slots)
        return not np.any((self.revenue > public.spread(least)) & ~public.baseline)


@dataclass(frozen=True, eq=False, repr=False)
class ContentProvider:
    """A streaming service's users, candidates and revenues."""

    catalogue: Catalogue
    direct: DirectDemand
    blocks: Sequence[ProviderBlock]

    @property
    def cluster(self) -> Cluster | None:
        """The cluster that holds the blocks, if they are not in this process."""
        return self.blocks.cluster if isinstance(self.blocks, ClusterShards) else None

    def map_blocks(self, function: Callable[..., _T], /, *others: Any, **constants: Any) -> Sequence[_T]:
        """`function(block, *others' values, **constants)` for each block, wherever the blocks are."""
        if isinstance(self.blocks, ClusterShards):
            return self.blocks.map(function, *others, **constants)
        return [function(*values, **constants) for values in zip(self.blocks, *others, strict=True)]

    # The readers are imported on use: a worker that only unpickles blocks does not need PyArrow.

    @staticmethod
    def load(folder: StrPath, *, limits: Limits | None = None, cluster: Any = None) -> "ContentProvider":
        """Read the tables `candidates`, `users` and, if it is there, `items`.

        With `cluster`, a Dask client, its workers read and hold tables that are partitioned alike.
        """
        from qpq_protocol.market.partitions import is_partitioned, read_partitioned
        from qpq_protocol.market.tables.schema import ITEMS
        from qpq_protocol.market.tables.sources import Folder

        tables = Folder.open(folder)
        if cluster is not None and is_partitioned(tables):
            return read_partitioned(tables, Cluster(cluster), limits or Limits())
        return ContentProvider.from_tables(tables, tables, tables.optional(ITEMS), limits=limits)

    @staticmethod
    def from_tables(
        candidates: Any, users: Any, items: Any = None, *, limits: Limits | None = None
    ) -> "ContentProvider":
        """Take the same tables from pandas, Polars or Arrow, or as dicts of columns."""
        from qpq_protocol.market.assembly import read_provider

        return read_provider(candidates, users, items, limits or Limits())

    @staticmethod
    def from_arrays(
        revenue: Any,
        *,
        follow_rate: ArrayLike,
        slots: ArrayLike,
        zones: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        min_relevance: ArrayLike | None = None,
        sizes: ArrayLike | None = None,
        popularity: ArrayLike | None = None,
        relevance: Any = None,
        baseline: Any = None,
        user_ids: ArrayLike | None = None,
        item_ids: ArrayLike | None = None,
        limits: Limits | None = None,
    ) -> "ContentProvider":
        """Take a users x items matrix: every cell of a dense one, or the stored cells of a SciPy sparse one.

        `relevance` and `baseline` are matrices of the same shape. The others have one value for each user
        or item, or one for all. Ids are "0", "1" and so on by default.
        """
        from qpq_protocol.market.matrices import as_tables

        tables = as_tables(
            {"revenue": revenue, "relevance": relevance, "baseline": baseline},
            {
                "user": user_ids,
                "follow_rate": follow_rate,
                "slots": slots,
                "zone": zones,
                "weight": weights,
                "min_relevance": min_relevance,
            },
            {"item": item_ids, "size": sizes, "popularity": popularity},
            limits or Limits(),
        )
        return ContentProvider.from_tables(*tables, limits=limits)


@kernel
def _margins(
    offsets: Indices,
    rates: Floats,
    items: Indices,
    baseline: Flags,
    revenue: Floats,
    sizes: Floats,
    full_fee: float,
    reduced_fee: float,
) -> Floats:
    """rate * (revenue - fee * size). Unsigned indices spare the test for a negative one."""
    values = np.empty(len(items))
    for user in range(len(rates)):
        rate = rates[user]
        for at in range(np.uint32(offsets[user]), np.uint32(offsets[user + 1])):
            fee = full_fee if baseline[at] else reduced_fee
            values[at] = rate * (revenue[at] - fee * sizes[np.uint32(items[at])])
    return values
