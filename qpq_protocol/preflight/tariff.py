"""Likely surprises under a tariff."""

import numpy as np

from qpq_protocol._util.text import counted
from qpq_protocol.limits import Limits
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.model import Catalogue
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.tariff.grouping import Grouping
from qpq_protocol.market.tariff.posting import divisions_of
from qpq_protocol.preflight.findings import Findings
from qpq_protocol.tables.reading import listed


def check_zone_sizes(provider: ContentProvider, min_users: int, findings: Findings) -> None:
    zones = provider.catalogue.zones
    active = (block.public.zones[block.public.rates > 0] for block in provider.blocks)
    users = np.sum([np.bincount(part, minlength=len(zones)) for part in active], axis=0)
    if users.sum() < min_users:
        findings.problems.append(
            f"min_users is {min_users:,}, and there are only {counted(int(users.sum()), 'user')} with any requests, "
            "so no total could be sent"
        )
    elif thin := [zones[zone] for zone in np.flatnonzero(users < min_users)]:
        findings.warnings.append(
            f"{len(thin):,} of {counted(len(zones), 'zone')} have fewer than {min_users:,} users: {listed(thin)}. "
            "Their ids cross, but their traffic is folded into the remainder, which a CDN with noise cannot price"
        )


def check_tariff_size(cdn: Cdn, catalogue: Catalogue, limits: Limits, findings: Findings) -> None:
    divisions = divisions_of(cdn, catalogue, cdn.network(catalogue))
    groups = Grouping.of(divisions).count if divisions.size <= limits.max_tariff_size else 0
    if (size := divisions.size + groups) > limits.max_tariff_size:
        findings.problems.append(
            f"the tariff has {size:,} entries or more, and max_tariff_size is {limits.max_tariff_size:,}"
        )
    else:
        findings.facts["tariff"] = f"{counted(groups, 'group')}, {size:,} entries in all"
