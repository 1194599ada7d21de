"""False proposals, rulings and solutions."""

import math

from qpq_protocol.conformance.case import Case
from qpq_protocol.conformance.cases.acts import (
    CCR_CDN,
    CCR_CP,
    CDN,
    CONNECTING_CDN,
    CP,
    LISTENING_CP,
    MEDIATED_CP,
    Edit,
    block,
    block_field,
    field,
    flipped,
    in_round,
    instead,
    lies,
    on,
)
from qpq_protocol.conformance.counterparty import Counterparty
from qpq_protocol.conformance.honest_nodes import UnsignedMessage
from qpq_protocol.conformance.setup import Setup
from qpq_protocol.market.model import Role
from qpq_protocol.protocol.methods.ccr.method import CcrState
from qpq_protocol.protocol.methods.dcr.method import DcrState
from qpq_protocol.protocol.rules import Rule
from qpq_protocol.v1 import messages_pb2 as pb
from qpq_protocol.v1.blocks_pb2 import PolicyBlock

one_unit_off = block_field(0, PolicyBlock, "units", lambda units: flipped(units[:1]) + units[1:])


def _past_the_end(content: bytes) -> bytes:
    """Add a position beyond the block's end, which leaves every user's units adding up."""
    policy = PolicyBlock.FromString(content)
    return PolicyBlock(
        positions=policy.positions + b"\x7f", units=policy.units + bytes(3)
    ).SerializeToString()


def _just_past_the_room(move: UnsignedMessage, other: Counterparty) -> None:
    """Propose a rebate that is within the CDN's wider bound, but too large for the provider's own policy."""
    move.message.proposal.rebate = other.nodes.dcr.consensus.rebate_limit


def _proposal(name: str, rule: Rule, setup: Setup, edit: Edit, number: int = 1) -> Case:
    state = DcrState.CDN_PROPOSAL if setup.role is Role.CP else DcrState.CP_PROPOSAL
    return Case(f"proposal/{name}", rule, setup, {state: in_round(number, lies(edit))})


def _ruling(name: str, setup: Setup, path: str, value: object) -> Case:
    return Case(f"ruling/{name}", Rule.RULING, setup, {DcrState.RULING: lies(field(f"ruling.{path}", value))})


CASES = (
    _proposal("wrong-round", Rule.ROUND, CDN, field("proposal.round", 2)),
    _proposal("late-withdrawal", Rule.ROUND, CDN, instead(withdrawal=pb.Withdrawal()), 2),
    _proposal("bad-index", Rule.POSITIONS, CDN, block(-1, _past_the_end)),
    _proposal("infeasible", Rule.FEASIBLE, LISTENING_CP, one_unit_off),
    _proposal("nan-slack", Rule.REPORT, CDN, field("proposal.slack", math.nan)),
    _proposal("negative-slack", Rule.REPORT, LISTENING_CP, field("proposal.slack", -1.0)),
    _proposal("infinite-reach", Rule.REPORT, CDN, field("proposal.reach", -math.inf)),
    _proposal("zero-leverage", Rule.REPORT, LISTENING_CP, field("proposal.leverage", 0.0)),
    _proposal("rebate-on-a-fixed-discount", Rule.REBATE, CDN, field("proposal.rebate", 0.01)),
    _proposal("rebate-outside-the-range", Rule.REBATE, on(CDN, discount=(0.1, 0.4)), _just_past_the_room),
    _proposal("wrong-round-to-the-cp", Rule.ROUND, LISTENING_CP, field("proposal.round", 2)),
    _proposal("bad-index-to-the-cp", Rule.POSITIONS, LISTENING_CP, block(-1, _past_the_end)),
    _proposal("does-not-parse", Rule.POSITIONS, CDN, block(0, lambda _: b"\xff" * 40)),
    _proposal("infeasible-to-the-cdn", Rule.FEASIBLE, CDN, one_unit_off),
    _proposal("rebate-to-the-cp", Rule.REBATE, LISTENING_CP, field("proposal.rebate", 0.01)),
    _ruling("early-agreement", CP, "verdict", pb.VERDICT_AGREE),
    _ruling("false-duals", MEDIATED_CP, "duals_digest", flipped),
    _ruling("penalty-off-by-one-bit", CONNECTING_CDN, "penalty", lambda penalty: math.nextafter(penalty, 0)),
    _ruling("nan-gap", CP, "gap", math.nan),
    Case(
        "solution/another-discount",
        Rule.SOLUTION,
        CCR_CP,
        {CcrState.SOLUTION: lies(field("solution.discount", 0.2))},
    ),
    Case(
        "solution/another-discount-to-the-cdn",
        Rule.SOLUTION,
        CCR_CDN,
        {CcrState.SOLUTION: lies(field("solution.discount", 0.2))},
    ),
    Case("solution/infeasible", Rule.FEASIBLE, CCR_CDN, {CcrState.SOLUTION: lies(one_unit_off)}),
)
