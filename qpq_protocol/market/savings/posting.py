"""What a CDN posts under the savings method, and how it makes that from its tables."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qpq_protocol.errors import InputError
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.deliveries import Deliveries
from qpq_protocol.market.model import Catalogue
from qpq_protocol.market.network import Network, Placement
from qpq_protocol.market.savings.metering import Metered
from qpq_protocol.market.savings.rule import Reference
from qpq_protocol.tables.reading import listed

LEFT_OUT = "They are left out of the reference."
_MOST_UNLINKED = 0.05
"""The share of the CDN's own metered GB that may come from caches that its links lack."""


@dataclass(frozen=True, eq=False, repr=False)
class Posting:
    """The links of the catalogue's zones, what their caches hold of its items, and each zone's reference."""

    catalogue: Catalogue
    links: Network
    """The CDN's network, even with the links that are dearer than the origin, since a delivery may have used one."""
    reference: Reference

    @staticmethod
    def of(metered: Metered) -> "Posting":
        """Make the posting from a CDN's own deliveries in a window without a deal, as `meter` gives them.

        Raises:
            InputError: The deliveries do not fit the links or the catalogue.
        """
        gigabytes = metered.table.gigabytes
        if gigabytes[metered.unlinked].sum() > _MOST_UNLINKED * gigabytes[metered.zones >= 0].sum():
            raise InputError(
                f"{metered.table.source} gives no sound reference, since over {_MOST_UNLINKED:.0%} of its GB have "
                "no cost: add the missing links, or mend the column cache",
                *metered.unknown(LEFT_OUT),
            )
        return Posting(metered.catalogue, metered.network, metered.reference())

    @cached_property
    def network(self) -> Network:
        """The links that requests take, which give the cost of each title in each zone."""
        return self.links.without_dear_links()

    def doubts(self) -> Iterator[str]:
        """Name the zones that have no reference."""
        if len(unmetered := np.flatnonzero(self.reference.gigabytes_per_play == 0)):
            names = listed([self.catalogue.zones[zone] for zone in unmetered.tolist()])
            yield f"The CDN has metered no traffic in some zones, so they earn no rebate: {names}."


def meter(cdn: Cdn, catalogue: Catalogue, observed: Deliveries) -> Metered:
    """A CDN's deliveries at the links that it would post."""
    return Metered.of(observed, catalogue, posted_links(cdn, catalogue))


def posted_links(cdn: Cdn, catalogue: Catalogue) -> Network:
    """Every link of the catalogue's zones. Caches that serve none of them are left out, with what they hold."""
    network = cdn.every_link(catalogue)
    linked, link_caches = np.unique(network.link_caches, return_inverse=True)
    stored = network.placement
    kept = np.isin(stored.caches, linked)
    placement = Placement(
        np.searchsorted(np.flatnonzero(kept), stored.offsets).astype(np.int64),
        np.searchsorted(linked, stored.caches[kept]).astype(np.int32),
        stored.shares[kept],
    )
    return replace(
        network,
        link_caches=link_caches.astype(np.int32),
        caches=tuple(network.caches[cache] for cache in linked.tolist()),
        capacities=np.full(len(linked), np.nan),
        placement=placement,
    )
