"""The program is the third party, and the suite plays both parties."""

from dataclasses import replace

from qpq_protocol.conformance.case import Case, Quiet, Refused, Signed
from qpq_protocol.conformance.cases.acts import MEDIATOR, aborts, block_field, in_round, lies, with_nan
from qpq_protocol.conformance.cases.resumption import cuts_between_blocks, loses_the_message
from qpq_protocol.conformance.cases.rounds import one_unit_off
from qpq_protocol.conformance.counterparty import Counterparty
from qpq_protocol.conformance.duties import Duty
from qpq_protocol.conformance.failures import demand
from qpq_protocol.market.model import Role
from qpq_protocol.protocol.methods.ccr.method import CcrState
from qpq_protocol.protocol.methods.dcr.method import DcrState
from qpq_protocol.protocol.rules import Rule
from qpq_protocol.v1.blocks_pb2 import MarginsBlock

_CCR = replace(MEDIATOR, method="ccr")


def _cp_aborts(other: Counterparty) -> None:
    aborts(other)
    entry = other.transcript.authenticate(
        other.next_envelope(other.connection_of(Role.CDN), "the provider's abort")
    )
    demand(
        (entry.body, entry.sender) == ("abort", Role.CP), Duty.RELAY, "the provider's abort was not passed on"
    )


def _on_the_other_call(other: Counterparty) -> None:
    other.cheat(other.frames(other.nodes.draft()), other.connection_of(Role.CDN))


CASES = (
    Case("mediator/dcr", Duty.RELAY, MEDIATOR, ending=Signed(audited=True)),
    Case("mediator/ccr", Duty.TRUE_SOLUTION, _CCR, ending=Signed()),
    Case(
        "mediator/is-called-again",
        Duty.RESEND,
        MEDIATOR,
        {DcrState.MARKET: cuts_between_blocks, DcrState.RULING: in_round(2, loses_the_message)},
        Signed(),
    ),
    Case("mediator/passes-on-an-abort", Duty.RELAY, MEDIATOR, {DcrState.CP_PROPOSAL: _cp_aborts}, Quiet()),
    Case(
        "mediator/infeasible-proposal", Rule.FEASIBLE, MEDIATOR, {DcrState.CDN_PROPOSAL: lies(one_unit_off)}
    ),
    Case(
        "mediator/message-on-the-other-call",
        Rule.TURN,
        MEDIATOR,
        {DcrState.CP_PROPOSAL: _on_the_other_call},
        Refused(also=(Rule.TLS_SIGNER,)),
    ),
    Case(
        "mediator/nan-margin",
        Rule.MARGINS,
        _CCR,
        {CcrState.CDN_MARGINS: lies(block_field(0, MarginsBlock, "values", with_nan))},
    ),
)
