"""Judging a party's noise against what is at stake in its own tables."""

from qpq_protocol.bargaining.advice import best_alone
from qpq_protocol.compute.workers import Workers
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.schema import ORIGIN
from qpq_protocol.market.terms import Terms
from qpq_protocol.preflight.findings import Findings

SUGGESTED, TOLERABLE = 0.02, 0.05
"""Scales of noise, as shares of the stake. docs/privacy.md has what each costs."""


def stake(party: ContentProvider | Cdn, terms: Terms, workers: Workers) -> float:
    """The most that a party stands to gain, in the unit of the values that get noise. Zero or less if nothing."""
    low, high = terms.discount_range
    if isinstance(party, ContentProvider):
        best = best_alone(party, terms.price, high, workers)
        return best.gain / (best.swapped_requests or 1.0)
    rows = list(zip(party.links.zones, party.links.caches, party.links.costs.tolist(), strict=True))
    origin = {zone: cost for zone, cache, cost in rows if cache == ORIGIN}
    return float(max(origin[zone] - cost for zone, _, cost in rows)) - terms.price * low


def check_noise(
    party: ContentProvider | Cdn, scale: float, terms: Terms, workers: Workers, findings: Findings
) -> None:
    if (most := stake(party, terms, workers)) <= 0:
        return
    what = (
        f"a cache saves at most {most:.3g} per GB beyond the discount"
        if isinstance(party, Cdn)
        else f"a swapped request gains the provider {most:.3g} at best, on average"
    )
    advice = f"a scale (delta / epsilon) of {SUGGESTED * most:.2g} would cost little"
    findings.facts["at stake"] = f"{what}; {advice}"
    if scale > TOLERABLE * most:
        findings.warnings.append(
            f"the noise may drown the deal: its scale of {scale:.3g} is {scale / most:.0%} of what is at stake "
            f"({what}), and {advice}"
        )
