"""A party's options: each with its default, what cannot be combined, and what a replay needs of them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, cast, get_args

from qpq_protocol._util.files import StrPath
from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.market.model import Role
from qpq_protocol.market.terms import Terms

if TYPE_CHECKING:
    from qpq_protocol.bargaining.party_model import SolverFactory
    from qpq_protocol.market.noise.protection import Protection

MethodName = Literal["dcr", "ccr", "tariff", "savings"]
MediatorName = Literal["cp", "cdn", "third-party"]
Disclosure = Literal["relative", "absolute", "commitment"]

Refusals = dict[str, object]
"""Each possible problem, in words, with a value that is true if it applies."""

MEDIATORS: Mapping[MediatorName, Role] = {"cp": Role.CP, "cdn": Role.CDN, "third-party": Role.MEDIATOR}
DEFAULT_METHOD: MethodName = "dcr"
MIN_USERS = 10


class _Unstated(str):
    """A default that can be told from the same word given on purpose, so that a method may replace it."""


DEFAULT_DISCLOSURE = cast(Disclosure, _Unstated("relative"))


@dataclass(frozen=True, kw_only=True, repr=False)
class Choices:
    """A party's terms and private options, named as `Peer` names them. They can be checked without any table."""

    role: Role
    terms: Terms
    method: MethodName = DEFAULT_METHOD
    mediator: MediatorName | None = None
    knows_mediator: bool = False
    """Whether the third party has a trust of its own, apart from the counterparty's."""
    disclose: Disclosure = DEFAULT_DISCLOSURE
    min_gain: float = 0.0
    exact_costs: bool = False
    min_users: int | None = None
    protection: "Protection | None" = None
    warm_start: StrPath | None = None
    observed: Any = None
    solver: "SolverFactory | None" = None
    limits: Limits = Limits()  # noqa: RUF009 (it is frozen)

    @property
    def host(self) -> Role | None:
        """The node that is to be the mediator, if this party says."""
        return MEDIATORS.get(self.mediator) if self.mediator else None

    @property
    def least_users(self) -> int:
        """`min_users`, or its default."""
        return MIN_USERS if self.min_users is None else self.min_users

    @property
    def states_disclosure(self) -> bool:
        return not isinstance(self.disclose, _Unstated)

    def for_replay(self) -> dict[str, object]:
        """The options that shape this party's messages and are in none of them, as JSON."""
        stated = {} if self.min_users is None else {"min_users": int(self.min_users)}
        return {"own_solver": self.solver is not None, **stated}

    @staticmethod
    def from_replay(stored: Mapping[str, Any], source: object) -> dict[str, Any]:
        """The arguments that `for_replay` has stored in `source`."""
        if not isinstance(least := stored.get("min_users"), int | None):
            raise InputError(f"{source} is damaged: its min_users is not a whole number")
        return {"min_users": least}

    def refusals(self) -> Refusals:
        """What cannot work under any method."""
        terms, is_cdn = self.terms, self.role is Role.CDN
        forms, most_rounds = get_args(Disclosure), self.limits.max_rounds
        valid_minimum = 0 <= self.min_gain < math.inf
        return {
            f"mediator must be cp, cdn or third-party, not {self.mediator!r}": (
                self.mediator not in (None, *MEDIATORS)
            ),
            f"disclose must be one of {', '.join(forms)}": self.disclose not in forms,
            "min_gain must be a share of the baseline utility, zero or more": not valid_minimum,
            f"max_rounds is past the limit max_rounds of {most_rounds:,}": terms.max_rounds > most_rounds,
            "caching cannot be combined with a solver of the CDN's own": (
                is_cdn and terms.caching and self.solver
            ),
            "a warm start is the provider's to make: the CDN takes part in it without asking": (
                is_cdn and self.warm_start is not None
            ),
            "a mediator's certificate is of no use unless the mediator is third-party": (
                self.knows_mediator and self.mediator != "third-party"
            ),
        }
