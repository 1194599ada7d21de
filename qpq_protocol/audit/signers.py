"""Who may sign in each role, and who did."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple, TypeAlias

from qpq_protocol.errors import InputError
from qpq_protocol.market.model import Role, counterparty
from qpq_protocol.pki.chain import CertificateError, Chain
from qpq_protocol.pki.trust import Trust, TrustLike, TrustMatch, as_trust
from qpq_protocol.protocol.rules import NAMES

PARTIES = (Role.CP, Role.CDN)

PartyTrustLike: TypeAlias = Mapping[str, TrustLike] | TrustLike
"""`{"cp": ..., "cdn": ...}`, or one list for both parties, which cannot tell their roles apart."""

BY_ROLE = "--trust-cp and --trust-cdn"
ROLES_UNCHECKED = (
    "The roles were not checked: any two of the trusted certificates could have signed, in either role. "
    f"Give {BY_ROLE} in place of --trust."
)


class Signers(NamedTuple):
    """The pin or the names by which each signer was trusted. A common name is only its holder's own word."""

    cp: TrustMatch
    cdn: TrustMatch
    roles_checked: bool

    @property
    def notes(self) -> tuple[str, ...]:
        return () if self.roles_checked else (ROLES_UNCHECKED,)


@dataclass(frozen=True)
class PartyTrust:
    """Whom to accept as the provider, and whom as the CDN."""

    roles: Mapping[Role, Trust]
    by_role: bool
    """Whether each role has a trust of its own. False if one list stands for both."""

    @classmethod
    def of(cls, value: PartyTrustLike) -> "PartyTrust":
        if not isinstance(value, Mapping):
            return cls(dict.fromkeys(PARTIES, as_trust(value)), by_role=False)
        if set(value) != set(PARTIES):
            raise InputError('trust by role needs exactly the keys "cp" and "cdn"')
        return cls({role: as_trust(value[role]) for role in PARTIES}, by_role=True)

    def check(self, role: Role, chain: Chain, moment: datetime) -> TrustMatch:
        """Raise `CertificateError` unless the certificate could sign in that role at that moment."""
        other = counterparty(role)
        as_other = match_or_none(self.roles[other], chain, moment) if self.by_role else None
        try:
            match = self.roles[role].check(chain, moment)
        except CertificateError as error:
            if as_other:
                problem = f"{NAMES[role]}'s signature is by {as_other}, which is trusted as {NAMES[other]}"
            elif self.by_role:
                problem = f"as {NAMES[role]}, {error}"
            elif self.roles[role].expects(chain):
                raise
            else:
                problem = f"{error}. Verifying needs both parties' certificates, your own too"
            raise CertificateError(problem) from None
        if as_other:
            raise CertificateError(
                f"{NAMES[role]}'s signature is by {match}, but that certificate is trusted as {NAMES[other]} "
                "too. Trust each certificate for one role only"
            )
        return match

    def signers(self, chains: Mapping[Role, Chain], moment: datetime) -> Signers:
        """Raise `CertificateError` unless both are trusted, and as two different parties."""
        cp, cdn = (self.check(role, chains[role], moment) for role in PARTIES)
        # Trust by role has shown more already. There, two CAs may even certify the same name.
        if not self.by_role:
            require_apart({Role.CP: cp, Role.CDN: cdn})
        return Signers(cp, cdn, self.by_role)


def require_apart(matches: Mapping[Role, TrustMatch]) -> None:
    """Raise `CertificateError` if one trusted name stands behind both of two roles."""
    (first, one), (second, other) = matches.items()
    if shared := one.shared_with(other):
        raise CertificateError(
            f"{shared} stands behind both {NAMES[first]} and {NAMES[second]}, so one company may hold both roles"
        )


def match_or_none(trust: Trust, chain: Chain, moment: datetime | None) -> TrustMatch | None:
    """What `trust.check` returns, or None where it would raise."""
    try:
        return trust.check(chain, moment)
    except CertificateError:
        return None
