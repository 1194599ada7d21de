"""The savings method's states, messages and promises."""

from enum import StrEnum, auto
from typing import TYPE_CHECKING

from qpq_protocol.market.findings import Findings
from qpq_protocol.market.model import Catalogue, Role
from qpq_protocol.protocol.choices import Choices, Disclosure, Refusals
from qpq_protocol.protocol.method import PrivacyStatement
from qpq_protocol.protocol.methods.posted.method import PostedMethod
from qpq_protocol.protocol.states import MethodState, State, Transition, When
from qpq_protocol.v1 import messages_pb2 as pb

if TYPE_CHECKING:
    from qpq_protocol.market.cdn import Cdn
    from qpq_protocol.market.provider import ContentProvider

MOST_BITS = 39
"""The most that one negotiation carries about the provider's tables, beyond its catalogue and its timing.

docs/spec/savings.md derives it."""


class SavingsState(MethodState):
    """The savings method's own states, each named for the message that is due."""

    SAVINGS_CATALOGUE = auto()
    POSTING = auto()
    OFFER = auto()
    SAVINGS_ASSESSMENT = auto()


class SavingsBody(StrEnum):
    """The savings method's messages, by their names in the .proto file."""

    CATALOGUE = "catalogue"
    POSTING = "posting"
    OFFER = "offer"
    ASSESSMENT = "assessment"


_STATE, _BODY = SavingsState, SavingsBody


class Savings(PostedMethod):
    """One exchange: the catalogue, the CDN's posting, the provider's offer, and the mediator's assessment."""

    name = "savings"
    summary = "solved by the provider, and paid as a share of the metered saving (savings)"
    wire = pb.METHOD_SAVINGS
    features = frozenset({"savings"})
    format_version = 3
    since = "0.3.0"
    shares_savings = True
    answer_state = SavingsState.OFFER
    answers_per_day = 12
    transitions = (
        Transition(_STATE.SAVINGS_CATALOGUE, Role.CP, _BODY.CATALOGUE, When.ALWAYS, _STATE.POSTING),
        Transition(_STATE.POSTING, Role.CDN, _BODY.POSTING, When.ALWAYS, _STATE.OFFER),
        Transition(_STATE.OFFER, Role.CP, _BODY.OFFER, When.POLICY, _STATE.SAVINGS_ASSESSMENT),
        Transition(_STATE.OFFER, Role.CP, _BODY.OFFER, When.NO_DEAL, State.CDN_SIGNATURE),
        Transition(
            _STATE.SAVINGS_ASSESSMENT, Role.MEDIATOR, _BODY.ASSESSMENT, When.POLICY, State.CP_DECISION
        ),
    )

    def disclosure(self, choices: Choices) -> Disclosure:
        """The form in which a party states its gain.

        The provider's default is a commitment, since its gain would be a number of unbounded precision.
        """
        return choices.disclose if choices.states_disclosure or choices.role is Role.CDN else "commitment"

    def preflight(
        self,
        choices: Choices,
        party: "ContentProvider | Cdn",
        catalogue: Catalogue | None,
        findings: Findings,
    ) -> None:
        from qpq_protocol.protocol.methods.savings.preflight import (
            check_savings,  # It loads the table reader.
        )

        if choices.role is Role.CP and self.disclosure(choices) != "commitment":
            findings.warnings.append(
                f"--disclose {choices.disclose} sends the gain with all its digits, so the bound of {MOST_BITS} bits "
                "does not hold"
            )
        check_savings(choices, party, catalogue, findings)

    def _refusals(self, choices: Choices) -> Refusals:
        return super()._refusals(choices) | {
            "under the method savings, the CDN needs --observed (observed=): the zone, item, cache and gigabytes "
            "of all that it delivered in a window without a deal, which give the reference for the saving": (
                choices.role is Role.CDN and choices.observed is None
            ),
        }

    def _privacy(self, choices: Choices) -> PrivacyStatement:
        if choices.role is Role.CP:
            bound = (
                f"Beyond the catalogue and the timing, at most {MOST_BITS} bits depend on the tables. That is a bound, "
                "not differential privacy: a CDN can spend those bits on one subscriber."
            )
            return PrivacyStatement(
                [
                    "every item's id and size, and every zone's id",
                    f"if at least {choices.least_users} users' lists change: the share, and forecasts of the saving "
                    "and of the CDN's gain, with two digits each",
                    "a salted digest of the baseline, and one of the policy",
                ],
                [
                    *("user ids", "the number of users", "any user's list, zone or rate", "the policy"),
                    *("any GB", "revenues", "relevances", "min_relevance", "profit without a deal"),
                ],
                bound
                if self.disclosure(choices) == "commitment"
                else "The gain is disclosed with all its digits, so no bound holds on what it says of the tables.",
            )
        costs = "with noise" if choices.protection else "without noise"
        return PrivacyStatement(
            [
                f"for the provider's zones, each link with its cache's name and its cost per GB, {costs}",
                "the share of each of the provider's items that those caches hold",
                "each zone's metered cost per GB at those costs, and its GB a play",
            ],
            ["capacities", "other providers' items", *["true link costs"] * bool(choices.protection)],
            f"The provider learns the placement, and works out this side's profit and gain from the costs {costs}.",
        )
