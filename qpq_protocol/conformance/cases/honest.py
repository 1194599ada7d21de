"""Negotiations in which nobody cheats."""

from dataclasses import replace

from qpq_protocol.conformance.case import Case, Script, Signed
from qpq_protocol.conformance.cases.acts import (
    CCR_CDN,
    CCR_CP,
    CDN,
    CONNECTING_CDN,
    CP,
    LISTENING_CP,
    MEDIATED_CDN,
    MEDIATED_CP,
    MEDIATOR,
    envelope_of,
    field,
    instead,
    on,
    says,
    unknown_field,
)
from qpq_protocol.conformance.counterparty import Counterparty
from qpq_protocol.conformance.duties import Duty
from qpq_protocol.conformance.honest_nodes import UnsignedMessage
from qpq_protocol.conformance.market import CROWD, NO_DEAL_DISCOUNTS, THIN_DISCOUNT, THRONG
from qpq_protocol.conformance.setup import Setup
from qpq_protocol.market.model import Role
from qpq_protocol.protocol.methods.dcr.method import ANCHORED_DUALS, DcrState
from qpq_protocol.protocol.rules import Rule
from qpq_protocol.protocol.states import State
from qpq_protocol.v1 import messages_pb2 as pb
from qpq_protocol.v1.blocks_pb2 import CataloguePage

_RANGE = (0.1, 0.4)


def _deal(name: str, rule: Rule | Duty, setup: Setup, *, audited: bool = False) -> Case:
    return Case(name, rule, setup, ending=Signed(audited=audited))


def _no_deal(name: str, rule: Rule | Duty, setup: Setup, reason: str, *, audited: bool = False) -> Case:
    setup = on(setup, discount=NO_DEAL_DISCOUNTS[reason])
    return Case(name, rule, setup, ending=Signed(False, reason, audited=audited))


def _rounds(setup: Setup, count: int) -> Script:
    """A script whose terms ask for so many rounds, with a tolerance that none of them is likely to meet."""
    terms = State.CP_TERMS if setup.role is Role.CDN else State.CDN_TERMS
    return {terms: says(field("terms.max_rounds", count), field("terms.tolerance", 1e-300))}


def _unanchored(name: str, setup: Setup, hello: State) -> Case:
    """A case in which one hello lacks anchored duals, so the rounds must not restart as they otherwise would."""
    leave_out = field("hello.features", lambda listed: [name for name in listed if name != ANCHORED_DUALS])
    return Case(name, Rule.RULING, on(setup, discount=THIN_DISCOUNT), {hello: says(leave_out)}, Signed())


def _late_restart(name: str, setup: Setup) -> Case:
    """A case whose rounds restart once the gap can fall no further, and go on until their constants change."""
    return Case(name, Rule.RULING, replace(setup, anchored=True), _rounds(setup, 44), Signed(True, None))


def _early_restart(name: str, setup: Setup) -> Case:
    return _deal(name, Rule.RULING, replace(on(setup, discount=THIN_DISCOUNT), anchored=True))


def _from_the_future(other: Counterparty) -> None:
    """Send a later version's hello, in an encoding that no serialiser would give back."""
    move = other.nodes.draft()
    move.message.hello.versions.append(99)
    move.message.hello.features.append("telepathy")
    other.tell(move, envelope_of(other, move, unknown_field() + move.message.SerializeToString()))


def _two_pages(move: UnsignedMessage, _: Counterparty) -> None:
    page = CataloguePage.FromString(move.blocks[0])
    first = CataloguePage(items=page.items[:5], sizes=page.sizes[: 5 * 8])
    second = CataloguePage(items=page.items[5:], sizes=page.sizes[5 * 8 :], zones=page.zones)
    move.message.market.catalogue_pages = 2
    move.set_blocks([first.SerializeToString(), second.SerializeToString(), *move.blocks[1:]])


