"""Likely surprises under the savings method."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from qpq_protocol._util.text import counted
from qpq_protocol.limits import MAX_TARIFF_SIZE
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.deliveries import Deliveries
from qpq_protocol.market.findings import Findings
from qpq_protocol.market.model import Catalogue
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.savings.noise_bound import (
    CONFIDENCE,
    likely_overstated_saving,
    most_overstated_saving,
)
from qpq_protocol.market.savings.posting import LEFT_OUT, Posting, meter
from qpq_protocol.protocol.choices import Choices
from qpq_protocol.protocol.methods.posted.referee import too_large
from qpq_protocol.protocol.methods.savings.blocks import encode_posting, size_of


def check_savings(
    choices: Choices, party: ContentProvider | Cdn, catalogue: Catalogue | None, findings: Findings
) -> None:
    """Add what `qpq check` should say under the savings method. `choices.observed` must have been read already."""
    observed = choices.observed if isinstance(choices.observed, Deliveries) else None
    if isinstance(party, Cdn):
        _check_noise(choices, party, observed, findings)
    elif (users := sum(np.count_nonzero(block.public.rates) for block in party.blocks)) < choices.least_users:
        findings.problems.append(
            f"min_users is {choices.least_users:,}, and there are only {counted(int(users), 'user')} with any "
            "requests, so no offer could be sent"
        )
    if observed:
        observed.require_caches()
        if isinstance(party, Cdn):
            _check_posting(choices, party, catalogue, observed, findings)


def _check_noise(choices: Choices, cdn: Cdn, observed: Deliveries | None, findings: Findings) -> None:
    if not (protection := choices.protection):
        return
    if isinstance(protection.key, Path) and protection.key.exists():
        overstated, how = most_overstated_saving(cdn, protection.noisy_copy(cdn)), ""
    else:
        overstated = likely_overstated_saving(cdn, protection.scale)
        how = f", with {CONFIDENCE:.0%} of the keys that could be made"
    top = choices.terms.savings_percents[1] / 100
    in_all = f", or {top * overstated * observed.gigabytes.sum():.3g} on the metered GB" if observed else ""
    findings.facts["cost of noise"] = (
        f"at a share of {top:.0%}, it adds at most {top * overstated:.3g} per GB delivered to the rebate"
        f"{in_all}{how}"
    )


def _check_posting(
    choices: Choices, cdn: Cdn, catalogue: Catalogue | None, observed: Deliveries, findings: Findings
) -> None:
    """Make the CDN's posting, and add its reference, its size and any doubts to the findings.

    Without the provider's zones and items, those of the deliveries stand in.
    """
    known = catalogue or Catalogue(tuple(observed.items), np.ones(len(observed.items)), ())
    known = replace(
        known,
        sizes=np.nan_to_num(known.sizes, nan=1.0),
        zones=known.zones or cdn.linked_among(observed.zones),
    )
    metered = meter(cdn, known, observed)
    posting = Posting.of(metered)
    findings.warnings += [*metered.unknown(LEFT_OUT), *posting.doubts()]
    costs = posting.reference.costs[posting.reference.gigabytes_per_play > 0]
    span = " to ".join(dict.fromkeys(f"{cost:.4g}" for cost in (costs.min(), costs.max())))
    findings.facts["reference"] = f"{span} per GB, in {counted(len(costs), 'zone')}"
    table, most = encode_posting(posting), min(choices.limits.max_tariff_size, MAX_TARIFF_SIZE)
    if size_of(table) > most:
        findings.problems.append(too_large("posting", size_of(table), "max_tariff_size", most))
    elif catalogue:
        findings.facts["posting"] = f"{size_of(table):,} entries, {table.ByteSize():,} bytes"
