"""`fit_placement`: reading the three tables, choosing each cache's shares, and saying what is in doubt."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from qpq_protocol._util.arrays import Flags, Floats
from qpq_protocol._util.files import StrPath, refuse_existing
from qpq_protocol._util.text import quoted
from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.deliveries import HIT, MISS, Deliveries
from qpq_protocol.market.doubts import zone_doubts
from qpq_protocol.market.eviction.loads import cache_loads, tried_links
from qpq_protocol.market.eviction.model import CacheLoads, LruModel
from qpq_protocol.market.model import Catalogue
from qpq_protocol.market.savings.metering import Metered
from qpq_protocol.market.schema import ITEM, SIZE
from qpq_protocol.tables.folder import Folder
from qpq_protocol.tables.ids import find, look_alike, ranked
from qpq_protocol.tables.problems import Problems
from qpq_protocol.tables.reader import TableRows, read_table
from qpq_protocol.tables.reading import listed
from qpq_protocol.tables.schema import Table
from qpq_protocol.tables.writer import write_table

_SIZES = Table(
    "sizes",
    "max_items",
    (ITEM, replace(SIZE, optional=False, default=math.inf, if_absent="no item has one", always_noted=False)),
)
"""The table of the titles' sizes. An empty cell is read as an infinite size, which stands for none."""
_STEPS = 8
"""The steps from a share of 0 to one of 1. Finer ones gain nothing, and split a tariff into more groups."""
_FEW_PLAYS = 1000
_LEFT_OUT = "They are left out."


@dataclass(frozen=True, kw_only=True)
class CacheFit:
    """How one cache's shares were found.

    Attributes:
        cache: Its name in `links`.
        gigabytes: The GB that reached it, as hits or as misses.
        hit_ratio: The part of those that it served. None without any.
        misfit: How far its titles' metered hit ratios are from the model's, beyond chance: a root mean square,
            weighted by GB. None unless it had both hits and misses.
        basis: `model` if its shares are marginal hit ratios, and `metered` if they are its titles' metered ones.
        items: Its rows in the table.
    """

    cache: str
    gigabytes: float
    hit_ratio: float | None
    misfit: float | None
    basis: Literal["model", "metered"]
    items: int


@dataclass(frozen=True, kw_only=True)
class FittedPlacement:
    """A `placement` table for caches that evict, and how far it can be trusted.

    Attributes:
        table: The columns `cache`, `item` and `share`, as `Cdn.from_tables` takes them. Shares of 0 are left out.
        caches: One record for each cache in `links`, by name.
        notes: Warnings and doubts, for the CDN's operator. They quote private ids.
    """

    table: dict[str, list[Any]] = field(repr=False)
    caches: tuple[CacheFit, ...]
    notes: tuple[str, ...]

    def as_json(self) -> dict[str, Any]:
        """What `qpq placement --json` prints, apart from the file's name."""
        caches = [asdict(cache) for cache in self.caches]
        return {"rows": len(self.table["item"]), "caches": caches, "notes": list(self.notes)}


def fit_placement(
    links: Any, observed: Any, sizes: Any, *, out: StrPath | None = None, limits: Limits | None = None
) -> FittedPlacement:
    """Make a `placement` table for caches that evict, from what they delivered.

    A title's share is its marginal hit ratio: the hits that the cache gains from one more play of it. Where the
    model of eviction does not fit a cache, it is the title's metered hit ratio. docs/caches.md has the model.

    Args:
        links: The CDN's folder, of which only `links` is read. Or that table, as a file or a data frame.
        observed: A path or a data frame with the `zone`, `item`, `cache` and `gigabytes` of all deliveries in a
            window. A cache is named as in `links`, or is `hit` or `miss`.
        sizes: A path or a data frame with each `item` and its `size`, the GB that an average play takes.
        out: A new file for the table: Parquet or TSV if its name says so, and otherwise CSV.
        limits: The largest tables to accept. By default, `Limits()`.

    Returns:
        The table, each cache's fit, and warnings.

    Raises:
        InputError: A table is missing, malformed or past a limit, no delivery matches the links or the sizes, or
            `out` already exists.
    """
    if out is not None:
        refuse_existing(Path(out))
    limits = limits or Limits()
    is_folder = isinstance(links, str | os.PathLike) and not Path(links).is_file()
    cdn = Cdn.from_tables(
        Folder.open(links) if is_folder else links, {"cache": [], "item": []}, limits=limits
    )
    size_rows, problems = read_table(sizes, _SIZES, limits), Problems()
    size_rows.refuse_repeats(problems, "item")
    problems.check()
    deliveries = Deliveries.load(observed, limits)
    played_sizes, size_notes = _sizes_of(deliveries, size_rows)
    metered = _meter(cdn, deliveries, played_sizes)

    loads = cache_loads(metered, limits)
    model, ratios = LruModel.fit(loads), loads.cache_ratios
    (misfits, refuted), mixed = model.misfits(), (ratios > 0) & (ratios < 1)
    modelled = mixed & ~refuted
    shares = np.where(modelled[loads.caches], model.marginal_ratios(), loads.title_ratios)
    shares = np.round(shares.clip(0, 1) * _STEPS) / _STEPS

    names, reached = metered.network.caches, loads.by_cache(loads.gigabytes)
    counts = loads.by_cache(np.sign(shares))
    caches = tuple(
        CacheFit(
            cache=name,
            gigabytes=float(reached[at]),
            hit_ratio=float(ratios[at]) if reached[at] else None,
            misfit=float(misfits[at]) if mixed[at] else None,
            basis="model" if modelled[at] else "metered",
            items=int(counts[at]),
        )
        for at, name in enumerate(names)
    )
    notes = (
        *_cache_doubts(metered, loads, mixed & refuted),
        *metered.unknown(_LEFT_OUT),
        *zone_doubts(cdn.links.zones, metered.catalogue.zones, None),
        *size_notes,
        *deliveries.reading.notes,
        *size_rows.reading().notes,
        *cdn.reading.notes,
    )
    table = _table(loads, shares, names, deliveries.items)
    if out is not None:
        write_table(out, list(table), [[table["cache"], table["item"], np.array(table["share"])]])
    return FittedPlacement(table=table, caches=caches, notes=notes)


