"""What a mediator that is neither party says when its turn comes."""

from qpq_protocol.limits import Limits
from qpq_protocol.market.model import Role
from qpq_protocol.pki.chain import Chain
from qpq_protocol.protocol import opening
from qpq_protocol.protocol.author import recall_hello
from qpq_protocol.protocol.draft import Draft, Secrets
from qpq_protocol.protocol.methods.authors import draft_as_third_party
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.states import State
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb


class ThirdParty:
    """Says hello, and then whatever the method asks of the mediator."""

    role = Role.MEDIATOR

    def __init__(self, chain: Chain, secrets: Secrets, limits: Limits) -> None:
        self._hello = opening.hello(chain, secrets("nonce"), limits, mediator=Role.MEDIATOR, listening=True)

    def prepare(self) -> None:
        """Do nothing, since its hello needs no work ahead."""

    def draft(self, negotiation: Negotiation) -> Draft:
        if negotiation.state is State.MEDIATOR_HELLO:
            return Draft(pb.Message(hello=self._hello))
        return draft_as_third_party(negotiation.referee)

    def recall(self, negotiation: Negotiation, entry: Entry) -> None:
        if entry.body == "hello":
            recall_hello(entry.message.hello, self._hello)
