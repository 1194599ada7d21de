"""The page below its header. Each function gives one section, or None if there is nothing to show."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol._util.text import counted
from qpq_protocol.market.model import Role
from qpq_protocol.outcome import shown_details
from qpq_protocol.report import charts
from qpq_protocol.report.facts import Facts
from qpq_protocol.report.markup import Content, Markup, foreign, tag
from qpq_protocol.report.parts import (
    PARTIES,
    decimals_for,
    figure,
    percent,
    price_per_gb,
    rounded_to_add_up,
    section,
    shortfall,
    table,
    unit,
    yardstick,
)
from qpq_protocol.report.sources import source_of_fairness

_TITLES = 8
_EFFECTS = {
    "hit_rate": ("Cache hit rate", "requests served from a cache"),
    "origin_gigabytes": ("Traffic from the origin", "in GB"),
    "relevance": ("Recommendation quality", "the mean relevance of a requested title"),
}
_LEGEND = tag("p.legend", tag("span.before", "without a deal"), tag("span.s0", "with the deal"))


class _Scale(NamedTuple):
    """What the two tables of titles share: the value of a full bar, and the figure that sets the decimals."""

    most: float
    like: float


def convergence(facts: Facts) -> Markup | None:
    rounds, outcome = facts.rounds, facts.outcome
    if not (rounds and outcome and facts.agreement):
        return None
    lead = f"The two sides exchanged proposals for {counted(len(rounds), 'round')}."
    if outcome.agreed:
        title, proof = "Distance from the fairest deal", {"certified gap": [r.gap for r in rounds]}
        missed = shortfall(max(outcome.gap or 0, 1e-6))
        lead += f" The product of their gains is within {missed} of the best possible"
        lead += " with the caches as the CDN last placed them" * facts.agreement.terms.caching
        lead += ", for the noisy data that they negotiated on" * outcome.noisy
        lead += f", by {source_of_fairness(outcome)}."
        if math.isinf(rounds[0].gap):
            lead += " The gap starts with the first proposal from which both gain."
    else:
        title, proof = "The most that both could gain", {"bound": [r.no_deal_bound for r in rounds]}
        lead += " The bound is on a mean of their gains, each as a share of what that side could gain alone."
    residuals = {
        "primal residual": [r.primal_residual for r in rounds],
        "dual residual": [r.dual_residual for r in rounds],
    }
    plots = (
        (title, proof, facts.agreement.terms.tolerance),
        ("Disagreement between the sides", residuals, None),
    )
    cards = (tag("div.card", tag("h3", plot[0]), charts.by_round(*plot)) for plot in plots)
    return section("How it converged", lead, tag("div.cards", cards))


def effects(facts: Facts) -> Markup | None:
    if not (facts.private and facts.private.outcome.agreed):
        return None
    known = facts.private.effects
    cards = [_effect(name, *known[name]) for name in _EFFECTS if name in known]
    accounts = [account for side in range(2) if (account := _account(facts, side))]
    if not (cards or accounts):
        return None
    lead = (
        "For the requests that follow a recommendation. From this side's own records, which are not signed."
    )
    groups = [accounts + cards] if len(cards + accounts) <= 2 else [accounts, cards]
    return section("What changes", lead, (tag("div.cards", group) for group in groups if group), private=True)


def _effect(name: str, before: float, after: float) -> Markup:
    title, meaning = _EFFECTS[name]
    most = max(abs(before), abs(after))
    if name == "hit_rate":
        was, now = (
            round(100 * before, 1),
            round(100 * after, 1),
        )  # The change is that of the figures as shown.
        most, old, new = 1.0, f"{was:.1f}%", f"{now:.1f}%"
        change = f"{figure(now - was, like=100, signed=True, decimals=1)} points"
    else:
        old, new = (figure(value, like=most, decimals=0) for value in (before, after))
        change = percent(after / before - 1, signed=True) if before > 0 else ""
    return tag(
        "div.card",
        tag("h3", title),
        tag("p.big", tag("span.was", f"{old} \N{RIGHTWARDS ARROW} "), new),
        tag("p", tag("b", change), " \N{MIDDLE DOT} " * bool(change), meaning),
        charts.bars(before, after, most),
        _LEGEND,
    )


def _account(facts: Facts, side: int) -> Markup | None:
    """One party's profit, line by line. The provider's fees and rebate are the CDN's with the sign turned."""
    assert facts.private
    own, gigabytes = facts.private.outcome, facts.gigabytes
    amounts = facts.private.effects.get(("revenue", "delivery_cost")[side])
    utility, gain = own.baseline_utility[side], own.money[side]
    if not (amounts and gigabytes) or utility is None or gain is None:
        return None
    before, after = (facts.price * amount for amount in gigabytes[:2])
    fees, rebate = np.array([before, after]), np.array([0, facts.rebate or 0.0])
    if side == 0:
        lines = {"Revenue": np.array(amounts), "Delivery fees": -fees, "Rebate": rebate}
    else:
        lines = {"Delivery fees": fees, "Rebate": -rebate, "Delivery cost": -np.array(amounts)}
    profit = np.array([utility, utility + gain])
    if np.abs(rest := profit - sum(lines.values())).max() > 1e-6 * max(before, *map(abs, amounts)):
        lines["Other requests"] = rest  # With caching, the CDN's profit covers those too.
    # Each column and each row must add up as it is shown.
    like = yardstick(gain, abs(utility))
    (old, new), decimals = np.transpose(list(lines.values())), decimals_for(like, 2)
    old, change = rounded_to_add_up(old, utility, decimals), rounded_to_add_up(new - old, gain, decimals)
    amount = partial(figure, like=like)
    rows = (
        [name, amount(was), amount(was + more), amount(more, signed=True)]
        for name, was, more in zip(
            [*lines, "Profit"], [*old, old.sum()], [*change, change.sum()], strict=True
        )
    )
    title = [f"{PARTIES[side]}'s profit", facts.currency and [", in", unit(facts.currency)]]
    fragility = None
    if side == 0 and (share := own.details.get("break_even_share")):
        fragility = tag(
            "p", tag("b", percent(share)), " fewer plays of the swapped-in titles would erase this gain."
        )
    header = ("", "Without a deal", "With the deal", "Change")
    return tag("div.card.wide", tag("h3", title), table("account", header, rows), fragility)


