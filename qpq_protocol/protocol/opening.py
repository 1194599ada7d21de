"""Hellos: what each must hold, and what they add up to."""

from collections.abc import Mapping

from qpq_protocol.limits import Limits
from qpq_protocol.market.model import Role
from qpq_protocol.market.terms import mismatch
from qpq_protocol.pki.chain import Chain
from qpq_protocol.protocol.rules import NAMES, Rule, Violation
from qpq_protocol.v1 import messages_pb2 as pb

VERSIONS = (1,)
LATE_ENDINGS = "late-endings"
MOST_IN_DOUBT = 32
FEATURES = (
    "anchored-duals",
    "caching",
    "ccr",
    "discount-range",
    "fixed-penalty",
    LATE_ENDINGS,
    "savings",
    "tariff",
    "unequal-power",
    "warm-start",
)

WIRE_ROLES = {Role.CP: pb.ROLE_CP, Role.CDN: pb.ROLE_CDN, Role.MEDIATOR: pb.ROLE_MEDIATOR}
ROLES = {number: role for role, number in WIRE_ROLES.items()}


def hello(
    chain: Chain,
    nonce: bytes,
    limits: Limits,
    *,
    mediator: Role | None,
    listening: bool,
    commitment: bytes = b"",
) -> pb.Hello:
    return pb.Hello(
        versions=VERSIONS,
        features=FEATURES,
        nonce=nonce,
        certificate_sha256=chain.sha256,
        mediator=WIRE_ROLES[mediator] if mediator else pb.ROLE_UNSPECIFIED,
        listening=listening,
        limits=pb.MarketSize(
            users=int(limits.max_users),
            candidates=int(limits.max_candidates),
            items=int(limits.max_items),
            zones=int(limits.max_zones),
            tariff_size=int(limits.max_tariff_size) if "tariff" in FEATURES else 0,
        ),
        inputs_commitment=commitment,
    )


def check_hello(greeting: pb.Hello, sender: Role, chain: Chain) -> None:
    Rule.HELLO.require(len(greeting.nonce) == 32, "the hello's nonce is not 32 bytes")
    Rule.HELLO.require(greeting.certificate_sha256 == chain.sha256, "the hello names another certificate")
    Rule.HELLO.require(
        len(greeting.inputs_commitment) == (0 if sender is Role.MEDIATOR else 32),
        "the hello's commitment has the wrong length",
    )
    if greeting.mediator and greeting.mediator not in ROLES:
        raise Violation(Rule.HELLO, "the hello names an unknown mediator")


def common_version(hellos: Mapping[Role, pb.Hello]) -> int:
    shared = set(VERSIONS).intersection(*(greeting.versions for greeting in hellos.values()))
    spoken = "; ".join(f"{NAMES[role]} speaks {list(h.versions[:8])}" for role, h in hellos.items())
    Rule.VERSION.require(shared, f"there is no common protocol version: {spoken}")
    return max(shared or VERSIONS)


def mediator_host(cp: pb.Hello, cdn: pb.Hello) -> Role:
    """The node that is the mediator, by the parties' hellos. One that names none accepts either party, but no third."""
    wishes = ROLES.get(cp.mediator), ROLES.get(cdn.mediator)
    shown = ["third-party" if wish is Role.MEDIATOR else wish for wish in wishes]
    Rule.MEDIATOR.require(
        wishes[0] is wishes[1] or (None in wishes and Role.MEDIATOR not in wishes),
        str(mismatch(("mediator", *shown))),  # type: ignore[arg-type]
    )
    return wishes[0] or wishes[1] or (Role.CP if cp.listening else Role.CDN)


def check_features(needed: set[str], hellos: Mapping[Role, pb.Hello]) -> None:
    for role, greeting in hellos.items():
        missing = ", ".join(sorted(needed.difference(greeting.features)))
        Rule.FEATURES.require(not missing, f"{NAMES[role]} does not support {missing}")
