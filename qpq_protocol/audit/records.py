"""The audit log's lines: one JSON object each, ending in a hash that covers all lines so far."""

import base64
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, BinaryIO, TypeVar

from qpq_protocol.errors import VerificationError
from qpq_protocol.limits import MAX_FRAME_BYTES
from qpq_protocol.market.model import Role
from qpq_protocol.protocol.envelope import signed_bytes, tagged
from qpq_protocol.protocol.opening import ROLES, WIRE_ROLES
from qpq_protocol.v1.service_pb2 import Envelope

_T = TypeVar("_T")

FORMAT = "qpq-audit-log"
SEAL_TYPE = "application/vnd.qpq-protocol.v1.seal"
NO_HASH = bytes(32)

_LONGEST_LINE = 8 * MAX_FRAME_BYTES
_ENDING = re.compile(rb',"hash":"([0-9a-f]{64})"}\r?\n')


class Malformed(Exception):
    """Stored JSON does not have the expected shape. The caller knows the place."""


@dataclass(frozen=True)
class Record:
    """One line of the log, whose hash has been checked."""

    number: int
    """Its line, from 1."""
    fields: dict[str, Any]
    previous: bytes
    hash: bytes
    end: int
    """The offset in the file just after it."""

    @property
    def kind(self) -> object:
        return self.fields.get("kind")


def encode_record(number: int, fields: dict[str, Any], previous: bytes) -> tuple[bytes, bytes]:
    """One record as a line of the log, and that line's hash."""
    head = json.dumps({"record": number, **fields}, separators=(",", ":"), allow_nan=False).encode()[:-1]
    digest = tagged("log", previous, head).digest()
    return b'%b,"hash":"%b"}\n' % (head, digest.hex().encode()), digest


def read_records(stream: BinaryIO, place: str, *, allow_torn_end: bool = False) -> Iterator[Record]:
    previous, number, end = NO_HASH, 0, 0
    while line := stream.readline(_LONGEST_LINE):
        number, end = number + 1, end + len(line)
        where = f"{place}, record {number}"
        if len(line) == _LONGEST_LINE:
            raise VerificationError(f"{where}: the line is longer than {_LONGEST_LINE:,} bytes")
        if not line.endswith(b"\n"):
            if allow_torn_end:
                return
            raise VerificationError(f"{where}: the log was cut short in the middle of this record")
        if not (ending := _ENDING.search(line, max(len(line) - 80, 0))):
            raise VerificationError(
                f"{where}: it does not end in a hash, so it was rewritten or is no record"
            )
        digest = tagged("log", previous, line[: ending.start()]).digest()
        if digest.hex().encode() != ending[1]:
            raise VerificationError(
                f"{where}: the hash chain breaks: it was changed, or a record before it is missing"
            )
        try:
            fields = parse_object(line)
        except Malformed as error:
            raise VerificationError(f"{where}: {error}") from None
        if fields.get("record") != number:
            raise VerificationError(f"{where}: it bears another record's number")
        yield Record(number, fields, previous, digest, end)
        previous = digest


def seal_bytes(previous: bytes, ending: str, files: dict[str, str]) -> bytes:
    """What the log's owner signs in the last record."""
    return signed_bytes(
        SEAL_TYPE, previous + json.dumps([ending, files], separators=(",", ":"), sort_keys=True).encode()
    )


def envelope_to_json(envelope: Envelope) -> dict[str, Any]:
    return {
        "payloadType": envelope.payload_type,
        "payload": to_base64(envelope.payload),
        "signature": to_base64(envelope.signature),
        "signer": ROLES[envelope.signer],
        "certificates": [to_base64(der) for der in envelope.certificates],
    }


def envelope_from_json(record: dict[str, Any]) -> Envelope:
    fields = take(record, "envelope", dict)
    if not (payload_type := take(fields, "payloadType", str)).isascii():
        raise Malformed("the payload's type is not ASCII")
    return Envelope(
        payload_type=payload_type,
        payload=from_base64(fields.get("payload")),
        signature=from_base64(fields.get("signature")),
        signer=WIRE_ROLES[take_role(fields, "signer")],
        certificates=[from_base64(text) for text in take(fields, "certificates", list)],
    )


def parse_object(text: bytes) -> dict[str, Any]:
    try:
        value = json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError):
        raise Malformed("it is not valid JSON") from None
    if not isinstance(value, dict):
        raise Malformed("it is not a JSON object")
    return value


def check_format(fields: dict[str, Any], name: str, latest: int) -> int:
    """Check a document's format, and return its version, which must be from 1 to `latest`."""
    if fields.get("format") != name:
        raise Malformed(f"it is not in the format {name}")
    if (found := take(fields, "version", int)) not in range(1, latest + 1):
        known = "version 1" if latest == 1 else f"versions 1 to {latest}"
        raise Malformed(f"it is in version {found} of {name}, and this release reads {known}")
    return found


def take(fields: object, name: str, kind: type[_T]) -> _T:
    value = fields.get(name) if isinstance(fields, dict) else None
    if not isinstance(value, kind):
        raise Malformed(f"its field {name!r} is missing or has the wrong type")
    return value


def take_role(fields: object, name: str) -> Role:
    if (text := take(fields, name, str)) not in tuple(Role):
        raise Malformed(f"its field {name!r} is not a role")
    return Role(text)


def to_base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def from_base64(text: object) -> bytes:
    """Decode base64 in either alphabet, as DSSE requires. URL-safe encoders often omit padding, so it is optional."""
    if isinstance(text, str):
        with suppress(ValueError):
            data = base64.urlsafe_b64decode(text + "==")  # It reads both, and skips stray characters.
            for padded in (to_base64(data), base64.urlsafe_b64encode(data).decode()):
                if text in (padded, padded.rstrip("=")):
                    return data
    raise Malformed("a field that should be base64 is not")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A JSON object as a dict. A repeated key is refused, since a person and a program could read different values."""
    fields = dict(pairs)
    if len(fields) != len(pairs):
        raise Malformed("a field is given twice")
    return fields
