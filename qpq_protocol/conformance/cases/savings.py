"""The savings method: honest negotiations, and false terms, postings, offers and assessments."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from qpq_protocol.audit.views import view
from qpq_protocol.conformance.case import Case, Quiet, Script, Signed
from qpq_protocol.conformance.cases.acts import (
    CDN,
    CONNECTING_CDN,
    CP,
    LISTENING_CP,
    MEDIATED_CDN,
    MEDIATED_CP,
    MEDIATOR,
    Edit,
    aborts,
    block,
    block_field,
    falls_silent,
    field,
    flipped,
    instead,
    lies,
    on,
    one_more,
    says,
    unknown_field,
    with_nan,
)
from qpq_protocol.conformance.cases.outcome import states
from qpq_protocol.conformance.cases.posted import in_two_pieces, past_the_stated_limit, without_the_feature
from qpq_protocol.conformance.cases.resumption import cuts_between_blocks, kills, loses_the_message
from qpq_protocol.conformance.counterparty import Counterparty
from qpq_protocol.conformance.duties import Duty
from qpq_protocol.conformance.failures import demand_equal
from qpq_protocol.conformance.honest_nodes import UnsignedMessage
from qpq_protocol.conformance.market import OTHER_USERS, THRONG
from qpq_protocol.conformance.setup import Setup
from qpq_protocol.limits import MAX_ROUTE_LINKS
from qpq_protocol.market.model import Role
from qpq_protocol.protocol.methods.savings.blocks import size_of
from qpq_protocol.protocol.methods.savings.method import SavingsState
from qpq_protocol.protocol.rules import Refusal, Rule
from qpq_protocol.protocol.states import AnyState, State
from qpq_protocol.v1 import messages_pb2 as pb
from qpq_protocol.v1.blocks_pb2 import CataloguePage, PostingTable

_CP, _CDN, _LISTENING_CP, _CONNECTING_CDN, _MEDIATED_CP, _MEDIATED_CDN, _MEDIATOR = (
    replace(setup.under("savings"), users=THRONG)
    for setup in (CP, CDN, LISTENING_CP, CONNECTING_CDN, MEDIATED_CP, MEDIATED_CDN, MEDIATOR)
)
_CATALOGUE, _POSTING = SavingsState.SAVINGS_CATALOGUE, SavingsState.POSTING
_OFFER, _ASSESSMENT = SavingsState.OFFER, SavingsState.SAVINGS_ASSESSMENT
_RANGE = (0.1, 0.95)
_CHANGED_USERS = 14
"""How many users get another list from the fair policy, at the usual share."""
_NEW_EACH_TIME = ("nonce", "inputs_commitment", "issued_at", "baseline_commitment")


def _lists(**changes: Callable[[list[Any]], list[Any]]) -> Edit:
    """Alter lists of the posting's table, and state the size that it then has."""

    def edit(move: UnsignedMessage, other: Counterparty) -> None:
        for name, change in changes.items():
            block_field(0, PostingTable, name, change(list(getattr(_table(move), name))))(move, other)
        move.message.posting.size = size_of(_table(move))

    return edit


def _table(move: UnsignedMessage) -> PostingTable:
    return PostingTable.FromString(move.blocks[0])


def _last_is(value: object) -> Callable[[list[Any]], list[Any]]:
    return lambda values: [*values[:-1], value]


def _and(value: object) -> Callable[[list[Any]], list[Any]]:
    return lambda values: [*values, value]


def _all_are(value: float) -> Callable[[list[Any]], list[Any]]:
    return lambda values: [value] * len(values)


def _links_on_the_last_route(count: int) -> Edit:
    """Link the last route, which has both caches, to so many in all. The new ones are empty."""
    new = range(2, count)
    return _lists(
        caches=lambda names: [*names, *(f"west-{index:04}" for index in new)],
        item_counts=lambda counts: counts + [0] * len(new),
        link_counts=_last_is(count),
        link_caches=lambda caches: [*caches, *new],
        link_costs=lambda costs: costs + [0.01] * len(new),
    )


def _in_pieces(count: int) -> Edit:
    return lambda move, _: move.set_blocks([*move.blocks, *[b""] * (count - 1)])


def _too_many_bytes(move: UnsignedMessage, _: Counterparty) -> None:
    """List 20 MiB of pieces and send none, so that the program must refuse on the list alone."""
    move.set_blocks([b""] * 10)
    move.blocks = []
    for piece in move.message.blocks:
        piece.size = 2 << 20


