"""TLS, frames and silence."""

import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from qpq_protocol.conformance.case import Act, Case, Quiet, Signed
from qpq_protocol.conformance.cases.acts import (
    CDN,
    CONNECTING_CDN,
    CP,
    LISTENING_CP,
    SHORT_TIMEOUT,
    assign,
    envelope_of,
    falls_silent,
    flipped,
    lies,
    unknown_field,
)
from qpq_protocol.conformance.connection import HOST
from qpq_protocol.conformance.counterparty import Counterparty, sync_frame
from qpq_protocol.conformance.duties import Duty
from qpq_protocol.conformance.failures import demand
from qpq_protocol.limits import MAX_FRAME_BYTES
from qpq_protocol.market.model import Role
from qpq_protocol.protocol.frames import blocks_frame, message_frames
from qpq_protocol.protocol.methods.dcr.method import DcrState
from qpq_protocol.protocol.rules import Rule
from qpq_protocol.protocol.states import State
from qpq_protocol.v1 import messages_pb2 as pb
from qpq_protocol.v1.service_pb2 import Frame

_HTTP2_OPENING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + bytes([0, 0, 0, 4, 0, 0, 0, 0, 0])
_SETTINGS = 4
_PROBE_SECONDS = 5


def _speaks_http2(port: int, *, tls: bool) -> bool:
    """Whether a caller with no certificate gets the SETTINGS frame with which an HTTP/2 server begins."""
    with suppress(OSError), socket.create_connection((HOST, port), _PROBE_SECONDS) as plain:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        context.set_alpn_protocols(["h2"])
        with context.wrap_socket(plain) if tls else plain as connection:
            connection.sendall(_HTTP2_OPENING)
            head = connection.recv(9)
            return len(head) == 9 and head[0] == 0 and head[3] == _SETTINGS
    return False


def _strangers_call_first(other: Counterparty) -> None:
    connection = other.connections[0]
    assert connection.port
    connection.await_port()
    demand(not _speaks_http2(connection.port, tls=False), Duty.MUTUAL_TLS, "the program answered without TLS")
    demand(
        not _speaks_http2(connection.port, tls=True), Duty.MUTUAL_TLS, "the program asked for no certificate"
    )
    partner, connection.identity = connection.identity, other.stranger
    connection.connect()
    connection.send([sync_frame(other.sync(connection, 0))])
    demand(
        connection.receive("the stranger's call to end") is None,
        Duty.MUTUAL_TLS,
        "the program answered a stranger",
    )
    connection.identity = partner
    other.open()


def _waits_in_vain(other: Counterparty) -> None:
    while other.program.running and other.connections[0].calls.empty():
        other.program.pause("the program to give up")
    demand(
        other.connections[0].calls.empty(),
        Duty.MUTUAL_TLS,
        "the program spoke to a listener that it does not trust",
    )
    other.playing = False


def _calls_as_another(other: Counterparty) -> None:
    other.connections[0].identity = other.stranger
    other.open()
    if other.setup.role is Role.CP:
        other.hear()
    lies()(other)


def _opens_with(frames: Callable[[Counterparty], list[bytes]]) -> Act:
    def act(other: Counterparty) -> None:
        connection = other.connections[0]
        connection.connect()
        frame = connection.receive("the program's Sync")
        other.take_sync(connection, frame or Frame())
        other.cheat(frames(other))

    return act


def _false_sync(path: str, value: object) -> Act:
    def frames(other: Counterparty) -> list[bytes]:
        sync = other.sync(other.connections[0], 0)
        assign(sync, path, value)
        hello = other.frames(other.nodes.draft()) if other.setup.role is Role.CDN else []
        return [sync_frame(sync), *hello]

    return _opens_with(frames)


def _slips_in(frame: Callable[[Counterparty], bytes]) -> Act:
    return lambda other: other.cheat([frame(other), *other.frames(other.nodes.draft())])


def _repeats_the_envelope(other: Counterparty) -> None:
    envelope, *blocks = other.frames(other.nodes.draft())
    other.cheat([envelope, envelope, *blocks])


def _sends_blocks_singly(other: Counterparty) -> None:
    move, connection = other.nodes.draft(), other.connection_of()
    other.catch_up()
    envelope = other.nodes.sign(move)
    other.nodes.accept(envelope, move.blocks)
    connection.send(message_frames(envelope, move.blocks, share_up_to=0))
    connection.level += 1


