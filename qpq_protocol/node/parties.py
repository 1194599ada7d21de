"""The two kinds of node: a party, and a third party."""

import time
from dataclasses import dataclass, replace
from pathlib import Path

from qpq_protocol.audit.views import LATEST_VERSION
from qpq_protocol.compute.cluster import Cluster
from qpq_protocol.compute.workers import Workers
from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.market.model import Role, counterparty
from qpq_protocol.node.results.publish import mediator_results, party_results
from qpq_protocol.node.run import Node
from qpq_protocol.outcome import Outcome
from qpq_protocol.pki.identity import Identity
from qpq_protocol.pki.trust import Trust
from qpq_protocol.protocol.draft import Secrets
from qpq_protocol.protocol.mandate import Mandate
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.party import Party
from qpq_protocol.protocol.third_party import ThirdParty

NOBODY_LISTENS = "with a third-party mediator, both parties connect to it and neither listens"


@dataclass(eq=False, repr=False)
class PartyNode(Node[Party]):
    """The provider's node, or the CDN's."""

    mandate: Mandate
    identity: Identity
    trust: dict[Role, Trust]
    out: Path
    keep_transcript: bool
    workers: int | Cluster | None
    notes: tuple[str, ...] = ()
    """For the outcome: what was found while this node was set up."""

    def __post_init__(self) -> None:
        self.role, self.limits = self.mandate.choices.role, self.mandate.choices.limits
        self.log_version = self.mandate.method.format_version

    @property
    def remote(self) -> Role:
        """Who is at the other end of its link."""
        return Role.MEDIATOR if Role.MEDIATOR in self.trust else counterparty(self.role)

    @property
    def caller(self) -> Role:
        """Who may call it."""
        if self.remote is Role.MEDIATOR:
            raise InputError(NOBODY_LISTENS)
        return self.remote

    def author(self, workers: Workers, secrets: Secrets, *, listening: bool) -> Party:
        return Party(self.mandate, self.identity, workers, secrets, time.time, listening=listening)

    def conclude(self, author: Party, negotiation: Negotiation, public: Outcome, folder: Path) -> Outcome:
        outcome = party_results(author.bargainer(negotiation), public, folder)
        return replace(outcome, notes=(*outcome.notes, *self.notes))


@dataclass(eq=False, repr=False)
class MediatorNode(Node[ThirdParty]):
    """A third party's node."""

    identity: Identity
    trust: dict[Role, Trust]
    out: Path
    limits: Limits
    keep_transcript: bool
    workers: int | Cluster | None

    role = Role.MEDIATOR
    log_version = LATEST_VERSION  # It opens its log before it knows the method.

    def author(self, workers: Workers, secrets: Secrets, *, listening: bool) -> ThirdParty:
        return ThirdParty(self.identity.chain, secrets, self.limits)

    def conclude(
        self, author: ThirdParty, negotiation: Negotiation, public: Outcome, folder: Path
    ) -> Outcome:
        mediator_results(negotiation.referee, public, folder)
        return public