def _opening(other: Counterparty) -> dict[str, object]:
    """Play up to the posting, and return each field of the program's messages that is not new each time."""
    other.step_until(_POSTING)
    own = (entry for entry in other.transcript.entries if entry.sender is Role.CP)
    return {
        f"{entry.body}.{name}": value
        for entry in own
        for name, value in view(getattr(entry.message, entry.body)).items()
        if name not in _NEW_EACH_TIME
    }


def _with_other_users_first(other: Counterparty) -> None:
    """Have the program open a negotiation with half of its users, and then one with all of them."""
    other.begin_again(OTHER_USERS)
    first = _opening(other)
    other.begin_again()
    for name, value in _opening(other).items():
        demand_equal(f"with other users, {name}", first[name], value, Duty.NOTHING_ELSE)


def _deal(name: str, rule: Rule | Duty, setup: Setup, script: Script | None = None) -> Case:
    return Case(f"savings/{name}", rule, setup, script or {}, Signed(audited=True))


def _no_deal(name: str, rule: Rule | Duty, setup: Setup, script: Script, reason: str | None) -> Case:
    return Case(f"savings/{name}", rule, setup, script, Signed(False, reason, audited=True))


def _lie(name: str, rule: Rule, setup: Setup, state: AnyState, *edits: Edit) -> Case:
    return Case(name, rule, setup, {state: lies(*edits)})


def _posting(name: str, *edits: Edit, rule: Rule = Rule.POSTING) -> Case:
    return _lie(f"savings-posting/{name}", rule, _CP, _POSTING, *edits)


def _offer(name: str, *edits: Edit, rule: Rule = Rule.OFFER) -> Case:
    return _lie(f"offer/{name}", rule, _CDN, _OFFER, *edits)


def _forecast(name: str, digits: int, exponent: int) -> Edit:
    return field(f"offer.{name}", pb.Rounded(digits=digits, exponent=exponent))


def _terms(name: str, setup: Setup, path: str, value: object) -> Case:
    state = State.CDN_TERMS if setup.role is Role.CP else State.CP_TERMS
    return _lie(f"savings/{name}", Rule.TERMS_VALID, setup, state, field(f"terms.{path}", value))


def _assessment(name: str, setup: Setup, path: str, value: object) -> Case:
    return _lie(f"savings/{name}", Rule.RULING, setup, _ASSESSMENT, field(f"assessment.{path}", value))


_NO_DEAL = instead(offer=pb.Offer(reason=pb.REASON_NO_COMMON_GAIN))
_NO = instead(decision=pb.Decision(accept=False))