CASES = (
    _deal("deal/cp-connects", Duty.RECORDS, CP, audited=True),
    _deal("deal/cdn-listens", Duty.RECORDS, CDN, audited=True),
    _deal("deal/cp-listens", Duty.OWN_MARKET, LISTENING_CP),
    _deal("deal/cdn-connects", Duty.TRUE_REPORT, CONNECTING_CDN),
    _deal("deal/cp-connects-and-rules", Duty.NO_USER_IDS, replace(CP, mediator=Role.CP)),
    _deal("deal/cdn-connects-and-rules", Duty.SYNC_FIRST, replace(CONNECTING_CDN, mediator=Role.CDN)),
    _deal("deal/cp-listens-and-cdn-rules", Duty.RECEIPT, replace(LISTENING_CP, mediator=Role.CDN)),
    _deal("deal/cdn-listens-and-cp-rules", Duty.TRUE_GAIN, replace(CDN, mediator=Role.CP)),
    _deal("deal/cp-at-third-party", Rule.MEDIATOR, MEDIATED_CP),
    _deal("deal/cdn-at-third-party", Rule.MEDIATOR, MEDIATED_CDN),
    _deal("deal/cdn-with-partial-shares", Duty.TRUE_GAIN, replace(CDN, users=CROWD)),
    _deal("deal/cdn-with-a-dear-cache", Duty.TRUE_GAIN, replace(CDN, users=THRONG)),
    _deal("deal/p384-key", Duty.KEY_TYPES, replace(CP, key_type="p384")),
    _deal("deal/rsa-key", Duty.KEY_TYPES, replace(CDN, key_type="rsa")),
    _deal("deal/p384-key-to-the-cdn", Duty.KEY_TYPES, replace(CDN, key_type="p384")),
    _deal("deal/rsa-key-to-the-cp", Duty.KEY_TYPES, replace(CP, key_type="rsa")),
    Case(
        "deal/unusual-but-valid-to-the-cp",
        Duty.TOLERANCE,
        CP,
        {
            State.CDN_HELLO: _from_the_future,
            State.CDN_TERMS: says(field("terms.discount_low", 0.1), field("terms.valid_seconds", 60)),
        },
        Signed(),
    ),
    Case(
        "deal/unusual-but-valid",
        Duty.TOLERANCE,
        CDN,
        {
            State.CP_HELLO: _from_the_future,
            State.CP_TERMS: says(field("terms.discount_low", 0.1), field("terms.valid_seconds", 60)),
            DcrState.MARKET: says(_two_pages),
        },
        Signed(),
    ),
    Case(
        "deal/round-limit",
        Rule.RULING,
        LISTENING_CP,
        _rounds(LISTENING_CP, 3),
        Signed(True, "round_limit"),
    ),
    _unanchored("deal/cdn-lacks-anchored-duals", LISTENING_CP, State.CDN_HELLO),
    _unanchored("deal/cp-lacks-anchored-duals", CDN, State.CP_HELLO),
    _unanchored("deal/third-party-lacks-anchored-duals", MEDIATED_CP, State.MEDIATOR_HELLO),
    _unanchored("mediator/cdn-lacks-anchored-duals", MEDIATOR, State.CDN_HELLO),
    _no_deal("no-deal/cp-withdraws", Duty.WITHDRAW, CP, "cp_cannot_gain", audited=True),
    _no_deal("no-deal/cdn-withdraws", Duty.WITHDRAW, CDN, "cdn_cannot_gain"),
    _no_deal("no-deal/cp-finds-no-common-gain", Rule.RULING, LISTENING_CP, "no_common_gain"),
    _no_deal("no-deal/cdn-finds-no-common-gain", Rule.RULING, CONNECTING_CDN, "no_common_gain"),
    Case(
        "no-deal/cp-is-declined",
        Rule.STATEMENT,
        CP,
        {State.CDN_DECISION: says(instead(decision=pb.Decision(accept=False)))},
        Signed(False, "cdn_declined"),
    ),
    Case(
        "no-deal/cdn-is-declined",
        Rule.STATEMENT,
        CDN,
        {State.CP_DECISION: says(instead(decision=pb.Decision(accept=False)))},
        Signed(False, "cp_declined"),
    ),
    _deal("features/cp-ccr", Rule.FEATURES, CCR_CP),
    _deal("features/cdn-ccr", Rule.FEATURES, CCR_CDN),
    _deal("features/cp-discount-range", Rule.FEATURES, on(CP, discount=_RANGE)),
    _deal("features/cdn-discount-range", Rule.FEATURES, on(CDN, discount=_RANGE)),
    _deal("features/cp-caching", Rule.FEATURES, on(CP, caching=True)),
    _deal("features/cdn-caching", Rule.FEATURES, on(CDN, caching=True)),
    _early_restart("features/cp-anchored-duals", LISTENING_CP),
    _early_restart("features/cdn-anchored-duals", CDN),
    _late_restart("features/cp-late-restart", LISTENING_CP),
    _late_restart("features/cdn-late-restart", CDN),
    _deal("features/unequal-power", Rule.FEATURES, on(CP, cp_power=0.7)),
    _deal("features/fixed-penalty", Rule.FEATURES, on(CDN, fixed_penalty=0.25)),
    _deal("features/warm-start", Rule.FEATURES, replace(CDN, warm=True)),
)
