"""The options and promises of a method in which the CDN posts its costs."""

from collections.abc import Mapping
from numbers import Integral
from typing import ClassVar

from qpq_protocol.errors import TermsError
from qpq_protocol.market.model import Role
from qpq_protocol.market.terms import Terms
from qpq_protocol.protocol.choices import Choices, Refusals
from qpq_protocol.protocol.method import Method
from qpq_protocol.protocol.rules import NAMES, Rule
from qpq_protocol.v1 import messages_pb2 as pb


class PostedMethod(Method):
    """One exchange: the provider's catalogue, the CDN's costs, the provider's answer, and an assessment."""

    since: ClassVar[str]
    """The first release that has it."""
    sends_lists = False
    keeps_blocks = True  # They are small, and settling the deal needs them.
    posts_costs = True
    fairness_rests_on = "the provider's word, which only an audit can check"

    def check_hellos(self, hellos: Mapping[Role, pb.Hello]) -> None:
        """Refuse a node that lacks the feature, since it would take terms that name this method for malformed."""
        for role, greeting in hellos.items():
            if not self.features.issubset(greeting.features):
                raise TermsError(
                    f"{NAMES[role]} does not support the method {self.name}, so nothing was negotiated. "
                    f"It needs qpq-protocol {self.since} or later, or an implementation with that feature",
                    Rule.FEATURES.code,
                )

    def check_terms(self, terms: Terms, host: Role) -> None:
        Rule.TERMS_MEET.require(not terms.caching, f"the method {self.name} cannot negotiate caching")

    def _refusals(self, choices: Choices) -> Refusals:
        is_cdn, least, method = choices.role is Role.CDN, choices.least_users, f"the method {self.name}"
        return {
            f"{method} cannot be combined with caching": choices.terms.caching,
            f"{method} cannot be combined with rules or a solver of the CDN's own": is_cdn and choices.solver,
            f"{method} has no rounds, so it cannot be combined with a fixed penalty": choices.terms.fixed_penalty,
            f"{method} shows the CDN's costs to the provider: add noise with --protect and --epsilon "
            "(protection=), or post them as they are with --exact-costs (exact_costs=True)": (
                is_cdn and not choices.protection and not choices.exact_costs
            ),
            "exact_costs cannot be combined with protection": choices.exact_costs and choices.protection,
            "exact_costs is the CDN's choice": choices.exact_costs and not is_cdn,
            "min_users is the provider's choice": is_cdn and choices.min_users is not None,
            f"min_users must be a whole number from 1 up, not {least!r}": not (
                isinstance(least, Integral) and not isinstance(least, bool) and least >= 1
            ),
        }
