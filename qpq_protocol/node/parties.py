"""The two kinds of node that can negotiate: a party, and a third party."""

import time
from dataclasses import dataclass, replace
from pathlib import Path

from qpq_protocol.audit.views import LATEST_VERSION
from qpq_protocol.compute.cluster import Cluster
from qpq_protocol.compute.workers import Workers
from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.market.model import Role
from qpq_protocol.node.results.publish import mediator_results, party_results
from qpq_protocol.node.run import Node, Writer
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
class PartyNode(Node):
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
    def caller(self) -> Role:
        """Who may call it."""
        if self.remote is Role.MEDIATOR:
            raise InputError(NOBODY_LISTENS)
        return self.remote

    @property
    def returns_policy(self) -> bool:
        """True for a provider, except on a cluster, where that would bring every user into this process."""
        return self.role is Role.CP and not isinstance(self.workers, Cluster)

    def writer(self, workers: Workers, secrets: Secrets, *, listening: bool) -> Writer:
        party = Party(self.mandate, self.identity, workers, secrets, time.time, listening=listening)

        def conclude(negotiation: Negotiation, public: Outcome, folder: Path) -> Outcome:
            outcome = party_results(party.bargainer(negotiation), public, folder)
            return replace(outcome, notes=(*outcome.notes, *self.notes))

        return Writer(party, conclude)


@dataclass(eq=False, repr=False)
class MediatorNode(Node):
    """A third party's node."""

    identity: Identity
    trust: dict[Role, Trust]
    out: Path
    limits: Limits
    keep_transcript: bool
    workers: int | Cluster | None

    role = Role.MEDIATOR
    log_version = LATEST_VERSION  # It opens its log before it knows the method.

    def writer(self, workers: Workers, secrets: Secrets, *, listening: bool) -> Writer:
        def conclude(negotiation: Negotiation, public: Outcome, folder: Path) -> Outcome:
            mediator_results(negotiation.referee, public, folder)
            return public

        return Writer(ThirdParty(self.identity.chain, secrets, self.limits), conclude)