CASES = (
    _deal("cp-connects", Duty.TRUE_OFFER, _CP),
    _deal("cdn-listens", Duty.TRUE_POSTING, _CDN),
    _deal("cp-listens", Duty.NOTHING_ELSE, _LISTENING_CP),
    _deal("cdn-connects", Duty.TRUE_GAIN, _CONNECTING_CDN),
    _deal("cp-connects-and-assesses", Rule.RULING, replace(_CP, mediator=Role.CP)),
    _deal("cdn-connects-and-assesses", Rule.RULING, replace(_CONNECTING_CDN, mediator=Role.CDN)),
    _deal("cp-at-third-party", Rule.MEDIATOR, _MEDIATED_CP),
    _deal("cdn-at-third-party", Rule.MEDIATOR, _MEDIATED_CDN),
    _deal("cp-range-of-shares", Duty.TRUE_OFFER, on(_CP, savings_share=_RANGE)),
    _deal("cdn-range-of-shares", Rule.STATEMENT, on(_CDN, savings_share=_RANGE)),
    _deal("cp-unequal-power", Duty.TRUE_OFFER, on(_CP, cp_power=0.3, savings_share=_RANGE)),
    _deal(
        "ranges-overlap",
        Rule.STATEMENT,
        on(_CP, savings_share=_RANGE),
        {
            State.CDN_TERMS: says(
                field("terms.savings_percent_low", 1), field("terms.savings_percent_high", 40)
            )
        },
    ),
    _deal(
        "zone-without-a-reference",
        Duty.TRUE_OFFER,
        _CP,
        {_POSTING: says(_lists(reference_costs=_last_is(0.0), gigabytes_per_play=_last_is(0.0)))},
    ),
    _deal("in-pieces", Duty.TOLERANCE, _CP, {_POSTING: says(in_two_pieces, _in_pieces(16))}),
    _deal(
        "unused-cache-route-and-share",
        Duty.TOLERANCE,
        _CP,
        {
            _POSTING: says(
                _lists(
                    caches=_and("west"),
                    item_counts=_and(0),
                    link_counts=_and(0),
                    origin_costs=_and(0.0),
                    shares=_and(1.0),
                )
            )
        },
    ),
    _deal("most-links", Duty.TOLERANCE, _CP, {_POSTING: says(_links_on_the_last_route(MAX_ROUTE_LINKS))}),
    _deal("negative-saving", Duty.TOLERANCE, _CDN, {_OFFER: says(_forecast("saving", -99, 19))}),
    _deal("no-saving", Duty.TOLERANCE, _CDN, {_OFFER: says(field("offer.saving", None))}),
    _deal("just-enough-users", Duty.ENOUGH_CHANGES, replace(_CP, min_users=_CHANGED_USERS)),
    _no_deal(
        "too-few-users", Duty.ENOUGH_CHANGES, replace(_CP, min_users=_CHANGED_USERS + 1), {}, "cp_declined"
    ),
    Case("savings/other-users", Duty.NOTHING_ELSE, _CP, {}, Signed(), opening=_with_other_users_first),
    _no_deal("share-is-too-small", Duty.OWN_GAIN, on(_CP, savings_share=0.01), {}, None),
    _no_deal(
        "no-cache-saves-anything",
        Duty.OWN_GAIN,
        _CP,
        {_POSTING: says(_lists(link_costs=_all_are(0.055), reference_costs=_all_are(0.055)))},
        None,
    ),
    _no_deal("cdn-hears-of-no-deal", Rule.STATEMENT, _CDN, {_OFFER: says(_NO_DEAL)}, "no_common_gain"),
    _no_deal("cp-is-declined", Rule.STATEMENT, _CP, {State.CDN_DECISION: says(_NO)}, "cdn_declined"),
    _no_deal("cdn-is-declined", Rule.STATEMENT, _CDN, {State.CP_DECISION: says(_NO)}, "cp_declined"),
    Case(
        "savings/no-more-answers",
        Duty.HEED_ABORT,
        _CDN,
        {_OFFER: partial(aborts, code=pb.ERROR_CODE_LIMIT_EXCEEDED, rule=Refusal.ANSWERS_USED)},
        Quiet(exits=(1, 2)),
    ),
    _deal("cp-calls-again", Duty.RESEND, _CP, {_POSTING: cuts_between_blocks, _OFFER: loses_the_message}),
    _deal(
        "cdn-is-called-again",
        Duty.RESEND,
        _CDN,
        {_CATALOGUE: cuts_between_blocks, _POSTING: loses_the_message},
    ),
    _deal("cp-is-killed", Duty.SIGN_ONCE, _CP, {_OFFER: kills()}),
    _deal("cdn-is-killed", Duty.SIGN_ONCE, _CDN, {_POSTING: kills()}),
    *without_the_feature(_CP, _CDN),
    _terms("share-of-nothing", _CP, "savings_percent_low", 0),
    _terms("share-of-everything", _CDN, "savings_percent_high", 100),
    _terms("shares-out-of-order", _CP, "savings_percent_low", 99),
    _terms("discount-beside-a-share", _CDN, "discount_high", 0.3),
    Case(
        "savings/no-common-share",
        Rule.TERMS_MEET,
        _CDN,
        {
            State.CP_TERMS: says(
                field("terms.savings_percent_low", 61), field("terms.savings_percent_high", 99)
            )
        },
    ),
    _lie(
        "savings/nan-size", Rule.CATALOGUE, _CDN, _CATALOGUE, block_field(0, CataloguePage, "sizes", with_nan)
    ),
    _lie(
        "savings/short-commitment",
        Rule.BASELINE,
        _CDN,
        _CATALOGUE,
        field("catalogue.baseline_commitment", b"short"),
    ),
    _posting("past-the-stated-limit", past_the_stated_limit("posting"), rule=Rule.TARIFF_SIZE),
    Case(
        "savings-posting/own-is-too-large",
        Rule.TARIFF_SIZE,
        _CDN,
        {State.CP_HELLO: says(field("hello.limits.tariff_size", 1)), _POSTING: falls_silent},
    ),
    _posting("too-many-pieces", _in_pieces(18), rule=Rule.BLOCK_LIST),
    _posting("too-many-bytes", _too_many_bytes, rule=Rule.BLOCK_LIST),
    _posting("false-size", field("posting.size", one_more)),
    _posting("does-not-parse", block(0, lambda table: table + unknown_field()[:-1])),
    _posting("unsorted-caches", _lists(caches=lambda names: names[::-1])),
    _posting("cache-called-origin", _lists(caches=_last_is("origin"))),
    _posting("name-not-in-nfc", _lists(caches=_last_is("su\u0308d"))),
    _posting("one-link-too-many", _lists(link_counts=lambda counts: [*counts[:-1], counts[-1] + 1])),
    _posting("no-such-cache", _lists(link_caches=_last_is(2))),
    _posting("one-link-twice", _lists(link_caches=_last_is(0))),
    _posting("nan-cost", _lists(link_costs=_last_is(math.nan))),
    _posting("negative-origin-cost", _lists(origin_costs=_last_is(-0.01))),
    _posting("route-without-an-origin", _lists(origin_costs=lambda costs: costs[:-1])),
    _posting("item-outside-the-catalogue", _lists(item_steps=_last_is(11))),
    _posting("step-that-wraps-around", _lists(item_steps=_last_is((1 << 32) - 1))),
    _posting("no-such-share", _lists(item_shares=_last_is(3))),
    _posting("share-of-zero", _lists(shares=_last_is(0.0))),
    _posting("share-above-one", _lists(shares=_last_is(1.5))),
    _posting("no-such-route", _lists(zone_routes=_last_is(2))),
    _posting("one-zone-too-many", _lists(zone_routes=_and(0))),
    _posting("infinite-reference", _lists(reference_costs=_last_is(math.inf))),
    _posting("reference-below-every-link", _lists(reference_costs=_last_is(0.004))),
    _posting("reference-above-every-link", _lists(reference_costs=_last_is(0.071))),
    _posting("play-larger-than-every-item", _lists(gigabytes_per_play=_last_is(1.3))),
    _posting("play-smaller-than-every-item", _lists(gigabytes_per_play=_last_is(1e-320))),
    _posting("too-many-links", _links_on_the_last_route(MAX_ROUTE_LINKS + 1)),
    _posting("half-a-reference", _lists(gigabytes_per_play=_last_is(0.0))),
    _posting("no-reference", _lists(reference_costs=_all_are(0.0), gigabytes_per_play=_all_are(0.0))),
    _offer("share-above-the-range", field("offer.savings_percent", one_more)),
    _offer("share-below-the-range", field("offer.savings_percent", lambda percent: percent - 1)),
    _offer("impossible-reason", instead(offer=pb.Offer(reason=pb.REASON_CDN_DECLINED))),
    _offer("no-deal-with-a-figure", _NO_DEAL, _forecast("saving", 10, 0)),
    _offer("short-commitment", field("offer.policy_commitment", b"short")),
    _offer("three-digits", _forecast("saving", 100, -2)),
    _offer("one-digit", _forecast("cdn_gain", 9, 0)),
    _offer("zero-with-an-exponent", _forecast("saving", 0, 1)),
    _offer("exponent-too-high", _forecast("cdn_gain", 10, 20)),
    _offer("exponent-too-low", _forecast("saving", 99, -21)),
    _offer("cdn-gains-nothing", _forecast("cdn_gain", 0, 0)),
    _offer("cdn-loses", _forecast("cdn_gain", -10, 0)),
    _offer("with-a-block", lambda move, _: move.set_blocks([b"more"]), rule=Rule.BLOCK_LIST),
    _assessment("gain-off-by-one-bit", _CP, "cdn_gain", lambda gain: math.nextafter(gain, 0)),
    _assessment("finite-gap", _CONNECTING_CDN, "gap", 0.0),
    _assessment("false-verdict", _MEDIATED_CP, "verdict", pb.VERDICT_ROUND_LIMIT),
    _lie(
        "savings/yes-to-another-share",
        Rule.DECISION,
        _CDN,
        State.CP_DECISION,
        field("decision.savings_percent", one_more),
    ),
    _lie(
        "savings/yes-to-another-policy",
        Rule.DECISION,
        _CP,
        State.CDN_DECISION,
        field("decision.policy_digest", flipped),
    ),
    _lie(
        "savings/signature-on-another-share",
        Rule.STATEMENT,
        _CP,
        State.CDN_SIGNATURE,
        states("savings_percent", 1),
    ),
    Case("mediator/savings", Duty.RELAY, _MEDIATOR, ending=Signed(audited=True)),
    Case(
        "mediator/offer-of-no-deal",
        Duty.RELAY,
        _MEDIATOR,
        {_OFFER: says(_NO_DEAL)},
        Signed(False, "no_common_gain"),
    ),
    _lie("mediator/false-posting", Rule.POSTING, _MEDIATOR, _POSTING, _lists(link_costs=_last_is(-0.01))),
    _lie("mediator/false-offer", Rule.OFFER, _MEDIATOR, _OFFER, _forecast("saving", 347, -2)),
)
