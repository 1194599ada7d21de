"""Judging a party's noise against what is at stake in its own tables."""

from qpq_protocol.bargaining.advice import best_alone
from qpq_protocol.compute.workers import Workers
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.findings import Findings
from qpq_protocol.market.mistakes import largest_saving
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.terms import Terms

SUGGESTED, TOLERABLE = 0.02, 0.05
"""Scales of noise, as shares of the stake. docs/privacy.md has what each costs."""


def stake(party: ContentProvider | Cdn, terms: Terms, workers: Workers) -> float:
    """The most that a party stands to gain, which is zero or less if it cannot gain.

    That is in the unit of the values that get noise: per request for a provider, and per GB for a CDN.
    """
    low, high = terms.discount_range
    if isinstance(party, ContentProvider):
        best = best_alone(party, terms.price, high, workers)
        return best.gain / (best.swapped_requests or 1.0)
    return largest_saving(party, caching=terms.caching) - terms.price * low


def check_noise(
    party: ContentProvider | Cdn, scale: float, terms: Terms, workers: Workers, findings: Findings
) -> None:
    if terms.savings_share and isinstance(party, ContentProvider):
        findings.warnings.append(
            "under the savings method no revenue crosses, so noise on them only costs gain"
        )
        return
    if (most := stake(party, terms, workers)) <= 0:
        findings.warnings.append(
            f"the noise may drown the deal: its scale is {scale:.3g}, and on these terms this side's tables show "
            "no gain to set against it"
        )
        return
    what = (
        f"a cache saves at most {most:.3g} per GB{' beyond the discount' * (not terms.savings_share)}"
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
