"""A counterparty's view of a negotiation, from a kept transcript."""

from collections.abc import Sequence
from pathlib import Path

from qpq_protocol.audit.log import check_log
from qpq_protocol.audit.verify import kept_transcript
from qpq_protocol.bargaining.distributed.consensus import Offer
from qpq_protocol.bargaining.distributed.stopping import Report
from qpq_protocol.compute.workers import Workers
from qpq_protocol.errors import InputError
from qpq_protocol.leak_analysis.view import Deal, PublicMarket, View, joined
from qpq_protocol.market.model import Role
from qpq_protocol.protocol.blocks import decode_policy
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb


def read_view(path: Path, role: Role, workers: Workers) -> tuple[View, pb.Statement]:
    """Any node's transcript will do, since all hold the same messages."""
    log, blocks = kept_transcript(path)
    views: list[View] = []

    def observe(negotiation: Negotiation, entry: Entry, encoded: Sequence[bytes]) -> None:
        if not (bulk := negotiation.bulk):
            return
        if negotiation.joint.ccr:
            raise InputError(
                f"{path} is a negotiation by CCR, which has no proposals to read: the mediator saw every "
                "margin, and the counterparty saw only the result"
            )
        if not views:
            views.append(View(role, bulk.terms, PublicMarket.of(bulk.catalogue, bulk.blocks)))
        if entry.body == "proposal" and entry.sender is role:
            said = entry.message.proposal
            policy = workers.hold(encoded).map(decode_policy, bulk.blocks)
            views[0].record(
                bulk.consensus, Offer(policy, said.rebate, Report(said.slack, said.reach, said.leverage))
            )

    negotiation = check_log(log, None, transcript=(blocks, workers), observer=observe).negotiation
    view, bulk, statement = views[0], negotiation.bulk, negotiation.statement
    if bulk and statement.agreed:
        gain, policy = getattr(statement, role).gain, joined(list(bulk.blocks), bulk.policy)
        view.deal = Deal(
            negotiation.policy_round, policy, bulk.discount, gain.absolute or None, gain.relative or None
        )
    return view, statement
