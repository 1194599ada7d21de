"""Likely mistakes in a provider's tables."""

from operator import attrgetter

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol._util.text import counted
from qpq_protocol.bargaining.advice import gain_alone, on_gain_alone
from qpq_protocol.bargaining.party_model import PartyModel
from qpq_protocol.compute.workers import Workers
from qpq_protocol.market import mistakes
from qpq_protocol.market.baseline import GIVEN
from qpq_protocol.market.findings import Findings
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.provider_block import ProviderBlock
from qpq_protocol.market.terms import Terms


def check_provider(
    provider: ContentProvider, terms: Terms | None, min_gain: float, workers: Workers, findings: Findings
) -> None:
    catalogue, held = provider.catalogue, workers.hold(provider.blocks)
    users, candidates, named = map(sum, zip(*held.map(_counts, zones=catalogue.zones), strict=True))
    counts = {
        "user": users,
        "candidate": candidates,
        "item": len(catalogue.items),
        "zone": len(catalogue.zones),
    }
    findings.facts["tables"] = ", ".join(counted(count, noun) for noun, count in counts.items())
    findings.facts["sizes"] = sizes_in_words(catalogue.sizes)
    findings.warnings += mistakes.in_provider(provider, workers)
    if 2 * named > users:
        findings.warnings.append(
            f"{named:,} of {users:,} users have their own id as their zone, and zones cross the wire"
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
    else:
        findings.warnings += mistakes.in_baseline_profit(utility, terms.price)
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


def sizes_in_words(sizes: Floats) -> str:
    if (sizes == 1).all():
        return "1 GB for every item, which is the default"
    return f"{sizes.min():.4g} to {sizes.max():.4g} GB, median {np.median(sizes):.4g}"


def _counts(block: ProviderBlock, zones: tuple[str, ...]) -> tuple[int, int, int]:
    """The block's users, its candidates, and the users whose zone has their own id."""
    public = block.public
    named = sum(zones[zone] == user for zone, user in zip(public.zones.tolist(), block.user_ids, strict=True))
    return public.users, len(public.items), named
