"""Nodes that hear two others, whom their trust may not tell apart: a third party, and a party that uses one."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from qpq_protocol.audit.journal import Journal
from qpq_protocol.audit.signers import BY_ROLE, require_apart
from qpq_protocol.market.model import Role
from qpq_protocol.node.parties import MediatorNode, PartyNode
from qpq_protocol.node.run import Node
from qpq_protocol.outcome import Outcome
from qpq_protocol.pki.chain import CertificateError, Chain
from qpq_protocol.pki.trust import TrustMatch
from qpq_protocol.protocol.author import MessageAuthor
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.party import Party
from qpq_protocol.protocol.rules import NAMES
from qpq_protocol.protocol.third_party import ThirdParty

_S = TypeVar("_S", bound=MessageAuthor)


class _AmongThree(Node[_S]):
    """Refuses one trusted name in both of the other roles, and notes a certificate that could have had either."""

    _advice: str
    _ambiguous: Mapping[Role, TrustMatch] = {}
    """The nodes so far whose certificates are trusted for both roles."""

    def _admit(self, journal: Journal, offline: bool, role: Role, chain: Chain) -> None:
        super()._admit(journal, offline, role, chain)
        if role is Role.CP:  # It speaks first, so a negotiation begins.
            self._ambiguous = {}
        if role is self.role or offline:  # What is signed already is not judged again.
            return
        try:
            matches = {each: trust.check(chain) for each, trust in self.trust.items()}
        except CertificateError:
            return
        self._ambiguous = {**self._ambiguous, role: matches[role]}
        if len(self._ambiguous) > 1:
            require_apart(self._ambiguous)

    def _noted(self, outcome: Outcome) -> Outcome:
        if not self._ambiguous:
            return outcome
        speakers = " and ".join(f"{match} signed as {NAMES[role]}" for role, match in self._ambiguous.items())
        note = f"The roles were not checked: {speakers}, but either role would have been accepted. {self._advice}"
        return replace(outcome, notes=(*outcome.notes, note))


class MediatedParty(_AmongThree[Party], PartyNode):
    """A party that connects to a third party."""

    _advice = "Give the third party's certificate with --trust-mediator, and not with --trust."

    def conclude(self, author: Party, negotiation: Negotiation, public: Outcome, folder: Path) -> Outcome:
        return self._noted(super().conclude(author, negotiation, public, folder))


class ThirdPartyNode(_AmongThree[ThirdParty], MediatorNode):
    """The third party itself."""

    _advice = f"Give {BY_ROLE}, each with that party's certificates alone."

    def conclude(
        self, author: ThirdParty, negotiation: Negotiation, public: Outcome, folder: Path
    ) -> Outcome:
        return self._noted(super().conclude(author, negotiation, public, folder))
