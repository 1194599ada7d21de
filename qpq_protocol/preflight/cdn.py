"""Likely mistakes in a CDN's tables, alone and against a provider's catalogue."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from qpq_protocol._util.text import counted
from qpq_protocol.bargaining.caching.placement import require_capacities
from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.market import mistakes
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.deliveries import Deliveries
from qpq_protocol.market.findings import Findings
from qpq_protocol.market.model import Catalogue
from qpq_protocol.market.schema import ANY_ZONE, ITEM, LINKS, ORIGIN, SIZE, USERS, ZONE
from qpq_protocol.market.terms import Terms
from qpq_protocol.preflight.provider import sizes_in_words
from qpq_protocol.tables.folder import Folder
from qpq_protocol.tables.ids import ranked
from qpq_protocol.tables.reader import read_table
from qpq_protocol.tables.reading import Reading
from qpq_protocol.tables.schema import Table

_CATALOGUE = Table(
    "catalogue",
    "max_candidates",
    (ITEM, replace(SIZE, always_noted=False), replace(ZONE, optional=True, if_absent="zones go unchecked")),
)


def check_cdn(cdn: Cdn, terms: Terms | None, findings: Findings) -> None:
    links, stock = cdn.links, cdn.placement
    zones, linked = set(links.zones), set(links.caches) - {ORIGIN}
    counts = {"zone": len(zones), "linked cache": len(linked), "stored item": len(stock.items)}
    findings.facts["tables"] = ", ".join(counted(count, noun) for noun, count in counts.items())
    findings.facts["other zones"] = (
        f"use the links of {ANY_ZONE}"
        if ANY_ZONE in zones
        else f"are refused, since there is no zone {ANY_ZONE}"
    )
    findings.warnings += mistakes.in_cdn(cdn, terms)
    if not terms:
        return
    if caching := terms.caching:
        with findings.collecting():
            require_capacities(cdn)
    saving = mistakes.largest_saving(cdn, caching=caching)
    if (
        terms.discount is not None
        and not caching
        and (waived := terms.price * terms.discount_range[0]) >= saving
    ):
        findings.warnings.append(
            f"the discount gives away {waived:.4g} per GB and a cache saves at most {saving:.4g}, so the CDN "
            "can gain only from items of other sizes: a deal is unlikely"
        )


def read_catalogue(path: Path, limits: Limits, findings: Findings | None = None) -> Catalogue:
    """Any table with a column `item`. It has no zones, and sizes of NaN, unless the table gives them.

    What was read, and the notes on it, are added to `findings`.
    """
    if path.is_dir() and any(Folder(path).optional(table) for table in (USERS, LINKS)):
        raise InputError(f"{path} is a folder: name a table with a column item, such as its items.csv")
    rows = read_table(path, _CATALOGUE, limits)
    if not rows.count:
        raise InputError(f"{path} has no rows")
    if findings:
        reading = rows.reading()  # Any table will do, so its other columns are no mistake.
        findings.note_reading(Reading(reading.tables))
        findings.unchecked += reading.notes
    items, ranks = ranked(rows.names("item"))
    sizes = np.full(len(items), np.nan)
    if "size" in rows.present:
        sizes[ranks[rows["item"]]] = rows["size"]
    return Catalogue(items, sizes, tuple(sorted(rows.names("zone"))) if "zone" in rows.present else ())


def check_against(cdn: Cdn, catalogue: Catalogue, findings: Findings) -> None:
    findings.warnings += cdn.doubts(catalogue)
    if not catalogue.zones:
        findings.unchecked.append("the provider's zones (the catalogue has no column zone)")
        catalogue = replace(catalogue, zones=tuple(sorted(set(cdn.links.zones))))
    network = cdn.network(catalogue)
    stored = network.placement
    reached = np.unique(stored.items[np.isin(stored.caches, network.link_caches)])
    findings.facts["catalogue"] = f"{counted(len(catalogue.items), 'item')}, {len(reached):,} of them cached"
    if not np.isnan(catalogue.sizes).any():
        findings.facts["sizes"] = sizes_in_words(catalogue.sizes)
        findings.warnings += mistakes.in_sizes(catalogue.sizes)
    findings.warnings += mistakes.in_placement(cdn, catalogue)


def check_observed(observed: Deliveries, cdn: Cdn, catalogue: Catalogue, findings: Findings) -> None:
    """Check the observed traffic against the catalogue, which a negotiation would do only after its last round."""
    findings.warnings += observed.doubts(catalogue)
    if catalogue.zones:
        observed.require_zones(cdn.network(catalogue).routes)
