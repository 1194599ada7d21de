"""The top of the page: the outcome, the signatures and the gains."""

from qpq_protocol.audit.signers import BY_ROLE, ROLES_UNCHECKED
from qpq_protocol.market.model import Role
from qpq_protocol.outcome import Outcome, missed_at_the_limit
from qpq_protocol.pki.chain import Chain
from qpq_protocol.pki.trust import TrustMatch
from qpq_protocol.report.facts import SOLVE, Facts
from qpq_protocol.report.markup import Content, Markup, foreign, tag
from qpq_protocol.report.parts import PARTIES, PRIVATE, figure, percent, price_per_gb, unit
from qpq_protocol.report.sources import source_of_gain, why_no_deal

_AUDIENCES = {
    "cp": "The provider's copy",
    "cdn": "The CDN's copy",
    "mediator": "The mediator's copy",
    SOLVE: "From both parties' tables",
}


def headline(facts: Facts) -> str:
    outcome = facts.outcome
    if facts.failure or not outcome:
        return "This result does not verify"
    if not outcome.agreed:
        return "No deal"
    word = "Agreed" if facts.agreement else "A fair deal"
    if outcome.savings_share:
        return f"{word}: {outcome.savings_share:.0%} of the metered saving is paid back"
    return f"{word}: {100 * (outcome.discount or 0):.4g}% off newly recommended titles"


def header(facts: Facts) -> Markup:
    audience: Content = "Holds only what both parties know"
    if facts.failure:
        audience = None
    elif facts.private:
        audience = [_AUDIENCES[facts.private.role], PRIVATE if facts.private.role != "mediator" else None]
    return tag(
        "header",
        tag("p.eyebrow", tag("span", "Recommendation agreement"), tag("span", audience)),
        _warning(facts),
        tag("h1", headline(facts)),
        tag("p.lead", _summary(facts, facts.outcome)) if facts.outcome else None,
        _signatures(facts),
        _cards(facts, facts.outcome)
        if facts.outcome and facts.outcome.agreed and not facts.failure
        else None,
    )


def _warning(facts: Facts) -> Markup | None:
    outcome = facts.outcome
    if facts.failure or not (outcome and outcome.agreed) or outcome.converged:
        return None
    return tag("div.seal.unsure", tag("strong", missed_at_the_limit(outcome)), role="alert")


def _summary(facts: Facts, outcome: Outcome) -> str:
    if facts.failure:
        what = "savings share" if outcome.savings_share else "discount"
        rate = 100 * (outcome.savings_share or outcome.discount or 0)
        claim = f"a deal at a {what} of {rate:.4g}%" if outcome.agreed else "no deal"
        return f"Its statement claims {claim}. No other figure is shown, since none can be relied on."
    if not outcome.agreed:
        reason = why_no_deal(facts.private.outcome if facts.private else outcome)
        return f"{reason[0].upper()}{reason[1:]}. Recommendations and prices stay as they are."
    text = f"The price is {price_per_gb(facts.price, facts.currency)}."
    if outcome.valid_from and outcome.valid_until:
        text += f" The deal holds from {outcome.valid_from:%F %R} to {outcome.valid_until:%F %R} UTC."
    return text


def _signatures(facts: Facts) -> Markup:
    if facts.failure:
        return tag(
            "div.seal.bad", tag("strong", "Verification failed. "), foreign(facts.failure), role="alert"
        )
    if not facts.agreement:
        return tag(
            "div.seal.plain",
            tag("strong", "Not signed. "),
            "This was computed in one place, and binds nobody.",
        )
    chains = [facts.agreement.chains[role] for role in (Role.CP, Role.CDN)]
    if not (signers := facts.signers):
        return tag(
            "div.seal.unsure",
            tag("strong", "Signers not checked. "),
            f"The signatures are intact, but no certificates were given with {BY_ROLE}. ",
            "The signers call themselves ",
            _both(*(chain.name for chain in chains)),
        )
    signed = ["Signed by ", _both(*map(_trusted_name, (signers.cp, signers.cdn), chains))]
    if signers.roles_checked:
        return tag("div.seal.good", tag("strong", "Signatures verified. "), signed)
    return tag(
        "div.seal.unsure", tag("strong", "Signatures verified, but not roles. "), signed, " ", ROLES_UNCHECKED
    )


def _trusted_name(match: TrustMatch, chain: Chain) -> str:
    """The names that a CA has certified, or else the name in the very certificate that the reader pinned."""
    return " and ".join(match.names) or chain.name


def _both(cp: str, cdn: str) -> Content:
    return [tag("b", foreign(cp)), " (provider) and ", tag("b", foreign(cdn)), " (CDN)."]


def _cards(facts: Facts, outcome: Outcome) -> Markup:
    cards = [_gain(facts, outcome, side) for side in range(2)]
    if (rebate := facts.rebate) is not None:
        note = "from the CDN to the provider, by the provider's forecast. What is paid follows the meters."
        if facts.gigabytes and not outcome.savings_share:
            note = f"from the CDN to the provider, on {figure(facts.gigabytes[2], decimals=0)} GB"
        mark = PRIVATE if facts.forecasts and rebate != facts.forecasts.rebate else None
        cards.append(
            tag(
                "div.card",
                tag("h3", "Expected rebate"),
                tag("p.big", figure(rebate), facts.currency and tag("span.was", unit(facts.currency)), mark),
                tag("p", note),
            )
        )
    return tag("div.cards", cards)


def _gain(facts: Facts, public: Outcome, side: int) -> Markup:
    """The card for one party's gain. A figure is marked as private unless it is the one that both parties know."""
    own = facts.private.outcome if facts.private else public
    gain, money, known = own.gains[side], own.money[side], public.money[side]
    if (
        facts.forecasts and PARTIES[side] == "CDN"
    ):  # The provider's forecast has crossed, whatever the CDN disclosed.
        money = known = facts.forecasts.cdn_gain
    gain_mark = PRIVATE if gain != public.gains[side] else None
    money_mark = PRIVATE if money != known else None
    source = f", {words}" if (words := source_of_gain(own, side)) else ""
    if gain is not None:
        lines = [
            tag("p.big.up", percent(gain, signed=True), gain_mark),
            tag("p", f"on its profit without a deal{source}"),
        ]
        in_money = (
            "The amount is not disclosed"
            if money is None
            else [tag("b", figure(money)), unit(facts.currency)]
        )
        lines.append(tag("p", in_money, money_mark))
    elif money is not None:
        lines = [
            tag("p.big.up", figure(money, signed=True), money_mark),
            tag("p", unit(facts.currency), source),
        ]
    else:
        lines = [tag("p.big.unknown", "Not disclosed"), tag("p", "It signed on its own figures")]
    noisy = facts.agreement and getattr(facts.agreement.statement, own.gains._fields[side]).noisy
    if noisy and not (gain_mark or money_mark):
        lines.append(tag("p", "Stated from a noisy copy of its data"))
    return tag("div.card", tag("h3", f"{PARTIES[side]} gains"), lines)
