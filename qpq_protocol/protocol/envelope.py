"""The exact bytes that are signed and hashed."""

import hashlib
import struct
from collections.abc import Iterable
from typing import TypeVar

from google.protobuf.message import DecodeError, Message

from qpq_protocol.pki.chain import CertificateError, Chain
from qpq_protocol.protocol.rules import Rule, Violation

_M = TypeVar("_M", bound=Message)

MESSAGE_TYPE = "application/vnd.qpq-protocol.v1.message+protobuf"
STATEMENT_TYPE = "application/vnd.qpq-protocol.v1.statement+protobuf"


def signed_bytes(payload_type: str, payload: bytes) -> bytes:
    """The bytes to sign: DSSE's pre-authentication encoding. The type ties a signature to its purpose."""
    kind = payload_type.encode()
    return b"DSSEv1 %d %b %d %b" % (len(kind), kind, len(payload), payload)


def tagged(purpose: str, *parts: bytes) -> "hashlib._Hash":
    """SHA-256 of `qpq/v1/PURPOSE`, a zero byte, and the parts. More parts may be added."""
    return hashlib.sha256(b"".join((b"qpq/v1/", purpose.encode(), b"\0", *parts)))


EMPTY_TRANSCRIPT = tagged("transcript").digest()


def extend_transcript(transcript: bytes, payload: bytes) -> bytes:
    """The transcript's hash after one more message.

    Signatures are left out, since anyone can turn one ECDSA signature into another valid one.
    """
    return tagged("transcript", transcript, payload).digest()


def negotiation_id(nonces: Iterable[bytes]) -> bytes:
    return tagged("negotiation", *nonces).digest()


def inputs_commitment(salt: bytes, inputs_digest: bytes) -> bytes:
    return tagged("inputs", salt, inputs_digest).digest()


def policy_commitment(salt: bytes, exact_digest: bytes) -> bytes:
    return tagged("policy-commitment", salt, exact_digest).digest()


def gain_commitment(salt: bytes, gain: float, baseline_utility: float) -> bytes:
    return tagged("gain", salt, struct.pack("<dd", gain, baseline_utility)).digest()


def check_signature(rule: Rule, signer: Chain, signature: bytes, payload_type: str, payload: bytes) -> None:
    try:
        signer.verify(signature, signed_bytes(payload_type, payload))
    except CertificateError as error:
        rule.require(False, str(error))


def parse(kind: type[_M], encoded: bytes, rule: Rule) -> _M:
    try:
        return kind.FromString(encoded)
    except (DecodeError, UnicodeDecodeError):
        raise Violation(rule, f"the bytes are not a {kind.DESCRIPTOR.name}") from None


def known_fields(message: _M) -> _M:
    """A copy without the fields that a later version added."""
    copy = type(message)()
    copy.CopyFrom(message)
    copy.DiscardUnknownFields()
    return copy


def differing_fields(one: _M, other: _M) -> list[str]:
    """The names of the known fields in which two messages of one kind differ."""
    return [name for name in one.DESCRIPTOR.fields_by_name if getattr(one, name) != getattr(other, name)]
