"""The rebate by zone and item, as a table."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from qpq_protocol.settlement.deal import Deal
from qpq_protocol.settlement.matching import Priced
from qpq_protocol.tables.ids import ranked
from qpq_protocol.tables.writer import Coded, Column, write_table

_HEADER = ("negotiation_id", "zone", "item", "requests", "discounted_gigabytes", "rebate")


def write_lines(path: Path, parts: Sequence[tuple[Deal, Priced]], *, with_ids: bool) -> None:
    """In the order of the ids, so that two sides' files can be compared line by line."""
    first = 0 if with_ids else 1
    write_table(path, _HEADER[first:], (_columns(*part)[first:] for part in parts))


def _columns(deal: Deal, priced: Priced) -> list[Column]:
    traffic, _, earning = priced
    (zones, zone_ranks), (items, item_ranks) = ranked(traffic.zones), ranked(traffic.items)
    keys = zone_ranks[traffic.zone_index].astype(np.int64) * len(items) + item_ranks[traffic.item_index]
    keys, index = np.unique(keys, return_inverse=True)
    requests, gigabytes = (np.bincount(index, values, len(keys)) for values in (traffic.requests, earning))
    zone_index, item_index = np.divmod(keys, max(len(items), 1))
    return [
        Coded([deal.agreement.statement.negotiation_id.hex()], np.zeros_like(keys)),
        Coded(zones, zone_index),
        Coded(items, item_index),
        requests,
        gigabytes,
        deal.rate * gigabytes,
    ]
