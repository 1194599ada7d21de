"""The edits and cases that the tariff and the savings method share."""

from qpq_protocol.conformance.case import Case, Refused, Script
from qpq_protocol.conformance.cases.acts import Edit, assign, falls_silent, field, says
from qpq_protocol.conformance.counterparty import Counterparty
from qpq_protocol.conformance.duties import Duty
from qpq_protocol.conformance.honest_nodes import UnsignedMessage
from qpq_protocol.conformance.setup import Setup
from qpq_protocol.limits import MAX_TARIFF_SIZE
from qpq_protocol.market.model import Role
from qpq_protocol.protocol.methods.registry import METHODS
from qpq_protocol.protocol.rules import Rule
from qpq_protocol.protocol.stance import Stance
from qpq_protocol.protocol.states import State
from qpq_protocol.v1 import messages_pb2 as pb


def in_two_pieces(move: UnsignedMessage, _: Counterparty) -> None:
    move.set_blocks([move.blocks[0][:5], move.blocks[0][5:]])


def past_the_stated_limit(body: str) -> Edit:
    """State a size past the program's limit and send no block, so that it must refuse on the message alone."""

    def edit(move: UnsignedMessage, other: Counterparty) -> None:
        limit = other.negotiation.hellos[Role.CP].limits.tariff_size
        assign(move.message, f"{body}.size", min(limit, MAX_TARIFF_SIZE) + 1)
        move.blocks = []

    return edit


def without_the_feature(cp: Setup, cdn: Setup) -> tuple[Case, Case]:
    """A case for each role, in which the partner's hello lists every feature but the method's."""
    method, ending = cp.method, Refused(also=(Rule.FEATURES,))
    lacks = says(field("hello.features", lambda listed: [name for name in listed if name != method]))
    to_cp: Script = {State.CDN_HELLO: lacks, State.CDN_TERMS: _states_dcr, State.CP_TERMS: falls_silent}
    to_cdn: Script = {State.CP_HELLO: lacks, State.CDN_TERMS: falls_silent}
    return (
        Case(f"{method}/cdn-lacks-the-feature", Duty.NO_FALLING_BACK, cp, to_cp, ending),
        Case(f"{method}/cp-lacks-the-feature", Duty.NO_FALLING_BACK, cdn, to_cdn, ending),
    )


def _states_dcr(other: Counterparty) -> None:
    """State terms for DCR, as a node that has never heard of the method would."""
    terms = Stance(other.setup.under("dcr").terms, 1, METHODS["dcr"]).to_wire()
    other.tell(other.nodes.place(pb.Message(terms=terms)))
