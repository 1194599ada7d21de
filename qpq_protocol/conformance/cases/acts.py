"""The vocabulary in which cases are written. An edit alters a move, and an act sends it."""

import math
import struct
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from google.protobuf.message import Message

from qpq_protocol.conformance.case import Act
from qpq_protocol.conformance.counterparty import Counterparty
from qpq_protocol.conformance.honest_nodes import UnsignedMessage
from qpq_protocol.conformance.setup import Setup
from qpq_protocol.market.model import Allocation, Role
from qpq_protocol.protocol.envelope import MESSAGE_TYPE, extend_transcript, signed_bytes
from qpq_protocol.protocol.frames import message_frames
from qpq_protocol.protocol.methods.lists.blocks import encode_policy
from qpq_protocol.protocol.opening import WIRE_ROLES
from qpq_protocol.protocol.states import State
from qpq_protocol.v1 import messages_pb2 as pb
from qpq_protocol.v1.service_pb2 import Envelope

Edit = Callable[[UnsignedMessage, Counterparty], None]

# The program's usual places. A listener hosts the mediator unless the parties say otherwise.
CP = Setup(Role.CP)
CDN = Setup(Role.CDN, listens=True)
LISTENING_CP = Setup(Role.CP, listens=True)
CONNECTING_CDN = Setup(Role.CDN)
MEDIATED_CP = Setup(Role.CP, mediator=Role.MEDIATOR)
MEDIATED_CDN = Setup(Role.CDN, mediator=Role.MEDIATOR)
CCR_CP, CCR_CDN = replace(MEDIATED_CP, method="ccr"), replace(MEDIATED_CDN, method="ccr")
MEDIATOR = Setup(Role.MEDIATOR, listens=True, mediator=Role.MEDIATOR)

SHORT_TIMEOUT = 3


def on(setup: Setup, **terms: Any) -> Setup:
    return replace(setup, terms=replace(setup.terms, **terms))


def unknown_field(size: int = 3) -> bytes:
    """Field 1000, with that many bytes. Appended to an encoded message, it leaves the meaning as it is."""
    return b"\xc2\x3e" + pb.BlockDigest(sha256=b"x" * size).SerializeToString()[1:]


def flipped(data: bytes) -> bytes:
    return data[:-1] + bytes([data[-1] ^ 1])


def with_nan(doubles: bytes) -> bytes:
    return struct.pack("<d", math.nan) + doubles[8:]


def assign(message: Message, path: str, value: Any) -> None:
    """Set the field at a dotted path. A function is applied to the field's present value."""
    *parents, name = path.split(".")
    parent = reduce(getattr, parents, message)
    new = value(getattr(parent, name)) if callable(value) else value
    parent.ClearField(name)
    parent.MergeFrom(type(parent)(**{name: new}))


def one_more(count: int) -> int:
    return count + 1


# Edits.


def field(path: str, value: Any) -> Edit:
    return lambda move, _: assign(move.message, path, value)


def block(index: int, change: Callable[[bytes], bytes]) -> Edit:
    """Alter a block, and its digest with it."""

    def edit(move: UnsignedMessage, _: Counterparty) -> None:
        move.blocks[index] = change(move.blocks[index])
        move.set_blocks(move.blocks)

    return edit


def block_field(index: int, kind: type[Message], path: str, value: Any) -> Edit:
    return block(index, lambda content: rewritten(kind, content, path, value))


def rewritten(kind: type[Message], encoded: bytes, path: str, value: Any) -> bytes:
    message = kind.FromString(encoded)
    assign(message, path, value)
    return message.SerializeToString()


def instead(**body: Any) -> Edit:
    def edit(move: UnsignedMessage, other: Counterparty) -> None:
        move.message, move.blocks = other.nodes.place(pb.Message(**body)).message, []

    return edit


def sent_by(role: Role) -> Edit:
    def edit(move: UnsignedMessage, other: Counterparty) -> None:
        move.sender, move.message.sender = role, WIRE_ROLES[role]
        move.identity = other.nodes.identities[role]

    return edit


def harmful_policy(move: UnsignedMessage, other: Counterparty) -> None:
    """Show each user what is worst for the program."""
    margins = other.nodes.market.margins(other.setup.terms.reference_discount)[other.setup.role]
    blocks = []
    for public in other.nodes.lists.blocks:
        own, margins = np.split(margins, [len(public.items)])
        users = zip(public.offsets, public.offsets[1:], public.slots, strict=False)
        worst = np.concatenate([start + np.argsort(own[start:stop])[:slots] for start, stop, slots in users])
        blocks.append(encode_policy(Allocation(np.sort(worst).astype(np.int32), np.ones(len(worst)))))
    move.set_blocks(blocks)


def yes(move: UnsignedMessage, other: Counterparty) -> None:
    """Accept the policy on the table, whatever it does for the counterparty itself."""
    table = other.negotiation.referee.on_the_table()
    assert table
    move.message.decision.CopyFrom(pb.Decision(accept=True, gain=pb.Gain(), **table._asdict()))


# Acts.


def edited(other: Counterparty, *edits: Edit) -> UnsignedMessage:
    move = other.nodes.draft()
    for edit in edits:
        edit(move, other)
    return move


def says(*edits: Edit) -> Act:
    """Send a message that is unusual, but breaks no rule by itself."""
    return lambda other: other.tell(edited(other, *edits))


def lies(*edits: Edit) -> Act:
    """Send a well signed message that breaks a rule."""

    def act(other: Counterparty) -> None:
        move = edited(other, *edits)
        other.cheat(other.frames(move) + _bait(other, move))

    return act


def _bait(other: Counterparty, lie: UnsignedMessage) -> list[bytes]:
    """A message for the next place. A program that has swallowed the lie answers it, and so fails at once."""
    if other.negotiation.state is State.CP_SIGNATURE:
        return []  # There is no next place.
    bait = other.nodes.place(pb.Message(withdrawal=pb.Withdrawal()), lie.sender)
    bait.message.sequence += 1
    bait.message.transcript = extend_transcript(bait.message.transcript, lie.message.SerializeToString())
    return other.frames(replace(bait, identity=lie.identity))


def tampers(path: str, value: Any) -> Act:
    """Alter the envelope after it was signed."""

    def act(other: Counterparty) -> None:
        move = other.nodes.draft()
        envelope = other.nodes.sign(move)
        assign(envelope, path, value)
        other.cheat(message_frames(envelope, move.blocks))

    return act


def envelope_of(
    other: Counterparty, move: UnsignedMessage, payload: bytes, payload_type: str = MESSAGE_TYPE
) -> Envelope:
    """Sign any bytes in the place of the move."""
    envelope = other.nodes.sign(move)
    envelope.payload_type, envelope.payload = payload_type, payload
    envelope.signature = move.identity.sign(signed_bytes(payload_type, payload))
    return envelope


def in_round(number: int, act: Act) -> Act:
    return lambda other: act(other) if len(other.negotiation.rulings) + 1 == number else other.step()


def falls_silent(other: Counterparty) -> None:
    other.cheat(())


def aborts(other: Counterparty, code: int = pb.ERROR_CODE_CANCELLED, rule: int = 0) -> None:
    move = other.nodes.place(pb.Message(abort=pb.Abort(rule=rule)))
    assign(move.message, "abort.code", code)
    other.cheat(other.frames(move))
