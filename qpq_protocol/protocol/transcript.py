"""The ordered, hash-chained list of signed messages, and the checks that bind a message to its place."""

from collections.abc import Callable
from dataclasses import dataclass

from qpq_protocol.market.model import Role
from qpq_protocol.pki.chain import CertificateError, Chain
from qpq_protocol.pki.identity import Identity
from qpq_protocol.protocol.envelope import (
    EMPTY_TRANSCRIPT,
    MESSAGE_TYPE,
    check_signature,
    extend_transcript,
    parse,
    signed_bytes,
)
from qpq_protocol.protocol.opening import ROLES, WIRE_ROLES
from qpq_protocol.protocol.rules import Rule, Violation
from qpq_protocol.v1 import messages_pb2 as pb
from qpq_protocol.v1.service_pb2 import Envelope

Admit = Callable[[Role, Chain], None]
"""Raises `CertificateError` unless that certificate may speak in that role."""


@dataclass(frozen=True)
class Entry:
    """A message whose signature has been verified."""

    envelope: Envelope
    message: pb.Message
    sender: Role
    chain: Chain
    body: str
    """The name of the message's body, such as "proposal"."""


class Transcript:
    """The messages so far, and the certificate of each node that has spoken."""

    def __init__(self, admit: Admit) -> None:
        self._admit = admit
        self.entries: list[Entry] = []
        self.hashes = [EMPTY_TRANSCRIPT]
        """`hashes[n]` is the transcript hash after `n` messages."""
        self.chains: dict[Role, Chain] = {}
        self.negotiation_id = b""
        self._hellos = 0

    def __len__(self) -> int:
        return len(self.entries)

    def authenticate(self, envelope: Envelope) -> Entry:
        """Verify the signature, and only then parse the payload."""
        Rule.PAYLOAD_TYPE.require(
            envelope.payload_type == MESSAGE_TYPE, "the payload's type is not a message's"
        )
        if (sender := ROLES.get(envelope.signer)) is None:
            raise Violation(Rule.WELL_FORMED, "the envelope names no signer")
        if chain := self.chains.get(sender):
            repeated = tuple(envelope.certificates)
            Rule.WELL_FORMED.require(repeated in ((), chain.der), "the signer's certificates changed")
        else:
            chain = self._introduce(sender, envelope)
        check_signature(Rule.SIGNATURE, chain, envelope.signature, envelope.payload_type, envelope.payload)
        message = parse(pb.Message, envelope.payload, Rule.WELL_FORMED)
        Rule.WELL_FORMED.require(message.sender == envelope.signer, "the message's sender is not its signer")
        if (body := message.WhichOneof("body")) is None:
            raise Violation(Rule.WELL_FORMED, "the message has no body of a known kind")
        return Entry(envelope, message, sender, chain, body)

    def _introduce(self, sender: Role, envelope: Envelope) -> Chain:
        try:
            chain = Chain.from_der(envelope.certificates)
        except CertificateError as error:
            raise Violation(Rule.TRUSTED, str(error)) from None
        try:
            self._admit(sender, chain)
        except CertificateError as error:
            Rule.TRUSTED.require(False, str(error))
        Rule.DISTINCT.require(
            all(chain.key != other.key for other in self.chains.values()), "one key speaks in two roles"
        )
        return chain

    def check_place(self, entry: Entry) -> None:
        """Refuse a message that is not bound to the next place in this negotiation.

        An abort may have crossed other messages on its way, so it may name an earlier place.
        """
        message = entry.message
        place = min(message.sequence, len(self)) if entry.body == "abort" else len(self)
        Rule.SEQUENCE.require(
            message.sequence == place, f"message {message.sequence} came where {place} was due"
        )
        Rule.NEGOTIATION_ID.require(
            message.negotiation_id == (self.negotiation_id if place >= self._hellos else b""),
            "the message belongs to another negotiation",
        )
        Rule.TRANSCRIPT.require(
            message.transcript == self.hashes[place], "the message follows another transcript"
        )

    def append(self, entry: Entry) -> None:
        self.entries.append(entry)
        self.hashes.append(extend_transcript(self.hashes[-1], entry.envelope.payload))
        self.chains.setdefault(entry.sender, entry.chain)
        self._hellos += entry.body == "hello"

    def place(self, message: pb.Message, sender: Role) -> pb.Message:
        """Fill in what binds a new message to this negotiation and to the next place in it."""
        message.negotiation_id = self.negotiation_id
        message.sender = WIRE_ROLES[sender]
        message.sequence = len(self)
        message.transcript = self.hashes[-1]
        return message

    def signed_entry(self, message: pb.Message, sender: Role, identity: Identity) -> Entry:
        """Place and sign a new message. It is not appended."""
        envelope = self.sign(self.place(message, sender), sender, identity)
        return Entry(envelope, message, sender, identity.chain, str(message.WhichOneof("body")))

    def sign(self, message: pb.Message, sender: Role, identity: Identity) -> Envelope:
        payload = message.SerializeToString()
        return Envelope(
            payload_type=MESSAGE_TYPE,
            payload=payload,
            signature=identity.sign(signed_bytes(MESSAGE_TYPE, payload)),
            signer=WIRE_ROLES[sender],
            certificates=() if sender in self.chains else identity.chain.der,
        )
