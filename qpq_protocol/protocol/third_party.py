"""What a mediator that is neither party says when its turn comes."""

from qpq_protocol.bargaining.central.search import solve_central
from qpq_protocol.bargaining.distributed.projection import quantised
from qpq_protocol.limits import Limits
from qpq_protocol.market.model import Role
from qpq_protocol.pki.chain import Chain
from qpq_protocol.protocol import opening
from qpq_protocol.protocol.author import Draft, Secrets, recall_hello
from qpq_protocol.protocol.blocks import encode_policy
from qpq_protocol.protocol.bulk import MarketState
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.states import State
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb


class ThirdParty:
    role = Role.MEDIATOR

    def __init__(self, chain: Chain, secrets: Secrets, limits: Limits) -> None:
        self._hello = opening.hello(chain, secrets("nonce"), limits, mediator=Role.MEDIATOR, listening=True)

    def draft(self, negotiation: Negotiation) -> Draft:
        if negotiation.state is State.MEDIATOR_HELLO:
            return Draft(pb.Message(hello=self._hello))
        if negotiation.state is State.RULING:
            return Draft(pb.Message(ruling=negotiation.due_ruling()))
        assert negotiation.bulk
        return _solve(negotiation.bulk)

    def recall(self, negotiation: Negotiation, entry: Entry) -> None:
        if entry.body == "hello":
            recall_hello(entry.message.hello, self._hello)


def _solve(bulk: MarketState) -> Draft:
    cp, cdn = bulk.margins[Role.CP], bulk.margins[Role.CDN]
    found = solve_central(bulk.blocks, cp, cdn, bulk.catalogue.sizes, bulk.terms)
    reason = pb.Reason.Value(f"REASON_{found.reason.upper()}")
    if not found.agreed:
        return Draft(pb.Message(solution=pb.Solution(reason=reason)))
    policy = bulk.blocks.map(quantised, cp, found.policy)
    solution = pb.Solution(reason=reason, discount=found.discount or 0.0)
    return Draft(pb.Message(solution=solution), policy.map(encode_policy))
