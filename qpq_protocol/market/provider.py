"""The content provider's private data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeVar

from numpy.typing import ArrayLike

from qpq_protocol._util.files import StrPath
from qpq_protocol.compute.cluster import Cluster, ClusterShards
from qpq_protocol.limits import Limits
from qpq_protocol.market.baseline import BaselineRule
from qpq_protocol.market.model import Catalogue, DirectDemand
from qpq_protocol.market.provider_block import ProviderBlock
from qpq_protocol.tables.reading import Reading

if TYPE_CHECKING:
    from qpq_protocol.market.assembly import ProviderParts

_T = TypeVar("_T")


@dataclass(frozen=True, eq=False, repr=False)
class ContentProvider:
    """A streaming service's users, candidates and revenues. Make one with `load`, `from_tables` or `from_arrays`.

    Attributes:
        catalogue: The items, their sizes, and the zones.
        direct: The requests that are made outside recommendations.
        blocks: The users and their candidates, in the order of the users table.
        reading: What was read, in `reading.tables`, and in `reading.notes` what was ignored or defaulted where
            that could change the result. The notes are private.
        baseline_rule: How the baseline was chosen: "column" if the tables gave it, and otherwise "revenue",
            "profit", "relevance" or "rank".
    """

    catalogue: Catalogue
    direct: DirectDemand
    blocks: Sequence[ProviderBlock]
    reading: Reading = field(default_factory=Reading)
    baseline_rule: str = "revenue"

    @property
    def cluster(self) -> Cluster | None:
        """The cluster that holds the blocks, if they are not in this process."""
        return self.blocks.cluster if isinstance(self.blocks, ClusterShards) else None

    def map_blocks(self, function: Callable[..., _T], /, *others: Any, **constants: Any) -> Sequence[_T]:
        """Compute `function(block, *others' values, **constants)` for each block, wherever the blocks are.

        Args:
            function: A pure function at module level, since a cluster pickles it and may repeat it.
            others: Sequences with one value for each block.
            constants: Passed to every call.

        Returns:
            One result for each block. On a cluster, a result is fetched, or its error raised, when it is used.
        """
        if isinstance(self.blocks, ClusterShards):
            return self.blocks.map(function, *others, **constants)
        return [function(*values, **constants) for values in zip(self.blocks, *others, strict=True)]

    # The readers are imported on use: a worker that only unpickles blocks does not need PyArrow.

    @staticmethod
    def load(
        folder: StrPath,
        *,
        baseline: str = "revenue",
        price: float | None = None,
        limits: Limits | None = None,
        cluster: Any = None,
    ) -> "ContentProvider":
        """Read a provider's folder. docs/tables.md gives the columns, and the forms that a table may take.

        Args:
            folder: Holds the tables `candidates`, `users` and, optionally, `items`.
            baseline: Where the candidates have no column `baseline`, each user's baseline is its top by
                "revenue", by "profit" (revenue less `price` times size), by "relevance", or by "rank" (a column
                of the candidates, lowest first).
            price: The full price per GB. Only "profit" needs it.
            limits: The most rows and ids to accept.
            cluster: A Dask client. If `candidates` and `users` are folders of parts, where parts of the same
                name hold the same users, its workers read and hold them.

        Raises:
            InputError: A table is missing, malformed or past a limit, or `baseline` lacks its column or its
                price. One error names all the problems, each with its file, row and column.
            TransportError: The cluster is gone, or had not read the tables within the `deadline` of `limits`.
        """
        from qpq_protocol.market.assembly import read_provider
        from qpq_protocol.market.partitions import is_partitioned, read_partitioned
        from qpq_protocol.market.schema import CANDIDATES, ITEMS, USERS
        from qpq_protocol.tables.folder import Folder

        rule, tables, limits = BaselineRule(baseline, price), Folder.open(folder), limits or Limits()
        if cluster is not None and is_partitioned(tables):
            parts = read_partitioned(tables, Cluster(cluster), rule, limits)
        else:
            parts = read_provider(tables, tables, tables.optional(ITEMS), rule, limits)
        provider = _provider(parts, rule)
        return replace(provider, reading=provider.reading.noting(tables.unread((CANDIDATES, USERS, ITEMS))))

    @staticmethod
    def from_tables(
        candidates: Any,
        users: Any,
        items: Any = None,
        *,
        baseline: str = "revenue",
        price: float | None = None,
        limits: Limits | None = None,
    ) -> "ContentProvider":
        """Take the tables one by one: each a pandas, Polars, Dask or Arrow table, a dict of columns, or a path.

        Args:
            candidates: `user`, `item`, `revenue`, and optionally `relevance`, `baseline` and `rank`.
            users: `user`, `follow_rate`, `slots`, and optionally `zone`, `weight` and `min_relevance`.
            items: `item`, and optionally `size` in GB and `popularity`.
            baseline: "revenue", "profit", "relevance" or "rank", as for `load`.
            price: The full price per GB. Only "profit" needs it.
            limits: The most rows and ids to accept.

        Raises:
            InputError: As for `load`. The rows of a data frame are counted from 0.
        """
        from qpq_protocol.market.assembly import read_provider

        rule = BaselineRule(baseline, price)
        return _provider(read_provider(candidates, users, items, rule, limits or Limits()), rule)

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
        rank: Any = None,
        price: float | None = None,
        user_ids: ArrayLike | None = None,
        item_ids: ArrayLike | None = None,
        limits: Limits | None = None,
    ) -> "ContentProvider":
        """Take a users x items matrix: every cell of a dense one, or the stored cells of a SciPy sparse one.

        An argument about users or items has one value for each of them, or one for all.

        Args:
            revenue: The matrix of what one request earns.
            follow_rate: The share of a user's requests that follow a recommendation.
            slots: The length of a user's list.
            zones: A user's zone. It is "*" by default.
            weights: A user's expected requests in the window. It is 1 by default.
            min_relevance: The least average relevance of a user's list, or NaN for none.
            sizes: An item's GB. It is 1 by default.
            popularity: An item's weight among the requests made outside recommendations.
            relevance: A matrix of scores, of the same shape as `revenue`.
            baseline: Such a matrix with 1 for what is recommended without a deal, or a word as for `load`.
            rank: Such a matrix of ranks, for the baseline "rank".
            price: The full price per GB, for the baseline "profit".
            user_ids: "0", "1" and so on by default.
            item_ids: Likewise.
            limits: The most cells and ids to accept.

        Raises:
            InputError: The shapes differ, a value is out of range, or the market is past a limit.
        """
        from qpq_protocol.market.matrices import as_tables

        rule, marks = (baseline, None) if isinstance(baseline, str) else ("revenue", baseline)
        tables = as_tables(
            {"revenue": revenue, "relevance": relevance, "baseline": marks, "rank": rank},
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
        return ContentProvider.from_tables(*tables, baseline=rule, price=price, limits=limits)


def _provider(parts: "ProviderParts", rule: BaselineRule) -> ContentProvider:
    return ContentProvider(
        parts.catalogue, parts.direct, parts.blocks, parts.reading(rule), parts.baseline_rule
    )
