"""The traffic that a policy is expected to bring, beside the baseline's. It holds nothing that did not cross."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Floats, Indices
from qpq_protocol.market.model import Allocation, Block, Catalogue
from qpq_protocol.market.schema import DEMAND
from qpq_protocol.tables.reader import read_table
from qpq_protocol.tables.schema import Id, Number, Table
from qpq_protocol.tables.writer import Coded, write_table

_AMOUNTS = ("size", "baseline_requests", "agreed_requests", "discounted_requests")
_TABLE = Table(
    "forecast",
    "max_candidates",
    (Id("zone"), Id("item"), *(Number(name, "a number from 0 up", 0, 1e30) for name in _AMOUNTS)),
    verbatim=True,
)
_MERGE_AFTER = 1 << 18

_Cells = tuple[NDArray[np.int64], Floats]
"""Keys that stand for (zone, item), and three rows of requests: baseline, agreed and discounted."""


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Expected requests that follow a recommendation, for each zone and item that has any."""

    zones: tuple[str, ...]
    items: tuple[str, ...]
    zone_index: Indices
    item_index: Indices
    sizes: Floats
    """The size in GB of each row's item. The arrays below have a value for each row too."""
    baseline: Floats
    agreed: Floats
    discounted: Floats
    """The part of `agreed` that comes from users whose baseline lacks the item."""

    @staticmethod
    def of(catalogue: Catalogue, pairs: Iterable[tuple[Block, Allocation]]) -> "Forecast":
        """Add up the requests of each block under its policy.

        Sums run in the order of the users, so every node gets the same bits. Memory grows with the result.
        """
        parts: list[_Cells] = [(np.empty(0, np.int64), np.empty((3, 0)))]
        waiting = 0
        for block, allocation in pairs:
            parts.append(_cells(block, allocation, len(catalogue.items)))
            waiting += len(parts[-1][0])
            if waiting > max(_MERGE_AFTER, 2 * len(parts[0][0])):
                parts, waiting = [_merged(parts)], 0
        keys, requests = _merged(parts)
        kept = requests.any(axis=0)
        zones, items = (index.astype(np.int32) for index in np.divmod(keys[kept], len(catalogue.items)))
        return Forecast(
            catalogue.zones, catalogue.items, zones, items, catalogue.sizes[items], *requests[:, kept]
        )

    @staticmethod
    def load(path: Path) -> "Forecast":
        rows = read_table(path, _TABLE)
        zones, items = tuple(rows.names("zone")), tuple(rows.names("item"))
        return Forecast(zones, items, rows["zone"], rows["item"], *(rows[name] for name in _AMOUNTS))

    def save_demand(self, path: Path) -> None:
        """Write the expected requests under the policy as a table, without the baseline's."""
        rows = np.flatnonzero(self.agreed > 0)
        ids = Coded(self.zones, self.zone_index[rows]), Coded(self.items, self.item_index[rows])
        write_table(path, [column.name for column in DEMAND.columns], [(*ids, self.agreed[rows])])

    def save(self, path: Path) -> None:
        ids = Coded(self.zones, self.zone_index), Coded(self.items, self.item_index)
        amounts = self.sizes, self.baseline, self.agreed, self.discounted
        write_table(path, [column.name for column in _TABLE.columns], [(*ids, *amounts)])


def _cells(block: Block, allocation: Allocation, item_count: int) -> _Cells:
    shares = np.zeros(len(block.items))
    shares[allocation.positions] = allocation.probabilities
    positions = np.flatnonzero(block.baseline | (shares > 0)).astype(np.int32)
    users, old = block.rows(positions), block.baseline[positions]
    rates = block.rates[users]
    agreed = rates * shares[positions]
    keys = block.zones[users].astype(np.int64) * item_count + block.items[positions]
    return keys, np.stack([rates * old, agreed, agreed * ~old])


def _merged(parts: list[_Cells]) -> _Cells:
    keys, index = np.unique(np.concatenate([keys for keys, _ in parts]), return_inverse=True)
    requests = np.concatenate([requests for _, requests in parts], axis=1)
    return keys, np.array([np.bincount(index, row, len(keys)) for row in requests], float)
