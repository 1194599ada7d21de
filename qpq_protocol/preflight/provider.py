"""Likely mistakes in a provider's tables."""

from operator import attrgetter

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol._util.text import counted
from qpq_protocol.bargaining.advice import gain_alone, on_gain_alone
from qpq_protocol.bargaining.party_model import PartyModel
from qpq_protocol.compute.workers import Workers
from qpq_protocol.market.baseline import GIVEN
from qpq_protocol.market.findings import Findings
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.provider_block import ProviderBlock
from qpq_protocol.market.terms import Terms

_LARGEST_LIKELY_GB = 200


def check_provider(
    provider: ContentProvider, terms: Terms | None, min_gain: float, workers: Workers, findings: Findings
) -> None:
    catalogue, held = provider.catalogue, workers.hold(provider.blocks)
    users, candidates, idle, fixed, below_floor, named = map(
        sum, zip(*held.map(_counts, zones=catalogue.zones), strict=True)
    )
    counts = {
        "user": users,
        "candidate": candidates,
        "item": len(catalogue.items),
        "zone": len(catalogue.zones),
    }
    findings.facts["tables"] = ", ".join(counted(count, noun) for noun, count in counts.items())
    check_sizes(catalogue.sizes, findings)
    for count, what in (
        (idle, "have a follow_rate or a weight of 0, so their lists are worth nothing to either side"),
        (fixed, "have no more candidates than slots, so their lists cannot change: export about 50 a user"),
        (named, "have their own id as their zone, and zones cross the wire"),
    ):
        if 2 * count > users:
            findings.warnings.append(f"{count:,} of {users:,} users {what}")
    if below_floor:
        findings.warnings.append(
            f"the baseline is below min_relevance for {counted(below_floor, 'user')}, "
            "so a deal must change those lists even at a loss"
        )
    if not terms:
        return
    model = PartyModel(provider, terms, catalogue, None, held.map(attrgetter("public")), workers)
    utility = model.baseline_utility
    findings.facts["baseline"] = f"a profit of {utility:,.2f} in the window, after delivery fees"
    findings.facts["baseline"] += (
        ", as the column marks it"
        if provider.baseline_rule == GIVEN
        else f", as the top by {provider.baseline_rule}"
    )
    if alone := gain_alone(provider, terms.price, workers):
        findings.warnings.append(on_gain_alone(provider, alone))
    if utility <= 0 and min_gain:
        findings.problems.append(
            "min_gain cannot work: it is a share of a baseline utility that is not positive"
        )
    elif utility <= 0:
        findings.warnings.append(
            f"at a price of {terms.price:g} per GB the baseline makes no profit: "
            "are the sizes in GB, and the price and the revenues in the same unit?"
        )
    if terms.savings_share:  # What it can gain depends on the costs that the CDN will post.
        return
    if not model.problem.ideal:
        findings.warnings.append(
            "no policy gives the provider a gain on these terms, so there will be no deal"
        )
    elif utility > 0 and model.problem.ideal < min_gain * utility:
        findings.warnings.append(
            f"the provider can gain at most {model.problem.ideal / utility:.1%}, "
            f"and min_gain asks for {min_gain:.1%}, so there will be no deal"
        )


def check_sizes(sizes: Floats, findings: Findings) -> None:
    median = float(np.median(sizes))
    if (sizes == 1).all():
        findings.facts["sizes"] = "1 GB for every item, which is the default"
    else:
        findings.facts["sizes"] = f"{sizes.min():.4g} to {sizes.max():.4g} GB, median {median:.4g}"
    if median > _LARGEST_LIKELY_GB:
        unit = "bytes" if median > 2e7 else "kB or bytes" if median > 5e4 else "MB"
        findings.warnings.append(
            f"the median size is {median:,.0f}, which looks like {unit}: sizes are in GB"
        )


def _counts(block: ProviderBlock, zones: tuple[str, ...]) -> tuple[int, ...]:
    public, below_floor = block.public, 0
    if block.floors is not None and block.relevance is not None:
        relevance = np.add.reduceat(block.relevance * public.baseline, public.offsets[:-1])
        below_floor = int(np.sum(relevance + 1e-9 * np.abs(relevance) < block.floors))
    return (
        public.users,
        len(public.items),
        int(np.sum(public.rates == 0)),
        int(np.sum(np.diff(public.offsets) == public.slots)),
        below_floor,
        sum(zones[zone] == user for zone, user in zip(public.zones.tolist(), block.user_ids, strict=True)),
    )