def titles(facts: Facts) -> Markup | None:
    forecast = facts.forecast
    if not (forecast and facts.outcome and facts.outcome.agreed):
        return None
    before, after = (
        np.bincount(forecast.item_index, requests, len(forecast.items))
        for requests in (forecast.baseline, forecast.agreed)
    )
    change, movers = after - before, {}
    for title, sign in (("Recommended more", 1), ("Recommended less", -1)):
        order = np.argsort(-sign * change, kind="stable")[:_TITLES]
        if len(moved := order[sign * change[order] > 1e-9 * before.sum()]):
            movers[title] = moved
    most = max((max(before[moved].max(), after[moved].max()) for moved in movers.values()), default=0)
    scale = _Scale(most, like=yardstick(np.abs(change).max(), most))
    cards = [
        tag(
            "div.card",
            tag("h3", title),
            _movers([forecast.items[at] for at in moved], before[moved], after[moved], scale),
        )
        for title, moved in movers.items()
    ]
    if not cards:
        return None
    lead = (
        f"Expected requests in the window. {percent(np.maximum(change, 0).sum() / before.sum())} of the "
        f"{figure(before.sum(), decimals=0)} that follow a recommendation move to other titles."
    )
    return section("Titles that moved most", lead, tag("div.cards", cards))


def groups(facts: Facts) -> Markup | None:
    """The section on the groups whose traffic moved most. It is for a tariff, which has no figures by title."""
    if not (deal := facts.tariff_deal):
        return None
    totals, rest, catalogue = deal.totals, deal.totals.remainder, deal.catalogue
    moved = np.argsort(-np.abs(totals.policy - totals.baseline), kind="stable")[:_TITLES]
    zones, items = deal.tariff.grouping.examples(totals.groups[moved])
    areas = deal.tariff.grouping.divisions.zone_areas  # Zones that share their links share their groups.
    others = (np.bincount(areas)[areas[zones]] - 1).tolist()
    names: list[Content] = [
        [
            foreign(catalogue.zones[zone]),
            f" and {counted(more, 'more zone')}" if more else None,
            ": titles cached like ",
            foreign(catalogue.items[item]),
        ]
        for zone, more, item in zip(zones, others, items, strict=True)
    ]
    costs = [f"{cost:.3g}" for cost in deal.tariff.costs[totals.groups[moved]]]
    before, after = (
        np.append(listed[moved], np.delete(listed, moved).sum() + folded)
        for listed, folded in (
            (totals.baseline, rest.baseline_gigabytes),
            (totals.policy, rest.policy_gigabytes),
        )
    )
    like = yardstick(np.abs(after - before).max(), before.max())
    rows = (
        [name, cost, *_before_and_after(old, new, like)]
        for name, cost, old, new in zip(
            [*names, "All other groups" if names else "All groups"], [*costs, ""], before, after, strict=True
        )
    )
    lead = (
        "Expected GB in the window, for groups of titles that a zone's caches hold alike. "
        "The CDN posted a cost for each group, and the provider answered with these totals only."
    )
    header = ("Group", "Posted cost per GB", "Before", "After", "Change")
    return section("Traffic that moved most", lead, tag("div.card", table("groups", header, rows)))


