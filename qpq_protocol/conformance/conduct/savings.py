"""The program's messages under the savings method. Its offer is held against the policy that it writes."""

import math
from typing import NamedTuple

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol.conformance.conduct.gains import check_yes
from qpq_protocol.conformance.conduct.posted import check_catalogue
from qpq_protocol.conformance.duties import Duty
from qpq_protocol.conformance.failures import ROUNDING, demand, demand_close, demand_equal
from qpq_protocol.conformance.honest_nodes import HonestNodes
from qpq_protocol.conformance.market import PRICE, SampleMarket
from qpq_protocol.market.model import Role
from qpq_protocol.market.savings.posting import Posting
from qpq_protocol.protocol.envelope import known_fields
from qpq_protocol.protocol.methods.savings.bargainer import SavingsProvider
from qpq_protocol.protocol.methods.savings.rounded import rounded_down, value_of
from qpq_protocol.protocol.transcript import Entry

_UNCHANGED = 1e-12
"""The most by which a probability may differ from the baseline's, and still count as the same."""


class _Worth(NamedTuple):
    """The forecast saving of a policy, and each party's gain after the rebate."""

    saving: float
    cp_gain: float
    cdn_gain: float


def check_message(nodes: HonestNodes, entry: Entry) -> None:
    """Hold a message that the referee has accepted against the program's own tables."""
    market, referee, decision = nodes.market, nodes.savings, entry.message.decision
    if entry.sender is Role.CP:
        _check_nothing_else(entry)
    if entry.body == "catalogue":
        check_catalogue(market, referee.catalogue)
    elif entry.body == "posting":
        _check_links(market, referee.posting)
        _check_references(market, referee.posting)
    elif entry.sender is Role.CDN and decision.accept:
        profit = sum(row.gigabytes * (PRICE - row.cost) for row in market.deliveries)
        check_yes(decision.gain, referee.forecasts.cdn_gain, profit)


def check_offer(nodes: HonestNodes, policy: Floats, min_users: int, true_costs: bool) -> None:
    """Hold the program's offer against the policy that it wrote after the deal, at whatever was posted."""
    market, referee = nodes.market, nodes.savings
    change = policy - [c.baseline for c in market.candidates]
    worth = _worth(market, referee.posting, change, referee.forecasts.share)
    for name in ("saving", "cdn_gain"):
        stated, truth = getattr(referee.forecasts, name), getattr(worth, name)
        low, high = (value_of(rounded_down(truth + side * ROUNDING * abs(truth))) for side in (-1, 1))
        demand(low <= stated <= high, Duty.TRUE_OFFER, f"offer.{name} is {stated!r}, where {high!r} was due")
    changed = sum(bool(np.any(np.abs(change[row]) > _UNCHANGED)) for row, _ in market.rows)
    demand(
        changed >= min_users,
        Duty.ENOUGH_CHANGES,
        f"the policy changes the lists of {changed} users, where at least {min_users} were due",
    )
    check_yes(nodes.negotiation.statement.cp.gain, worth.cp_gain, market.baseline_utility(Role.CP))
    honest = nodes.bargainer(Role.CP)
    assert isinstance(honest, SavingsProvider)
    if true_costs:
        ratios = np.divide(honest.answer.gains, (worth.cp_gain, worth.cdn_gain))
        shortfall = sum(
            power * math.log(ratio) for power, ratio in zip(referee.terms.powers, ratios, strict=True)
        )
        demand(
            shortfall <= referee.terms.tolerance + ROUNDING,
            Duty.TRUE_OFFER,
            f"the offer falls {shortfall:.3g} short of the one at {honest.answer.percent}%, "
            f"and the tolerance is {referee.terms.tolerance:.3g}",
        )


def _check_nothing_else(entry: Entry) -> None:
    """Refuse what the count of bits leaves no room for. The suite never asks a provider to disclose its gain."""
    message, duty = entry.message, Duty.NOTHING_ELSE
    demand(
        known_fields(message).ByteSize() == message.ByteSize(),
        duty,
        f"the {entry.body} holds a field that the protocol does not have",
    )
    for field, _ in message.decision.gain.ListFields():
        demand(field.name == "commitment", duty, f"decision.gain.{field.name} is disclosed unasked")


def _check_links(market: SampleMarket, posting: Posting) -> None:
    links, duty = posting.links, Duty.TRUE_POSTING
    for index, zone in enumerate(posting.catalogue.zones):
        caches, costs, origin_cost = links.links(index)
        posted = {links.caches[cache]: cost for cache, cost in zip(caches, costs, strict=True)}
        posted, due = posted | {"origin": origin_cost}, market.caches.of_zone(zone)
        demand_equal(f"the list of links of {zone!r}", sorted(posted), sorted(due), duty)
        for cache, cost in due.items():
            demand_close(f"the cost of {cache!r} in {zone!r}", posted[cache], cost, duty)
    for index, cache in enumerate(links.caches):
        for item, share in zip(posting.catalogue.items, links.placement.row(index), strict=True):
            due_share = market.caches.shares.get((cache, item), 0.0)
            demand_close(f"the share of {item!r} in {cache!r}", share, due_share, duty)


def _check_references(market: SampleMarket, posting: Posting) -> None:
    for zone, cost, per_play in zip(posting.catalogue.zones, *posting.reference, strict=True):
        rows = [row for row in market.deliveries if row.zone == zone]
        paid, sized = sum(r.gigabytes * r.cost for r in rows), [(r.gigabytes, r.size) for r in rows if r.size]
        due_cost = paid / sum(row.gigabytes for row in rows)
        due_per_play = sum(gigabytes for gigabytes, _ in sized) / sum(gb / size for gb, size in sized)
        demand_close(f"the reference cost of {zone!r}", cost, due_cost, Duty.TRUE_POSTING)
        demand_close(f"the GB a play of {zone!r}", per_play, due_per_play, Duty.TRUE_POSTING)


def _worth(market: SampleMarket, posting: Posting, change: Floats, share: float) -> _Worth:
    """Value a change of each candidate's probability, by the formulas of docs/spec/savings.md."""
    catalogue, (references, per_play) = posting.catalogue, posting.reference
    saving = margin = cp = cdn = 0.0
    for c, more in zip(market.candidates, change.tolist(), strict=True):
        zone, gigabytes = catalogue.zones.index(c.zone), c.rate * c.size * more
        cost = float(posting.network.costs(zone, catalogue.items.index(c.item)))
        cp += c.rate * c.revenue * more - PRICE * gigabytes
        cdn += (PRICE - cost) * gigabytes
        if per_play[zone]:
            saving += (references[zone] - cost) * gigabytes
            margin += (PRICE - references[zone]) * gigabytes
    rebate = max(0.0, min(share * saving, saving + margin))
    return _Worth(saving, cp + rebate, cdn - rebate)
