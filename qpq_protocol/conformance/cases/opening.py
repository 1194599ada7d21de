"""Hellos and terms that are malformed, or that do not meet."""

import math
from dataclasses import replace

from qpq_protocol.conformance.case import Case, Refused
from qpq_protocol.conformance.cases.acts import (
    CDN,
    CP,
    MEDIATED_CDN,
    MEDIATED_CP,
    field,
    flipped,
    lies,
    on,
    says,
)
from qpq_protocol.conformance.counterparty import Counterparty
from qpq_protocol.conformance.duties import Duty
from qpq_protocol.conformance.honest_nodes import UnsignedMessage
from qpq_protocol.market.model import Role
from qpq_protocol.protocol.rules import Rule
from qpq_protocol.protocol.states import State
from qpq_protocol.v1 import messages_pb2 as pb

_MONTH = 30 * 86_400


def _with_the_other_partys_key(move: UnsignedMessage, other: Counterparty) -> None:
    move.identity = other.nodes.identities[other.setup.others[0]]
    move.message.hello.certificate_sha256 = move.identity.chain.sha256


CASES = (
    Case("hello/short-nonce", Rule.HELLO, CDN, {State.CP_HELLO: lies(field("hello.nonce", b"short"))}),
    Case(
        "hello/another-certificate",
        Rule.HELLO,
        CDN,
        {State.CP_HELLO: lies(field("hello.certificate_sha256", flipped))},
    ),
    Case(
        "hello/one-key-in-two-roles",
        Rule.DISTINCT,
        MEDIATED_CDN,
        {State.MEDIATOR_HELLO: lies(_with_the_other_partys_key)},
        Refused(also=(Rule.TRUSTED,)),
    ),
    Case("hello/unknown-version", Rule.VERSION, CDN, {State.CP_HELLO: says(field("hello.versions", [99]))}),
    Case(
        "hello/another-mediator",
        Rule.MEDIATOR,
        replace(CDN, mediator=Role.CDN),
        {State.CP_HELLO: says(field("hello.mediator", pb.ROLE_CP))},
    ),
    Case(
        "hello/unwanted-third-party",
        Rule.MEDIATOR,
        CP,
        {State.CDN_HELLO: says(field("hello.mediator", pb.ROLE_MEDIATOR))},
    ),
    Case("terms/no-method", Rule.TERMS_VALID, CP, {State.CDN_TERMS: lies(field("terms.method", 0))}),
    Case("terms/nan-price", Rule.TERMS_VALID, CP, {State.CDN_TERMS: lies(field("terms.price", math.nan))}),
    Case("terms/another-price", Rule.TERMS_MEET, CP, {State.CDN_TERMS: says(field("terms.price", 0.12))}),
    Case(
        "terms/no-common-discount",
        Rule.TERMS_MEET,
        CDN,
        {State.CP_TERMS: says(field("terms.discount_low", 0.4), field("terms.discount_high", 0.5))},
    ),
    Case(
        "terms/backdated-window",
        Rule.TERMS_MEET,
        CP,
        {State.CDN_TERMS: says(field("terms.valid_from", _MONTH))},
    ),
    Case(
        "terms/imposed-ccr",
        Duty.MARGINS_STAY,
        MEDIATED_CP,
        {State.CDN_TERMS: says(field("terms.method", pb.METHOD_CCR))},
        Refused(also=(Rule.TERMS_MEET,)),
    ),
    Case(
        "terms/unannounced-feature",
        Rule.FEATURES,
        on(CP, discount=(0.1, 0.4)),
        {State.CDN_HELLO: says(field("hello.features", []))},
    ),
    Case(
        "terms/clock-ahead",
        Rule.CLOCK,
        CP,
        {State.CDN_TERMS: lies(field("terms.issued_at", lambda now: now + _MONTH))},
    ),
    Case(
        "hello/short-nonce-to-the-cp", Rule.HELLO, CP, {State.CDN_HELLO: lies(field("hello.nonce", b"short"))}
    ),
    Case(
        "hello/one-key-in-two-roles-to-the-cp",
        Rule.DISTINCT,
        MEDIATED_CP,
        {State.MEDIATOR_HELLO: lies(_with_the_other_partys_key)},
        Refused(also=(Rule.TRUSTED,)),
    ),
    Case(
        "hello/unknown-version-to-the-cp",
        Rule.VERSION,
        CP,
        {State.CDN_HELLO: says(field("hello.versions", [99]))},
    ),
    Case(
        "terms/no-method-to-the-cdn", Rule.TERMS_VALID, CDN, {State.CP_TERMS: lies(field("terms.method", 0))}
    ),
    Case(
        "terms/nan-price-to-the-cdn",
        Rule.TERMS_VALID,
        CDN,
        {State.CP_TERMS: lies(field("terms.price", math.nan))},
    ),
    Case(
        "terms/imposed-ccr-on-the-cdn",
        Duty.MARGINS_STAY,
        MEDIATED_CDN,
        {State.CP_TERMS: says(field("terms.method", pb.METHOD_CCR))},
        Refused(also=(Rule.TERMS_MEET,)),
    ),
    Case(
        "terms/unannounced-feature-to-the-cdn",
        Rule.FEATURES,
        on(CDN, discount=(0.1, 0.4)),
        {State.CP_HELLO: says(field("hello.features", []))},
    ),
    Case(
        "terms/clock-ahead-of-the-cdn",
        Rule.CLOCK,
        CDN,
        {State.CP_TERMS: lies(field("terms.issued_at", lambda now: now + _MONTH))},
    ),
)
