"""Messages that are forged, or genuine but out of place."""

from collections.abc import Callable

from qpq_protocol.conformance.case import Act, Case, Refused
from qpq_protocol.conformance.cases.acts import (
    CDN,
    CONNECTING_CDN,
    CP,
    LISTENING_CP,
    MEDIATED_CP,
    block,
    envelope_of,
    field,
    flipped,
    in_round,
    instead,
    lies,
    sent_by,
    tampers,
    unknown_field,
)
from qpq_protocol.conformance.counterparty import Counterparty
from qpq_protocol.conformance.honest_nodes import UnsignedMessage
from qpq_protocol.limits import MAX_BLOCK_BYTES
from qpq_protocol.market.model import Role
from qpq_protocol.protocol.envelope import MESSAGE_TYPE, STATEMENT_TYPE
from qpq_protocol.protocol.frames import message_frames
from qpq_protocol.protocol.methods.dcr.method import DcrState
from qpq_protocol.protocol.rules import Rule
from qpq_protocol.protocol.states import State
from qpq_protocol.v1 import messages_pb2 as pb

_MISPLACED = Refused(also=(Rule.SEQUENCE, Rule.TRANSCRIPT, Rule.TURN, Rule.ROUND))


def _signs(change: Callable[[bytes], bytes], payload_type: str = MESSAGE_TYPE) -> Act:
    def act(other: Counterparty) -> None:
        move = other.nodes.draft()
        payload = change(move.message.SerializeToString())
        other.cheat(message_frames(envelope_of(other, move, payload, payload_type), move.blocks))

    return act


def _as_stranger(move: UnsignedMessage, other: Counterparty) -> None:
    move.identity = other.stranger
    if move.message.HasField("hello"):
        move.message.hello.certificate_sha256 = other.stranger.chain.sha256


def _repeats(back: int) -> Act:
    def act(other: Counterparty) -> None:
        other.cheat(message_frames(other.transcript.entries[-back].envelope, other.nodes.blocks[-back]))

    return act


def _runs_ahead(*, then_goes_back: bool) -> Act:
    """Send the message after the one that is due."""

    def act(other: Counterparty) -> None:
        ahead = other.nodes.copy()
        due = other.nodes.draft()
        ahead.accept(other.nodes.sign(due), due.blocks)
        frames = other.frames(ahead.draft())
        other.cheat(frames + other.frames(due) if then_goes_back else frames)

    return act


def _from_another_negotiation(other: Counterparty) -> None:
    earlier = other.nodes.another().rehearse()
    other.cheat(message_frames(earlier.transcript.entries[len(other.transcript)].envelope))


def _swaps_a_block(move: UnsignedMessage, _: Counterparty) -> None:
    move.blocks[-1] = flipped(move.blocks[-1])


def _announces_too_much(move: UnsignedMessage, _: Counterparty) -> None:
    """List a block that is too large and send none, so that the program must refuse on the list alone."""
    move.blocks, move.message.blocks[0].size = [], MAX_BLOCK_BYTES


def _drops_a_block(move: UnsignedMessage, _: Counterparty) -> None:
    move.set_blocks(move.blocks[:-1])


