"""The content provider's private data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from qpq_protocol._util.files import StrPath
from qpq_protocol.compute.cluster import Cluster, ClusterShards
from qpq_protocol.limits import Limits
from qpq_protocol.market.model import Catalogue, DirectDemand
from qpq_protocol.market.provider_block import ProviderBlock

_T = TypeVar("_T")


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
        from qpq_protocol.market.schema import ITEMS
        from qpq_protocol.tables.sources import Folder

        tables = Folder.open(folder)
        if cluster is not None and is_partitioned(tables):
            return ContentProvider(*read_partitioned(tables, Cluster(cluster), limits or Limits()))
        return ContentProvider.from_tables(tables, tables, tables.optional(ITEMS), limits=limits)

    @staticmethod
    def from_tables(
        candidates: Any, users: Any, items: Any = None, *, limits: Limits | None = None
    ) -> "ContentProvider":
        """Take the same tables from pandas, Polars or Arrow, or as dicts of columns."""
        from qpq_protocol.market.assembly import read_provider

        return ContentProvider(*read_provider(candidates, users, items, limits or Limits()))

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
