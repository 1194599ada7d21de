"""Likely surprises under a tariff."""

import numpy as np

from qpq_protocol._util.text import counted
from qpq_protocol.limits import MAX_TARIFF_SIZE, Limits
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.findings import Findings
from qpq_protocol.market.model import Catalogue
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.tariff.grouping import Grouping
from qpq_protocol.market.tariff.posting import divisions_of
from qpq_protocol.protocol.choices import Choices
from qpq_protocol.protocol.methods.posted.referee import too_large
from qpq_protocol.tables.reading import listed


def check_tariff(
    choices: Choices, party: ContentProvider | Cdn, catalogue: Catalogue | None, findings: Findings
) -> None:
    if isinstance(party, ContentProvider):
        _check_zone_sizes(party, choices.least_users, findings)
    elif catalogue and catalogue.zones:
        _check_size(party, catalogue, choices.limits, findings)


def _check_zone_sizes(provider: ContentProvider, min_users: int, findings: Findings) -> None:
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


def _check_size(cdn: Cdn, catalogue: Catalogue, limits: Limits, findings: Findings) -> None:
    divisions = divisions_of(cdn, catalogue, cdn.network(catalogue))
    most = min(limits.max_tariff_size, MAX_TARIFF_SIZE)
    groups = Grouping.of(divisions).count if divisions.size <= most else 0
    if (size := divisions.size + groups) > most:
        findings.problems.append(too_large("tariff", size, "max_tariff_size", most))
    else:
        findings.facts["tariff"] = f"{counted(groups, 'group')}, {size:,} entries in all"
