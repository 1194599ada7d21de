"""A placement as the CDN's operator gets it: two tables, and the figures and notes that go with them."""

from pathlib import Path

import numpy as np

from qpq_protocol._util.folder import PLACEMENT_CSVS
from qpq_protocol.bargaining.caching.placement import Caches, Contents
from qpq_protocol.compute.workers import Shards
from qpq_protocol.market.model import Allocation
from qpq_protocol.market.schema import PLACEMENT
from qpq_protocol.tables.writer import Coded, Column, write_table


class CachePlan:
    """The caches' agreed `contents`, which with `policy` gain the CDN `cdn_gain`.

    The provider's gain does not depend on them.
    """

    def __init__(
        self, caches: Caches, contents: Contents, policy: Shards[Allocation], cdn_gain: float
    ) -> None:
        self._caches, self._contents = caches, contents
        demand = caches.demand(policy)
        self._whole = caches.rounded(contents, demand)
        self._whole_gain = cdn_gain + caches.saving(contents, self._whole, demand)
        self.cdn_gain = cdn_gain

    def details(self, baseline_utility: float) -> dict[str, float]:
        """What the caches must fetch, the CDN's gain with whole items only, and the part that needs no deal."""
        sizes, fetched = self._caches.catalogue.sizes, 0.0
        for old, new in zip(self._caches.current, self._contents, strict=True):
            held = np.zeros(len(sizes))
            held[old.items] = old.shares
            fetched += float(sizes[new.items] @ np.maximum(new.shares - held[new.items], 0))
        details = {"gigabytes_to_fetch": fetched, "whole_item_money": self._whole_gain}
        details["refill_alone_money"] = self._caches.alone.saving
        if baseline_utility > 0:
            details["whole_item_gain"] = self._whole_gain / baseline_utility
        return details

    def notes(self) -> tuple[str, ...]:
        caches = self._caches
        unsized = np.isnan(caches.network.capacities)
        notes = [
            "The placement comes from a local search: a better one may exist.",
            "With caching, the CDN's profit without a deal includes requests made outside recommendations.",
        ]
        if alone := caches.alone.saving:
            notes.append(_alone_note(alone, self.cdn_gain))
        if count := np.count_nonzero(unsized):
            notes.append(f"Caches left as they are, for want of a row in the caches table: {count}.")
        if count := np.count_nonzero(caches.shared & ~unsized):
            notes.append(
                f"Caches that keep items outside the catalogue: {count}. Those items' sizes are unknown, "
                "so the catalogue gets only the room that it had there."
            )
        if self._whole_gain <= 0 < self.cdn_gain:
            notes.append("With whole items only, the CDN does not gain from this policy.")
        return tuple(notes)

    def write(self, folder: Path) -> None:
        """Write the placement, with shares and with whole items.

        Each table can stand in for the CDN's placement table, so it keeps the other catalogues' rows.
        """
        caches, outside = self._caches, self._caches.outside
        others: list[Column] = [
            Coded(outside.caches, outside.cache_index),
            Coded(outside.items, outside.item_index),
            outside.shares,
        ]
        for name, contents in zip(PLACEMENT_CSVS, (self._contents, self._whole), strict=True):
            stored = caches.network_with(contents).placement
            order = np.argsort(stored.caches, kind="stable")
            rows: list[Column] = [
                Coded(caches.network.caches, stored.caches[order]),
                Coded(caches.catalogue.items, stored.items[order]),
                stored.shares[order],
            ]
            write_table(folder / name, [column.name for column in PLACEMENT.columns], [rows, others])


def _alone_note(alone: float, gain: float) -> str:
    fact = f"The CDN would save {alone:,.4g} by refilling its caches alone, without a deal"
    if gain <= 0:
        return f"{fact}."
    if gain < alone:
        return f"{fact}. That is more than its gain of {gain:,.4g} here, so it would do better alone."
    return f"{fact}. That is {alone / gain:.0%} of its gain, and the deal adds {gain - alone:,.4g}."
