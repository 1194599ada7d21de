"""Broken calls, and a program that is killed and started again."""

import time
from dataclasses import replace

from qpq_protocol.conformance.case import Act, Case, Quiet, Signed
from qpq_protocol.conformance.cases.acts import CDN, CP, SHORT_TIMEOUT, falls_silent, in_round
from qpq_protocol.conformance.counterparty import Counterparty, sync_frame
from qpq_protocol.conformance.duties import Duty
from qpq_protocol.conformance.endings import expect_quiet_end
from qpq_protocol.conformance.failures import demand
from qpq_protocol.protocol.frames import message_frames
from qpq_protocol.protocol.methods.dcr.method import DcrState
from qpq_protocol.protocol.rules import Rule
from qpq_protocol.protocol.states import State
from qpq_protocol.v1.service_pb2 import Frame


def loses_the_message(other: Counterparty) -> None:
    other.hear()
    other.open(lacking=1)


def cuts_between_blocks(other: Counterparty) -> None:
    move = other.nodes.draft()
    other.catch_up()
    connection = other.connection_of()
    connection.send(other.frames(move)[:-1])
    connection.cut(flush=True)
    other.open()
    other.tell(move)


def kills(pause: float = 0.0) -> Act:
    """Kill the program after its next message and take that for lost, so it must send it again from its disk."""

    def act(other: Counterparty) -> None:
        other.hear()
        other.program.kill()
        time.sleep(pause)
        other.program.start()
        other.open(lacking=1)

    return act


def _signs_only_later(other: Counterparty) -> None:
    falls_silent(other)
    expect_quiet_end(other, Quiet("in_doubt"))
    other.program.start()
    other.playing = True
    other.open()
    other.step()


def _starts_afresh(other: Counterparty) -> None:
    """Begin two negotiations with the same flags and tables, and compare their nonces."""
    first = other.hear().message.hello.nonce
    other.begin_again()
    while other.negotiation.speaker is not other.setup.role:
        other.step()
    demand(other.hear().message.hello.nonce != first, Duty.FRESH_NONCE, "the program used one nonce twice")


def _hands_back_an_old_hello(other: Counterparty) -> None:
    """Send the program a hello that bears its own signature, but not the nonce that it holds now."""
    connection, old = other.connections[0], other.nodes.another().rehearse().transcript
    connection.connect()
    other.take_sync(connection, connection.receive("the program's Sync") or Frame())
    sync = other.sync(connection, 0)
    sync.messages, sync.transcript = 1, old.hashes[1]
    other.cheat([sync_frame(sync), *message_frames(old.entries[0].envelope)])


CASES = (
    Case(
        "resume/cp-calls-again",
        Duty.RESEND,
        CP,
        {
            DcrState.MARKET: loses_the_message,
            DcrState.CDN_PROPOSAL: in_round(2, cuts_between_blocks),
        },
        Signed(audited=True),
    ),
    Case(
        "resume/cdn-is-called-again",
        Duty.RESEND,
        CDN,
        {DcrState.MARKET: cuts_between_blocks, DcrState.RULING: in_round(2, loses_the_message)},
        Signed(),
    ),
    # Terms hold the time in seconds, so terms that are written anew differ after this pause.
    Case("resume/cdn-is-killed", Duty.SIGN_ONCE, CDN, {State.CDN_TERMS: kills(1.0)}, Signed()),
    Case(
        "resume/cp-is-killed",
        Duty.SIGN_ONCE,
        CP,
        {DcrState.CP_PROPOSAL: in_round(2, kills())},
        Signed(audited=True),
    ),
    Case(
        "resume/last-signature-is-lost", Duty.RECEIPT, CP, {State.CP_SIGNATURE: loses_the_message}, Signed()
    ),
    Case(
        "resume/first-signature-is-lost",
        Duty.RECEIPT,
        CDN,
        {State.CDN_SIGNATURE: loses_the_message},
        Signed(),
    ),
    Case(
        "resume/in-doubt",
        Duty.BOTH_SIGNATURES,
        replace(CDN, timeout=SHORT_TIMEOUT),
        {State.CP_SIGNATURE: _signs_only_later},
        Signed(),
    ),
    Case("resume/not-without-the-folder", Duty.FRESH_NONCE, CP, {State.CP_HELLO: _starts_afresh}, Signed()),
    Case(
        "resume/cdn-not-without-the-folder",
        Duty.FRESH_NONCE,
        CDN,
        {State.CDN_HELLO: _starts_afresh},
        Signed(),
    ),
    Case("resume/not-into-another-past", Rule.SYNC_HISTORY, CP, opening=_hands_back_an_old_hello),
)