def saving(facts: Facts) -> Markup | None:
    """Under the savings method: how the rebate will be worked out, and what the provider forecast."""
    if not (facts.forecasts and facts.outcome and facts.outcome.agreed):
        return None
    share, saved, cdn_gain = facts.forecasts
    rows = {
        "Saving on delivery": saved,
        "Rebate": facts.forecasts.rebate,
        "CDN's gain after the rebate": cdn_gain,
    }
    cells = ([name, figure(value, like=saved)] for name, value in rows.items())
    header = ("", "The provider's forecast" + (f", in {facts.currency}" if facts.currency else ""))
    lead = (
        f"After the window, the CDN pays back {share:.0%} of what its deliveries cost less than in a window without "
        "a deal, and never more than it gained. The forecasts below are rounded down to two digits, nobody has "
        "checked them, and no payment depends on them."
    )
    return section("What will be paid", lead, tag("div.card", table("forecasts", header, cells)))


def _before_and_after(old: float, new: float, like: float) -> list[str]:
    """The cells for a figure before, after, and its change, which is that of the figures as they are shown."""
    decimals, shown = decimals_for(like, 0), partial(figure, like=like, decimals=0)
    old, new = round(old, decimals), round(new, decimals)
    return [shown(old), shown(new), shown(new - old, signed=True)]


def _movers(names: list[str], before: Floats, after: Floats, scale: _Scale) -> Markup:
    rows = (
        [foreign(name), charts.bars(old, new, scale.most), *_before_and_after(old, new, scale.like)]
        for name, old, new in zip(names, before, after, strict=True)
    )
    return table("titles", ("Title", "", "Before", "After", "Change"), rows)


def notes(facts: Facts) -> Markup | None:
    if not facts.private:
        return None
    own = facts.private.outcome
    details = (": ".join(detail) for detail in shown_details(own, figure))
    if not (lines := [*own.notes, *details]):
        return None
    items = tag("ul.card", (tag("li", foreign(line)) for line in lines))
    return section("Notes", "For this side's operator.", items, private=True)


def record(facts: Facts) -> Markup | None:
    if not (facts.agreement and facts.outcome) or facts.failure:
        return None
    agreement, statement, terms = facts.agreement, facts.agreement.statement, facts.agreement.terms
    ends = terms.savings_percents if terms.savings_share else [100 * end for end in terms.discount_range]
    low, high = (f"{end:.4g}%" for end in ends)
    rows: dict[str, Content] = {
        "Method": agreement.method.summary,
        "Price": price_per_gb(terms.price, facts.currency),
        f"{'Share' if terms.savings_share else 'Discount'} on the table": low
        if low == high
        else f"{low} to {high}",
        "Bargaining power": f"{100 * terms.cp_power:.4g}% provider, {100 * (1 - terms.cp_power):.4g}% CDN",
        "Caches": "the CDN may change what they hold" if terms.caching else "as they were",
        "Fairness rests on": agreement.method.fairness_rests_on,
        "Negotiation": tag("code", statement.negotiation_id.hex()),
        "Policy digest": tag("code", statement.policy_digest.hex()),
        "Provider's certificate": _certificate(facts, Role.CP),
        "CDN's certificate": _certificate(facts, Role.CDN),
    }
    if statement.mediator_certificate_sha256:
        rows["Mediator's certificate"] = tag("code", statement.mediator_certificate_sha256.hex())
    if facts.checked:
        rows["Files checked"] = ", ".join(facts.checked)
    lead = ["A page proves nothing by itself: check its agreement.json with ", tag("code", "qpq verify"), "."]
    return section("What was signed", lead, tag("div.card", table("record", (), rows.items())))


def _certificate(facts: Facts, role: Role) -> Content:
    """A party's certificate, as its SHA-256 and how it came to be trusted."""
    assert facts.agreement
    digest = tag("code", facts.agreement.chains[role].sha256.hex())
    if not facts.signers:
        return digest
    match = getattr(facts.signers, role)
    return tag("code", str(match)) if match.pin else [digest, ", trusted by ", foreign(str(match))]