def _adds_a_block(other: Counterparty) -> None:
    move = other.nodes.draft()
    other.cheat(message_frames(other.nodes.sign(move), [*move.blocks, b"block"]))


def _oversize(other: Counterparty) -> None:
    move = other.nodes.draft()
    payload = move.message.SerializeToString() + unknown_field(MAX_FRAME_BYTES)
    other.cheat(message_frames(envelope_of(other, move, payload)))


def _stalls_between_blocks(other: Counterparty) -> None:
    other.cheat(other.frames(other.nodes.draft())[:-1])


CASES = (
    Case("tls/strangers-call-first", Duty.MUTUAL_TLS, CDN, {}, Signed(), opening=_strangers_call_first),
    Case(
        "tls/stranger-listens",
        Duty.MUTUAL_TLS,
        replace(CP, stranger_listens=True, timeout=SHORT_TIMEOUT),
        ending=Quiet(),
        opening=_waits_in_vain,
    ),
    Case(
        "tls/signer-is-not-the-caller",
        Rule.TLS_SIGNER,
        replace(CDN, trusts_stranger=True),
        opening=_calls_as_another,
    ),
    Case(
        "tls/strangers-call-the-cp",
        Duty.MUTUAL_TLS,
        LISTENING_CP,
        {},
        Signed(),
        opening=_strangers_call_first,
    ),
    Case(
        "tls/stranger-listens-for-the-cdn",
        Duty.MUTUAL_TLS,
        replace(CONNECTING_CDN, stranger_listens=True, timeout=SHORT_TIMEOUT),
        ending=Quiet(),
        opening=_waits_in_vain,
    ),
    Case(
        "tls/signer-is-not-the-cps-caller",
        Rule.TLS_SIGNER,
        replace(LISTENING_CP, trusts_stranger=True),
        opening=_calls_as_another,
    ),
    Case("stream/oversize-frame-to-the-cp", Rule.FRAME_SIZE, CP, {State.CDN_TERMS: _oversize}),
    Case("stream/oversize-frame", Rule.FRAME_SIZE, CDN, {State.CP_HELLO: _oversize}),
    Case(
        "stream/second-sync",
        Rule.FRAME_ORDER,
        CP,
        {State.CDN_TERMS: _slips_in(lambda other: sync_frame(other.sync(other.connections[0], 2)))},
    ),
    Case("stream/garbage", Rule.FRAME_ORDER, CDN, {State.CP_HELLO: _slips_in(lambda _: b"\xff" * 40)}),
    Case(
        "stream/unannounced-block",
        Rule.FRAME_ORDER,
        CDN,
        {State.CP_HELLO: _slips_in(lambda _: blocks_frame([b"block"]))},
    ),
    Case("stream/envelope-for-block", Rule.FRAME_ORDER, CDN, {DcrState.CP_PROPOSAL: _repeats_the_envelope}),
    Case("stream/one-block-too-many", Rule.FRAME_ORDER, CDN, {DcrState.MARKET: _adds_a_block}),
    Case("stream/one-block-a-frame", Duty.TOLERANCE, CDN, {DcrState.MARKET: _sends_blocks_singly}, Signed()),
    Case(
        "stream/one-block-a-frame-to-the-cp",
        Duty.TOLERANCE,
        CP,
        {DcrState.CDN_PROPOSAL: _sends_blocks_singly},
        Signed(),
    ),
    Case(
        "stream/same-role-as-the-cdn",
        Rule.SYNC_ROLE,
        CONNECTING_CDN,
        opening=_false_sync("role", pb.ROLE_CDN),
    ),
    Case(
        "stream/another-history-than-the-cdns",
        Rule.SYNC_HISTORY,
        CONNECTING_CDN,
        opening=_false_sync("transcript", flipped),
    ),
    Case("stream/same-role", Rule.SYNC_ROLE, CP, opening=_false_sync("role", pb.ROLE_CP)),
    Case("stream/another-history", Rule.SYNC_HISTORY, CP, opening=_false_sync("transcript", flipped)),
    Case(
        "silence/after-the-hello",
        Duty.GIVE_UP,
        replace(CP, timeout=SHORT_TIMEOUT),
        {State.CDN_TERMS: falls_silent},
        Quiet(),
    ),
    Case(
        "silence/between-blocks",
        Duty.GIVE_UP,
        replace(CDN, timeout=SHORT_TIMEOUT),
        {DcrState.MARKET: _stalls_between_blocks},
        Quiet(),
    ),
)