CASES = (
    Case("forged/payload-type", Rule.PAYLOAD_TYPE, CP, {State.CDN_TERMS: _signs(bytes, STATEMENT_TYPE)}),
    Case("forged/untrusted-signer", Rule.TRUSTED, CONNECTING_CDN, {State.CP_HELLO: lies(_as_stranger)}),
    Case(
        "forged/payload-type-to-the-cdn",
        Rule.PAYLOAD_TYPE,
        CDN,
        {State.CP_HELLO: _signs(bytes, STATEMENT_TYPE)},
    ),
    Case("forged/untrusted-signer-to-the-cp", Rule.TRUSTED, CP, {State.CDN_HELLO: lies(_as_stranger)}),
    Case("forged/another-key", Rule.SIGNATURE, CDN, {DcrState.CP_PROPOSAL: lies(_as_stranger)}),
    Case(
        "forged/altered-payload",
        Rule.SIGNATURE,
        CP,
        {State.CDN_TERMS: tampers("payload", lambda payload: payload + unknown_field())},
    ),
    Case("forged/no-signature", Rule.SIGNATURE, CDN, {State.CP_HELLO: tampers("signature", b"")}),
    Case("forged/sender", Rule.WELL_FORMED, CP, {State.CDN_TERMS: lies(field("sender", pb.ROLE_CP))}),
    Case("forged/signed-garbage", Rule.WELL_FORMED, CDN, {State.CP_HELLO: _signs(lambda _: b"\xff" * 40)}),
    Case("order/sequence", Rule.SEQUENCE, CP, {State.CDN_TERMS: lies(field("sequence", lambda n: n + 1))}),
    Case("order/sequence-to-the-cdn", Rule.SEQUENCE, CDN, {State.CP_HELLO: lies(field("sequence", 1))}),
    Case("order/replayed", Rule.SEQUENCE, CDN, {DcrState.CP_PROPOSAL: in_round(2, _repeats(3))}, _MISPLACED),
    Case(
        "order/skipped", Rule.SEQUENCE, CDN, {State.CP_TERMS: _runs_ahead(then_goes_back=False)}, _MISPLACED
    ),
    Case(
        "order/reordered",
        Rule.SEQUENCE,
        CP,
        {DcrState.CDN_PROPOSAL: _runs_ahead(then_goes_back=True)},
        _MISPLACED,
    ),
    Case(
        "order/changed-transcript", Rule.TRANSCRIPT, CP, {State.CDN_TERMS: lies(field("transcript", flipped))}
    ),
    Case(
        "order/negotiation-id",
        Rule.NEGOTIATION_ID,
        CP,
        {State.CDN_TERMS: lies(field("negotiation_id", flipped))},
    ),
    Case(
        "order/another-negotiation",
        Rule.NEGOTIATION_ID,
        CP,
        {State.CDN_TERMS: _from_another_negotiation},
        Refused(also=(Rule.TRANSCRIPT,)),
    ),
    Case(
        "order/changed-transcript-to-the-cdn",
        Rule.TRANSCRIPT,
        CDN,
        {State.CP_TERMS: lies(field("transcript", flipped))},
    ),
    Case(
        "order/negotiation-id-to-the-cdn",
        Rule.NEGOTIATION_ID,
        CDN,
        {State.CP_TERMS: lies(field("negotiation_id", flipped))},
    ),
    Case("order/party-rules", Rule.TURN, MEDIATED_CP, {DcrState.RULING: lies(sent_by(Role.CDN))}),
    Case("order/reflected", Rule.TURN, CP, {DcrState.CDN_PROPOSAL: _repeats(1)}, _MISPLACED),
    Case(
        "order/early-decision",
        Rule.TURN,
        CDN,
        {DcrState.CP_PROPOSAL: lies(instead(decision=pb.Decision(accept=True)))},
    ),
    Case(
        "blocks/padded",
        Rule.BLOCK_LIST,
        CDN,
        {DcrState.CP_PROPOSAL: lies(block(0, lambda content: content + unknown_field(4096)))},
    ),
    Case(
        "blocks/announced-oversize", Rule.BLOCK_LIST, CDN, {DcrState.CP_PROPOSAL: lies(_announces_too_much)}
    ),
    Case("blocks/one-too-few", Rule.BLOCK_LIST, CP, {DcrState.CDN_PROPOSAL: lies(_drops_a_block)}),
    Case("blocks/wrong-digest", Rule.BLOCK_DIGEST, CDN, {DcrState.CP_PROPOSAL: lies(_swaps_a_block)}),
    Case(
        "blocks/wrong-digest-to-the-cp",
        Rule.BLOCK_DIGEST,
        LISTENING_CP,
        {DcrState.CDN_PROPOSAL: lies(_swaps_a_block)},
    ),
)
