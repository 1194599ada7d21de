"""What a party has decided before it negotiates, apart from its data."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, get_args

from qpq_protocol.limits import Limits
from qpq_protocol.market.model import Role
from qpq_protocol.market.terms import Terms

if TYPE_CHECKING:
    from qpq_protocol.bargaining.party_model import SolverFactory

Disclosure = Literal["relative", "absolute", "commitment"]

Refusals = dict[str, object]
"""Each possible problem, in words, with a value that is true if it applies."""


@dataclass(frozen=True, kw_only=True, repr=False)
class Choices:
    """A party's terms and private settings. They can be checked before any table is read."""

    role: Role
    terms: Terms
    mediator: Role | None = None
    knows_mediator: bool = False
    """Whether the third party has a trust of its own, apart from the counterparty's."""
    disclose: Disclosure = "relative"
    min_gain: float = 0.0
    protected: bool = False
    warm_start: bool = False
    exact_costs: bool = False
    min_users: int | None = None
    observed: bool = False
    solver: "SolverFactory | None" = None
    limits: Limits = Limits()  # noqa: RUF009 (it is frozen)

    def refusals(self) -> Refusals:
        """What cannot work under any method."""
        terms, is_cdn = self.terms, self.role is Role.CDN
        forms, most_rounds = get_args(Disclosure), self.limits.max_rounds
        valid_minimum = 0 <= self.min_gain < math.inf
        return {
            f"disclose must be one of {', '.join(forms)}": self.disclose not in forms,
            "min_gain must be a share of the baseline utility, zero or more": not valid_minimum,
            f"max_rounds is past the limit max_rounds of {most_rounds:,}": terms.max_rounds > most_rounds,
            "caching cannot be combined with a solver of the CDN's own": (
                is_cdn and terms.caching and self.solver
            ),
            "a warm start is the provider's to make: the CDN takes part in it without asking": (
                is_cdn and self.warm_start
            ),
            "observed traffic is the CDN's to give": self.observed and not is_cdn,
            "a mediator's certificate is of no use unless the mediator is third-party": (
                self.knows_mediator and self.mediator is not Role.MEDIATOR
            ),
        }