def _sizes_of(deliveries: Deliveries, sizes: TableRows) -> tuple[Floats, list[str]]:
    """The size of each delivered title, and a note on those that have none. They take that of an average play."""
    items, known = deliveries.items, sizes.names("item")
    by_code = np.full(len(known) + 1, math.inf)
    by_code[sizes["item"]] = sizes["size"]
    found, gigabytes = by_code[find(items, known)], np.bincount(deliveries.item_index, deliveries.gigabytes)
    lacking = np.isinf(found)
    if not gigabytes[lacking].any():
        return np.where(lacking, 1.0, found), []
    names = [items[at] for at in np.argsort(-gigabytes, kind="stable").tolist() if lacking[at]]
    alike = next((f" ({quoted(a)} looks like {quoted(b)})" for a, b in look_alike(names, known).items()), "")
    if not gigabytes[~lacking].any():
        raise InputError(
            f"{sizes.source} has no size for any item of {deliveries.source}, such as {listed(names)}{alike}: "
            "are its ids the same?"
        )
    average = gigabytes[~lacking].sum() / (gigabytes / found).sum()
    return np.where(lacking, average, found), [
        f"{sizes.source} has no size for {100 * gigabytes[lacking].sum() / gigabytes.sum():.3g}% of the GB: "
        f"{listed(names)}{alike}. A play of those is taken to be an average one, of {average:.3g} GB."
    ]


def _meter(cdn: Cdn, deliveries: Deliveries, sizes: Floats) -> Metered:
    """The deliveries on the CDN's links. Their own items and zones stand in for a provider's catalogue."""
    zones, linked = deliveries.zones, sorted(set(cdn.links.zones))
    zones = list(cdn.linked_among(zones)) if deliveries.tells_zones_apart(linked) else linked
    catalogue = Catalogue(tuple(deliveries.items), sizes, tuple(zones))
    metered = Metered.of(deliveries, catalogue, cdn.every_link(catalogue))
    if not metered.gigabytes.any():
        raise InputError(
            f"{deliveries.source} has no traffic along any link of {cdn.links.source}: are the names the same?",
            *metered.unknown(_LEFT_OUT),
        )
    return metered


def _table(
    loads: CacheLoads, shares: Floats, caches: Sequence[str], items: Sequence[str]
) -> dict[str, list[Any]]:
    """The rows with a share, by cache and item."""
    order = np.lexsort((ranked(items)[1][loads.items], loads.caches))
    order = order[shares[order] > 0]
    return {
        "cache": [caches[at] for at in loads.caches[order].tolist()],
        "item": [items[at] for at in loads.items[order].tolist()],
        "share": shares[order].tolist(),
    }


def _cache_doubts(metered: Metered, loads: CacheLoads, refuted: Flags) -> Iterator[str]:
    """A warning for each kind of cache whose rows may mislead."""
    network, ratios, plays = metered.network, loads.cache_ratios, loads.by_cache(loads.plays)
    if not network.caches:
        yield "Warning: the links have no cache but the origin, so the placement is empty."

    def at_links(links: Flags) -> Flags:
        return np.isin(np.arange(loads.cache_count), network.link_caches[links]) & (ratios > 0)

    busy_routes = np.isin(network.link_routes, network.routes[metered.zones[metered.gigabytes > 0]])
    for chosen, doubt in (
        (
            refuted,
            "the model of eviction does not fit {}. The shares there are the metered hit ratios, which suit a cache "
            "that is filled by plan. If you have that plan, use it. If not, check the sizes.",
        ),
        (
            ratios == 1,
            "nothing missed at {}, so every title that was played there has the share 1, and the others 0. "
            "Does the table lack the misses?",
        ),
        (
            ratios == 0,
            f"nothing was served by {{}}, so the placement has nothing there. A table with only {HIT} and {MISS} "
            "shows only each zone's cheapest cache.",
        ),
        (
            (ratios > 0) & (plays < _FEW_PLAYS),
            f"fewer than {_FEW_PLAYS:,} plays reached {{}}, so the shares there are rough. Meter a longer window, "
            "and check that the sizes are in GB.",
        ),
        (
            at_links(busy_routes & ~tried_links(metered)),
            "some zones have a link to {} that delivered nothing. A negotiation counts on every link, so remove "
            "those that requests never take.",
        ),
        (
            at_links(network.link_costs > network.origin_costs[network.link_routes]),
            "a link to {} costs more than the origin, so a forecast sends no request along it.",
        ),
    ):
        if chosen.any():
            yield "Warning: " + doubt.format(listed([network.caches[at] for at in np.flatnonzero(chosen)]))
