"""A counterparty's view of a negotiation, from a kept transcript."""

from collections.abc import Sequence
from pathlib import Path

from qpq_protocol.audit.log import check_log
from qpq_protocol.audit.verify import kept_transcript
from qpq_protocol.bargaining.distributed.consensus import Offer
from qpq_protocol.bargaining.distributed.stopping import Report
from qpq_protocol.compute.workers import Workers
from qpq_protocol.leak_analysis.view import ObservedDeal, PublicMarket, View, joined
from qpq_protocol.market.model import Role
from qpq_protocol.protocol.choices import MethodName
from qpq_protocol.protocol.methods.dcr.referee import DcrReferee
from qpq_protocol.protocol.methods.lists.blocks import decode_policy
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.states import MethodState
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb


def method_of(path: Path) -> MethodName:
    return check_log(kept_transcript(path)[0], None).negotiation.joint.method.name


def read_view(path: Path, role: Role, workers: Workers) -> tuple[View, pb.Statement]:
    """Read the counterparty's view of `role` under DCR, and the statement. Any node's transcript will do."""
    log, blocks = kept_transcript(path)
    views: list[View] = []

    def observe(negotiation: Negotiation, entry: Entry, encoded: Sequence[bytes]) -> None:
        if not isinstance(negotiation.state, MethodState) or not negotiation.statement.terms_digest:
            return
        referee = negotiation.referee
        assert isinstance(referee, DcrReferee)
        market = referee.decoded
        if not views:
            views.append(View(role, market.terms, PublicMarket.of(market.catalogue, market.blocks)))
        if entry.body == "proposal" and entry.sender is role:
            said = entry.message.proposal
            policy = workers.hold(encoded).map(decode_policy, market.blocks)
            views[0].record(
                referee.rounds.consensus,
                Offer(policy, said.rebate, Report(said.slack, said.reach, said.leverage)),
            )

    negotiation = check_log(log, None, transcript=(blocks, workers), observer=observe).negotiation
    view, referee, statement = views[0], negotiation.referee, negotiation.statement
    assert isinstance(referee, DcrReferee)
    if statement.agreed:
        market = referee.decoded
        gain, policy = getattr(statement, role).gain, joined(list(market.blocks), market.policy)
        view.deal = ObservedDeal(
            referee.policy_round, policy, market.discount, gain.absolute or None, gain.relative or None
        )
    return view, statement
