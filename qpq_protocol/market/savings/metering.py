"""Deliveries at the costs of the links that served them, and the reference that they give."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from qpq_protocol._util.arrays import Flags, Floats, Indices
from qpq_protocol._util.text import quoted
from qpq_protocol.errors import InputError
from qpq_protocol.limits import MAX_AMOUNT
from qpq_protocol.market.deliveries import Deliveries
from qpq_protocol.market.model import Catalogue
from qpq_protocol.market.network import Network
from qpq_protocol.market.savings.rule import Reference, saving_and_margin
from qpq_protocol.market.schema import ANY_ZONE
from qpq_protocol.tables.ids import find, look_alike
from qpq_protocol.tables.reading import listed


def usable_sizes(catalogue: Catalogue) -> Floats:
    """The items' sizes, with NaN for one too small to divide by. Another implementation may send a size of 0."""
    return np.where(catalogue.sizes >= 1 / MAX_AMOUNT, catalogue.sizes, np.nan)


@dataclass(frozen=True, eq=False, repr=False)
class Metered:
    """A table of deliveries on the indices of one catalogue and one network. Each array has a value for each row."""

    table: Deliveries
    catalogue: Catalogue
    network: Network
    zones: Indices
    """Each row's zone in the catalogue, or -1 if it is not known."""
    links: Indices
    """The link that served each row, as from `Deliveries.links_in`. A row without one does not count."""
    sizes: Floats
    """The GB of each row's title. NaN if the catalogue lacks it, or has no usable size for it."""
    is_pooled: bool
    """Whether the table has no zones, so that its rows stand for all zones together."""

    @staticmethod
    def of(
        table: Deliveries, catalogue: Catalogue, network: Network, reference: Reference | None = None
    ) -> "Metered":
        """Match the rows with zones, links and items. A zone that a given `reference` has not metered is unknown.

        Raises:
            InputError: The table has no column `cache`, or has no zones although they differ.
        """
        table.require_caches()
        is_pooled = bool(table.count) and not table.tells_zones_apart(catalogue.zones)
        zones = np.zeros(table.count, np.int32) if is_pooled else table.zones_among(catalogue.zones)
        if is_pooled:
            table.require_zones(network.routes)
            if reference and any(np.ptp(by_zone) for by_zone in reference):
                raise InputError(f"{table.source} needs a column zone, since each zone has its own reference")
        if reference:
            zones = np.where(reference.gigabytes_per_play[zones] > 0, zones, -1).astype(np.int32)
        sizes = np.append(usable_sizes(catalogue), np.nan)[find(table.items, catalogue.items)][
            table.item_index
        ]
        return Metered(table, catalogue, network, zones, table.links_in(network, zones), sizes, is_pooled)

    @property
    def gigabytes(self) -> Floats:
        """Each row's GB, or zero in a row that does not count."""
        return np.where(self.links >= 0, self.table.gigabytes, 0.0)

    @property
    def costs(self) -> Floats:
        """Each row's cost per GB. It means nothing in a row that does not count."""
        return self.network.all_costs[self.links]

    def profit(self, price: float) -> float:
        """The CDN's fees less its costs."""
        return float(np.sort(self.gigabytes * (price - self.costs)).sum())

    def by_zone(self, values: Floats) -> Floats:
        """The sum of the rows' values in each zone. They must be zero in rows that do not count."""
        order = np.argsort(values)  # So that no bit depends on the order of the rows.
        sums = np.bincount(np.maximum(self.zones, 0)[order], values[order], len(self.catalogue.zones)).astype(
            float
        )
        return np.full_like(sums, sums[0]) if self.is_pooled else sums

    def reference(self) -> Reference:
        """Each zone's cost per GB and GB a play. A title without a size is taken for an average one of its zone.

        Raises:
            InputError: No row has a known zone, cache and item.
        """
        gigabytes, sized = self.gigabytes, ~np.isnan(self.sizes)
        total, paid = self.by_zone(gigabytes), self.by_zone(gigabytes * self.costs)
        played, plays = self.by_zone(gigabytes * sized), self.by_zone(np.nan_to_num(gigabytes / self.sizes))
        if not plays.any():
            raise InputError(
                f"{self.table.source} has no traffic for any of the provider's zones and items from a cache in "
                "the CDN's links: are its ids the same? A log's recipe names the zones with --set zone= or zones=",
                *self.unknown("They are left out."),
            )
        per_play = np.divide(
            played, plays, out=np.full_like(total, played.sum() / plays.sum()), where=plays > 0
        )
        return Reference(
            np.divide(paid, total, out=np.zeros_like(total), where=total > 0), per_play * (total > 0)
        )

    def plays(self, reference: Reference) -> Floats:
        """Each row's plays, or zero if it does not count. A title without a size takes its reference's GB a play."""
        sizes = np.where(np.isnan(self.sizes), reference.gigabytes_per_play[self.zones], self.sizes)
        plays: Floats = np.divide(self.gigabytes, sizes, out=np.zeros(len(sizes)), where=self.links >= 0)
        return plays

    def against(self, reference: Reference, price: float) -> tuple[Floats, Floats]:
        """Each row's part of the saving, and of the volume margin."""
        by_row = Reference(*(by_zone[self.zones] for by_zone in reference))
        return saving_and_margin(price, by_row, self.gigabytes, self.costs, self.plays(reference))

    def unknown(self, fate: str) -> Iterator[str]:
        """Name the zones, caches and items that are not known, each kind with its share of the GB.

        Args:
            fate: A sentence on what becomes of the rows that do not count.
        """
        table, catalogue = self.table, self.catalogue
        strange = (find(table.zones, catalogue.zones) < 0)[table.zone_index] & (not self.is_pooled)
        by_zone, as_any = (
            (table.zones, table.zone_index, catalogue.zones),
            f"They count as the zone {ANY_ZONE}.",
        )
        yield from self._named("an unknown zone", strange & (self.zones < 0), *by_zone, fate)
        yield from self._named("a zone without a reference", ~strange & (self.zones < 0), *by_zone, fate)
        if list(catalogue.zones) != [ANY_ZONE]:
            yield from self._named("an unknown zone", strange & (self.zones >= 0), *by_zone, as_any)
        if table.cache_index is not None:
            by_cache = table.caches, table.cache_index, self.network.caches
            yield from self._named("a cache that its zone has no link to", self.unlinked, *by_cache, fate)
        by_item = table.items, table.item_index, catalogue.items
        average = "They count, with plays of their zone's average size."
        yield from self._named(
            "an item outside the catalogue", np.isnan(self.sizes) & (self.links >= 0), *by_item, average
        )

    @property
    def unlinked(self) -> Flags:
        """The rows with a known zone, and a cache that is not known there."""
        return (self.zones >= 0) & (self.links < 0)

    def _named(
        self, what: str, rows: Flags, names: Sequence[str], index: Indices, known: Sequence[str], fate: str
    ) -> Iterator[str]:
        gigabytes = np.bincount(index[rows], self.table.gigabytes[rows], len(names))
        if not gigabytes.any():
            return
        ids = [
            names[at]
            for at in sorted(np.flatnonzero(gigabytes).tolist(), key=lambda at: (-gigabytes[at], names[at]))
        ]
        share = gigabytes.sum() / self.table.gigabytes.sum()
        alike = next(
            (f" ({quoted(a)} looks like {quoted(b)})" for a, b in look_alike(ids, known).items()), ""
        )
        size = "under 0.1%" if share < 0.001 else f"{share:.1%}".replace(".0%", "%")
        yield f"{self.table.source}: {size} of the GB are for {what}: {listed(ids)}{alike}. {fate}"
