"""Markets that are too large, or that would lead a solver out of its arrays."""

from dataclasses import replace

from qpq_protocol.conformance.case import Case, Refused
from qpq_protocol.conformance.cases.acts import (
    CDN,
    CP,
    block_field,
    falls_silent,
    field,
    flipped,
    lies,
    says,
    with_nan,
)
from qpq_protocol.conformance.counterparty import Counterparty
from qpq_protocol.conformance.failures import Skipped
from qpq_protocol.conformance.honest_nodes import UnsignedMessage
from qpq_protocol.limits import MAX_BLOCK_CANDIDATES, MAX_BLOCKS
from qpq_protocol.market.model import Role
from qpq_protocol.protocol.methods.dcr.method import DcrState
from qpq_protocol.protocol.rules import Rule
from qpq_protocol.protocol.states import State
from qpq_protocol.v1.blocks_pb2 import CataloguePage, StartBlock, UserBlock

_PAGE, _USERS = 0, 1
_WRONG_BASELINE = Refused(also=(Rule.BASELINE,))


def _too_many_items(move: UnsignedMessage, other: Counterparty) -> None:
    if (limit := other.negotiation.hellos[Role.CDN].limits.items) >= (1 << 32) - 1:
        raise Skipped("no market can pass the program's limit on items")
    move.message.market.items = limit + 1


def _too_large_a_block(move: UnsignedMessage, _: Counterparty) -> None:
    move.message.market.shapes[0].candidates = MAX_BLOCK_CANDIDATES + 1


def _too_many_blocks(move: UnsignedMessage, _: Counterparty) -> None:
    """List more blocks than a market may have and send none, since the message alone must be refused."""
    for _block in range(MAX_BLOCKS):
        move.message.market.shapes.add(users=1, candidates=1)
        move.message.blocks.add(sha256=bytes(32), size=16)


CASES = (
    Case(
        "market/past-the-stated-limit",
        Rule.MARKET_SIZE,
        CDN,
        {DcrState.MARKET: lies(_too_many_items)},
    ),
    Case("market/oversize-block", Rule.MARKET_SIZE, CDN, {DcrState.MARKET: lies(_too_large_a_block)}),
    Case("market/too-many-blocks", Rule.MARKET_SIZE, CDN, {DcrState.MARKET: lies(_too_many_blocks)}),
    Case(
        "market/own-is-too-large",
        Rule.MARKET_SIZE,
        CP,
        {State.CDN_HELLO: says(field("hello.limits.users", 1)), DcrState.MARKET: falls_silent},
    ),
    Case(
        "market/nan-size",
        Rule.CATALOGUE,
        CDN,
        {DcrState.MARKET: lies(block_field(_PAGE, CataloguePage, "sizes", with_nan))},
    ),
    Case(
        "market/unsorted-zones",
        Rule.CATALOGUE,
        CDN,
        {DcrState.MARKET: lies(block_field(_PAGE, CataloguePage, "zones", lambda zones: zones[::-1]))},
    ),
    Case(
        "market/nan-rate",
        Rule.USERS,
        CDN,
        {DcrState.MARKET: lies(block_field(_USERS, UserBlock, "rates", with_nan))},
    ),
    Case(
        "market/item-outside-the-catalogue",
        Rule.USERS,
        CDN,
        {DcrState.MARKET: lies(block_field(_USERS, UserBlock, "items", lambda steps: steps[:-1] + b"\x7f"))},
        _WRONG_BASELINE,
    ),
    Case(
        "market/empty-baseline",
        Rule.USERS,
        CDN,
        {DcrState.MARKET: lies(block_field(_USERS, UserBlock, "baseline", lambda bits: bytes(len(bits))))},
        _WRONG_BASELINE,
    ),
    Case(
        "market/baseline-digest",
        Rule.BASELINE,
        CDN,
        {DcrState.MARKET: lies(field("market.baseline_digest", flipped))},
    ),
    Case(
        "market/nan-in-the-warm-start",
        Rule.START,
        replace(CDN, warm=True),
        {DcrState.MARKET: lies(block_field(-1, StartBlock, "penalties", with_nan))},
    ),
)
