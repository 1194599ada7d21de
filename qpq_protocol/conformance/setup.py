"""How the program under test is started for a case."""

from dataclasses import KW_ONLY, dataclass, replace

from qpq_protocol.audit.signers import PARTIES
from qpq_protocol.conformance.identities import KeyType
from qpq_protocol.conformance.market import DISCOUNT, PRICE, SAVINGS_SHARE, USERS
from qpq_protocol.market.model import Role
from qpq_protocol.market.terms import Terms
from qpq_protocol.protocol.choices import MethodName
from qpq_protocol.protocol.methods.dcr.method import ANCHORED_DUALS
from qpq_protocol.protocol.methods.registry import METHODS
from qpq_protocol.protocol.stance import Stance


@dataclass(frozen=True)
class Setup:
    """The program's role and flags, and the counterparty's key."""

    role: Role
    """The program's role. The counterparty plays all the others."""
    _: KW_ONLY
    listens: bool = False
    mediator: Role | None = None
    terms: Terms = Terms(PRICE, DISCOUNT)  # noqa: RUF009 (it is frozen)
    method: MethodName = "dcr"
    warm: bool = False
    anchored: bool = False
    """Whether the case is about anchored duals. The others use them too, if the program lists them."""
    users: int = USERS
    min_users: int = 3
    """The provider's `--min-users`, under a tariff or the savings method."""
    key_type: KeyType = "p256"
    """The kind of key that the counterparty signs with."""
    trusts_stranger: bool = False
    stranger_listens: bool = False
    timeout: int | None = None
    """The program's `--timeout`, where the case waits for it to pass."""

    def under(self, method: MethodName) -> "Setup":
        """The same places, under another method and its usual terms."""
        shared = Terms(PRICE, savings_share=SAVINGS_SHARE)
        return replace(self, method=method, terms=shared if METHODS[method].shares_savings else Setup.terms)

    @property
    def features(self) -> set[str]:
        """The features that the program's hello must list for the case to run."""
        without_terms = {"warm-start": self.warm, ANCHORED_DUALS: self.anchored}
        stated = Stance(self.terms, 1, METHODS[self.method]).features
        return stated | {feature for feature, is_used in without_terms.items() if is_used}

    @property
    def others(self) -> list[Role]:
        present = (*PARTIES, Role.MEDIATOR) if self.mediator is Role.MEDIATOR else PARTIES
        return [role for role in present if role is not self.role]

    @property
    def neighbours(self) -> list[Role]:
        """The nodes with which the program has a call."""
        return [Role.MEDIATOR] if Role.MEDIATOR in self.others else self.others
