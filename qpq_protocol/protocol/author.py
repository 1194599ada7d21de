"""The interface of whatever writes a node's messages."""

from typing import Protocol

from qpq_protocol.market.model import Role
from qpq_protocol.protocol.draft import Draft, require_unchanged
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.rules import Rule
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb


class MessageAuthor(Protocol):
    """Writes one node's messages: a party's, or a third party's."""

    role: Role

    def prepare(self) -> None:
        """Do ahead of time what the first message will need. A node calls this once, while it waits."""

    def draft(self, negotiation: Negotiation) -> Draft:
        """The message that is due from this node."""

    def recall(self, negotiation: Negotiation, entry: Entry) -> None:
        """Catch up with a message that this node signed before a restart. It is never signed again."""


def recall_hello(said: pb.Hello, now: pb.Hello) -> None:
    Rule.SYNC_HISTORY.require(
        said.nonce == now.nonce, "the other side holds a negotiation that this folder does not"
    )
    require_unchanged(said.inputs_commitment == now.inputs_commitment, "other data")
    require_unchanged(
        (said.mediator, said.listening) == (now.mediator, now.listening), "another mediator or listener"
    )
