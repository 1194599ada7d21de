"""The readable form of a signed message. The verifier computes it again from the bytes.

A stored view is compared exactly, so each format version shows a fixed list of fields and of enum values,
whatever the .proto files have gained since. To show more, add a version. Never edit an old one.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

from google.protobuf.descriptor import Descriptor, FieldDescriptor
from google.protobuf.message import DecodeError, Message

from qpq_protocol.v1.messages_pb2 import Statement

# For each version, the fields of each message and the values of each enum that it added.
_ADDED = {
    1: {
        "Message": (
            "negotiation_id sender sequence transcript blocks hello terms market proposal withdrawal "
            "ruling margins solution decision signature abort"
        ),
        "BlockDigest": "sha256 size",
        "Hello": "versions features nonce certificate_sha256 mediator listening limits inputs_commitment",
        "MarketSize": "users candidates items zones",
        "Terms": (
            "price discount_low discount_high cp_power caching tolerance max_rounds fixed_penalty "
            "valid_from valid_seconds issued_at method noisy"
        ),
        "Market": "items zones catalogue_pages shapes baseline_digest warm_start",
        "BlockShape": "users candidates",
        "Proposal": "round slack reach leverage rebate",
        "Ruling": (
            "round primal_residual dual_residual penalty duals_digest gap no_deal_bound verdict best_round"
        ),
        "Solution": "reason discount",
        "Decision": "accept policy_digest discount gain",
        "Gain": "relative absolute commitment",
        "Signature": "statement signature",
        "Statement": (
            "version negotiation_id cp cdn mediator mediator_certificate_sha256 terms terms_digest "
            "transcript agreed reason converged policy_digest discount rounds ruling"
        ),
        "Signatory": "certificate_sha256 inputs_commitment noisy gain",
        "Abort": "code rule culprit",
        "Role": "unspecified cp cdn mediator",
        "Method": "unspecified dcr ccr",
        "Verdict": "unspecified continue agree no_deal round_limit",
        "Reason": (
            "unspecified converged round_limit cp_cannot_gain cdn_cannot_gain no_common_gain cp_declined "
            "cdn_declined"
        ),
        "ErrorCode": (
            "unspecified malformed bad_signature untrusted out_of_order wrong_negotiation limit_exceeded "
            "bad_block unsupported terms_mismatch bad_market bad_proposal false_ruling false_statement "
            "own_input cancelled internal"
        ),
    },
    2: {
        "Message": "catalogue tariff plan assessment",
        "MarketSize": "tariff_size",
        "Catalogue": "items zones pages baseline_commitment",
        "Tariff": "divisions reaches areas groups size",
        "Plan": "reason discount discounted_gigabytes slack policy_commitment groups remainder",
        "Remainder": "baseline_gigabytes policy_gigabytes baseline_cost policy_cost moved_gigabytes",
        "Assessment": "cdn_gain gap verdict",
        "Method": "tariff",
    },
    3: {
        "Message": "in_doubt late_endings posting offer",
        "Terms": "savings_percent_low savings_percent_high",
        "Posting": "size",
        "Offer": "reason savings_percent policy_commitment saving cdn_gain",
        "Rounded": "digits exponent",
        "Decision": "savings_percent",
        "Statement": "savings_percent",
        "Method": "savings",
    },
}
LATEST_VERSION = max(_ADDED)

_COUNTED = ("blocks", "shapes", "late_endings")
"""Lists that are too long to read. A reader gets their length."""


@cache
def shown_names(kind: str, version: int) -> frozenset[str]:
    """The fields of a message, or the values of an enum, that a format version knows."""
    added = (names.get(kind, "") for since, names in _ADDED.items() if since <= version)
    return frozenset(" ".join(added).split())


def view(message: Message, version: int = LATEST_VERSION) -> dict[str, Any]:
    """A message as a dict of every field, zeros too. Protobuf's own JSON will not do: it differs between runtimes."""
    shown: dict[str, Any] = {}
    for field in _shown_fields(message.DESCRIPTOR, version):
        if field.optional and not message.HasField(field.name):
            continue
        shown[field.name] = field.plain(getattr(message, field.name))
    return shown


class _Field(NamedTuple):
    """One field of a view, and the function that makes its value plain."""

    name: str
    optional: bool
    plain: Callable[[Any], Any]


@cache
def _shown_fields(kind: Descriptor, version: int) -> list[_Field]:
    known = shown_names(kind.name, version)
    return [
        _Field(
            field.name, field.has_presence, len if field.name in _COUNTED else partial(_plain, field, version)
        )
        for field in kind.fields
        if field.name in known
    ]


def _enum_name(field: FieldDescriptor, number: int, version: int) -> str | int:
    """`cp_declined` for REASON_CP_DECLINED, or the number if the format version does not know it."""
    enum = field.enum_type
    assert enum
    values = enum.values_by_number
    prefix = values[0].name.removesuffix("UNSPECIFIED")
    name = values[number].name.removeprefix(prefix).lower() if number in values else ""
    return name if name in shown_names(enum.name, version) else number


def _plain(field: FieldDescriptor, version: int, value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, bytes):
        return _statement(value, version) if field.name == "statement" else value.hex()
    if isinstance(value, int | str):
        return _enum_name(field, int(value), version) if field.enum_type else value
    if isinstance(value, Message):
        return view(value, version)
    return [_plain(field, version, element) for element in value]


def _statement(encoded: bytes, version: int) -> Any:
    try:
        return view(Statement.FromString(encoded), version)
    except DecodeError:
        return encoded.hex()
