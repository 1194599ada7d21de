"""Checking who speaks in each role, where a third party takes part and a node's trust may not tell two apart."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime

from qpq_protocol.audit.signers import BY_ROLE, match_or_none, require_apart
from qpq_protocol.market.model import Role
from qpq_protocol.outcome import Outcome
from qpq_protocol.pki.chain import Chain
from qpq_protocol.pki.trust import Trust, TrustMatch
from qpq_protocol.protocol.rules import NAMES


class Speakers:
    """The other nodes of one negotiation, as far as this node's trust can tell who they are.

    Args:
        trust: Who may speak in each of the other roles.
    """

    def __init__(self, trust: Mapping[Role, Trust]) -> None:
        self._trust = trust
        self._ambiguous: dict[Role, TrustMatch] = {}
        """The nodes so far whose certificates are trusted for both of the other roles."""

    def admit(self, role: Role, chain: Chain, moment: datetime | None) -> None:
        """Raise `CertificateError` unless the certificate is trusted for the role, under a name of its own."""
        match = self._trust[role].check(chain, moment)
        if any(
            match_or_none(trust, chain, moment) for other, trust in self._trust.items() if other is not role
        ):
            self._ambiguous[role] = match
            if len(self._ambiguous) > 1:
                require_apart(self._ambiguous)

    def noted(self, outcome: Outcome) -> Outcome:
        """The outcome, with a note if a certificate would have been accepted in either role."""
        if not self._ambiguous:
            return outcome
        speakers = " and ".join(f"{match} signed as {NAMES[role]}" for role, match in self._ambiguous.items())
        advice = (
            "Give the third party's certificate with --trust-mediator, and not with --trust."
            if Role.MEDIATOR in self._trust
            else f"Give {BY_ROLE}, each with that party's certificates alone."
        )
        note = f"The roles were not checked: {speakers}, but either role would have been accepted. {advice}"
        return replace(outcome, notes=(*outcome.notes, note))
