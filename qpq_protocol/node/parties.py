"""The two kinds of node: a party, and a third party."""

import time
from dataclasses import dataclass
from pathlib import Path

from qpq_protocol.bargaining.party_model import role_of
from qpq_protocol.compute.cluster import Cluster
from qpq_protocol.compute.workers import Workers
from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.market.model import Role, counterparty
from qpq_protocol.node.results import party_results, save_forecast
from qpq_protocol.node.run import Node
from qpq_protocol.outcome import Outcome
from qpq_protocol.pki.identity import Identity
from qpq_protocol.pki.trust import Trust
from qpq_protocol.protocol.author import Secrets
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.party import Mandate, Party
from qpq_protocol.protocol.third_party import ThirdParty

NOBODY_LISTENS = "with a third-party mediator, both parties connect to it and neither listens"


@dataclass(eq=False, repr=False)
class PartyNode(Node[Party]):
    mandate: Mandate
    identity: Identity
    trust: dict[Role, Trust]
    out: Path
    keep_transcript: bool
    workers: int | Cluster | None

    def __post_init__(self) -> None:
        self.role, self.limits = role_of(self.mandate.party), self.mandate.limits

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

    def speaker(self, workers: Workers, secrets: Secrets, *, listening: bool) -> Party:
        return Party(self.mandate, self.identity, workers, secrets, time.time, listening=listening)

    def conclude(self, speaker: Party, negotiation: Negotiation, public: Outcome, folder: Path) -> Outcome:
        return party_results(speaker, negotiation, public, folder)


@dataclass(eq=False, repr=False)
class MediatorNode(Node[ThirdParty]):
    identity: Identity
    trust: dict[Role, Trust]
    out: Path
    limits: Limits
    keep_transcript: bool
    workers: int | Cluster | None

    role = Role.MEDIATOR

    def speaker(self, workers: Workers, secrets: Secrets, *, listening: bool) -> ThirdParty:
        return ThirdParty(self.identity.chain, secrets, self.limits)

    def conclude(
        self, speaker: ThirdParty, negotiation: Negotiation, public: Outcome, folder: Path
    ) -> Outcome:
        save_forecast(negotiation, folder)
        return public
