"""The tariff's states, messages and promises."""

from collections.abc import Mapping
from enum import StrEnum, auto
from numbers import Integral

from qpq_protocol.errors import TermsError
from qpq_protocol.market.model import Role
from qpq_protocol.market.terms import Terms
from qpq_protocol.protocol.choices import Choices, Refusals
from qpq_protocol.protocol.method import Method, PrivacyStatement
from qpq_protocol.protocol.rules import NAMES, Rule
from qpq_protocol.protocol.states import MethodState, State, Transition, When
from qpq_protocol.v1 import messages_pb2 as pb

MIN_USERS = 10
"""The fewest users behind any total, unless the provider says otherwise."""


class TariffState(MethodState):
    """Each is named for the message that is due."""

    CATALOGUE = auto()
    TARIFF = auto()
    PLAN = auto()
    ASSESSMENT = auto()


class TariffBody(StrEnum):
    """The tariff's messages, by their names in the .proto file."""

    CATALOGUE = "catalogue"
    TARIFF = "tariff"
    PLAN = "plan"
    ASSESSMENT = "assessment"


def min_users(choices: Choices) -> int:
    return MIN_USERS if choices.min_users is None else choices.min_users


_STATE, _BODY = TariffState, TariffBody


class TariffMethod(Method):
    """One exchange: the catalogue, the CDN's tariff, the provider's plan, and the mediator's assessment."""

    name = "tariff"
    summary = "solved by the provider, at the CDN's posted costs (tariff)"
    wire = pb.METHOD_TARIFF
    features = frozenset({"tariff"})
    format_version = 2
    sends_lists = False
    keeps_blocks = True  # They are small, and settling the deal needs them.
    transitions = (
        Transition(_STATE.CATALOGUE, Role.CP, _BODY.CATALOGUE, When.ALWAYS, _STATE.TARIFF),
        Transition(_STATE.TARIFF, Role.CDN, _BODY.TARIFF, When.ALWAYS, _STATE.PLAN),
        Transition(_STATE.PLAN, Role.CP, _BODY.PLAN, When.POLICY, _STATE.ASSESSMENT),
        Transition(_STATE.PLAN, Role.CP, _BODY.PLAN, When.NO_DEAL, State.CDN_SIGNATURE),
        Transition(_STATE.ASSESSMENT, Role.MEDIATOR, _BODY.ASSESSMENT, When.POLICY, State.CP_DECISION),
        Transition(_STATE.ASSESSMENT, Role.MEDIATOR, _BODY.ASSESSMENT, When.NO_DEAL, State.CDN_SIGNATURE),
    )

    def check_hellos(self, hellos: Mapping[Role, pb.Hello]) -> None:
        """A node that lacks the feature would take terms that name this method for malformed."""
        for role, greeting in hellos.items():
            if not self.features.issubset(greeting.features):
                raise TermsError(
                    f"{NAMES[role]} does not support the method tariff, so nothing was negotiated. "
                    "It needs qpq-protocol 0.2.0 or later, or an implementation with that feature",
                    Rule.FEATURES.code,
                )

    def check_terms(self, terms: Terms, host: Role) -> None:
        Rule.TERMS_MEET.require(not terms.caching, "a tariff cannot negotiate caching")

    def _refusals(self, choices: Choices) -> Refusals:
        is_cdn, least = choices.role is Role.CDN, min_users(choices)
        return {
            "the method tariff cannot be combined with caching": choices.terms.caching,
            "the method tariff cannot be combined with rules or a solver of the CDN's own": (
                is_cdn and choices.solver
            ),
            "the method tariff has no rounds, so it cannot be combined with a warm start": choices.warm_start,
            "the method tariff has no rounds, so it cannot be combined with a fixed penalty": (
                choices.terms.fixed_penalty
            ),
            "a tariff shows the CDN's costs to the provider: add noise with --protect and --epsilon "
            "(protection=), or post them as they are with --exact-costs (exact_costs=True)": (
                is_cdn and not choices.protected and not choices.exact_costs
            ),
            "exact_costs cannot be combined with protection": choices.exact_costs and choices.protected,
            "exact_costs is the CDN's choice": choices.exact_costs and not is_cdn,
            "min_users is the provider's choice": is_cdn and choices.min_users is not None,
            f"min_users must be a whole number from 1 up, not {least!r}": not (
                isinstance(least, Integral) and not isinstance(least, bool) and least >= 1
            ),
        }

    def _privacy(self, choices: Choices) -> PrivacyStatement:
        if choices.role is Role.CP:
            return PrivacyStatement(
                [
                    "every item's id and size, and every zone's id",
                    "the discount, the discounted GB, and each group's GB with and without the deal; "
                    f"each total is zero or describes at least {min_users(choices)} users",
                    "a salted digest of the baseline, and one of the policy",
                ],
                [
                    *("user ids", "the number of users", "any user's list, zone or rate", "the policy"),
                    *("revenues", "relevances", "min_relevance", "profit without a deal"),
                ],
                "That is a threshold, not differential privacy: totals from several negotiations can be compared.",
            )
        costs = "with noise" if choices.protected else "without noise"
        return PrivacyStatement(
            [
                "which of the provider's items each cache holds, and which caches each zone reaches",
                f"for each zone, the cost per GB of each group of items, {costs}",
            ],
            ["cache ids", "capacities", "other providers' items", *["true link costs"] * choices.protected],
            f"The provider learns the placement, and works out this side's profit and gain from the costs {costs}.",
        )
