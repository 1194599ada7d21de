"""A party without its tables, which can still bring a negotiation to its end."""

from dataclasses import dataclass
from pathlib import Path

from qpq_protocol.audit.views import LATEST_VERSION
from qpq_protocol.compute.workers import Workers
from qpq_protocol.limits import Limits
from qpq_protocol.market.model import Role, counterparty
from qpq_protocol.node.run import Node
from qpq_protocol.outcome import Outcome
from qpq_protocol.pki.identity import Identity
from qpq_protocol.pki.trust import Trust
from qpq_protocol.protocol.author import MessageAuthor
from qpq_protocol.protocol.draft import Secrets
from qpq_protocol.protocol.negotiation import Negotiation


@dataclass(eq=False, repr=False)
class TablelessNode(Node[MessageAuthor]):
    """It hands over and takes in signatures. If its turn to speak comes, it ends the negotiation with an abort."""

    role: Role
    identity: Identity
    trust: dict[Role, Trust]
    out: Path
    limits: Limits
    keep_transcript: bool

    log_version = LATEST_VERSION
    workers = None
    has_tables = False

    @property
    def caller(self) -> Role:
        """Who is at the other end of its link."""
        return Role.MEDIATOR if Role.MEDIATOR in self.trust else counterparty(self.role)

    def author(self, workers: Workers, secrets: Secrets, *, listening: bool) -> MessageAuthor:
        raise AssertionError("a node without tables writes no messages")

    def conclude(
        self, author: MessageAuthor, negotiation: Negotiation, public: Outcome, folder: Path
    ) -> Outcome:
        raise AssertionError("a node without tables writes no results")
