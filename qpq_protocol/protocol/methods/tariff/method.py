"""The tariff's states, messages and promises."""

from enum import StrEnum, auto
from typing import TYPE_CHECKING

from qpq_protocol.market.findings import Findings
from qpq_protocol.market.model import Catalogue, Role
from qpq_protocol.protocol.choices import Choices
from qpq_protocol.protocol.method import PrivacyStatement
from qpq_protocol.protocol.methods.posted.method import PostedMethod
from qpq_protocol.protocol.states import MethodState, State, Transition, When
from qpq_protocol.v1 import messages_pb2 as pb

if TYPE_CHECKING:
    from qpq_protocol.market.cdn import Cdn
    from qpq_protocol.market.provider import ContentProvider


class TariffState(MethodState):
    """The tariff's own states, each named for the message that is due."""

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


_STATE, _BODY = TariffState, TariffBody


class TariffMethod(PostedMethod):
    """One exchange: the catalogue, the CDN's tariff, the provider's plan, and the mediator's assessment."""

    name = "tariff"
    summary = "solved by the provider, at the CDN's posted costs (tariff)"
    wire = pb.METHOD_TARIFF
    features = frozenset({"tariff"})
    format_version = 2
    since = "0.2.0"
    answer_state = TariffState.PLAN
    transitions = (
        Transition(_STATE.CATALOGUE, Role.CP, _BODY.CATALOGUE, When.ALWAYS, _STATE.TARIFF),
        Transition(_STATE.TARIFF, Role.CDN, _BODY.TARIFF, When.ALWAYS, _STATE.PLAN),
        Transition(_STATE.PLAN, Role.CP, _BODY.PLAN, When.POLICY, _STATE.ASSESSMENT),
        Transition(_STATE.PLAN, Role.CP, _BODY.PLAN, When.NO_DEAL, State.CDN_SIGNATURE),
        Transition(_STATE.ASSESSMENT, Role.MEDIATOR, _BODY.ASSESSMENT, When.POLICY, State.CP_DECISION),
        Transition(_STATE.ASSESSMENT, Role.MEDIATOR, _BODY.ASSESSMENT, When.NO_DEAL, State.CDN_SIGNATURE),
    )

    def preflight(
        self,
        choices: Choices,
        party: "ContentProvider | Cdn",
        catalogue: Catalogue | None,
        findings: Findings,
    ) -> None:
        from qpq_protocol.protocol.methods.tariff.preflight import check_tariff  # It loads the table reader.

        check_tariff(choices, party, catalogue, findings)

    def _privacy(self, choices: Choices) -> PrivacyStatement:
        if choices.role is Role.CP:
            return PrivacyStatement(
                [
                    "every item's id and size, and every zone's id",
                    "the discount, the discounted GB, and each group's GB with and without the deal; "
                    f"each total is zero or describes at least {choices.least_users} users",
                    "a salted digest of the baseline, and one of the policy",
                ],
                [
                    *("user ids", "the number of users", "any user's list, zone or rate", "the policy"),
                    *("revenues", "relevances", "min_relevance", "profit without a deal"),
                ],
                "That is a threshold, not differential privacy: a CDN that compares two negotiations, or shapes its "
                "tariff, can get one subscriber's titles, and a relative gain gives away this side's total profit. "
                "--method savings sends no totals.",
            )
        costs = "with noise" if choices.protection else "without noise"
        return PrivacyStatement(
            [
                "which of the provider's items each cache holds, and which caches each zone reaches",
                f"for each zone, the cost per GB of each group of items, {costs}",
            ],
            [
                "cache ids",
                "capacities",
                "other providers' items",
                *["true link costs"] * bool(choices.protection),
            ],
            f"The provider learns the placement, and works out this side's profit and gain from the costs {costs}.",
        )
