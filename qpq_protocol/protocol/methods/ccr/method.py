"""CCR's states, messages and promises."""

from collections.abc import Mapping
from enum import StrEnum, auto

from qpq_protocol.market.model import Role
from qpq_protocol.market.terms import Terms
from qpq_protocol.protocol.choices import Choices, Refusals
from qpq_protocol.protocol.method import Method, PrivacyStatement
from qpq_protocol.protocol.methods.lists.privacy import KEPT, SECRETS, caveats, market_contents, refusals
from qpq_protocol.protocol.rules import Rule
from qpq_protocol.protocol.states import MethodState, State, Transition, When
from qpq_protocol.v1 import messages_pb2 as pb


class CcrState(MethodState):
    """CCR's own states, each named for the message that is due."""

    CCR_MARKET = auto()
    CP_MARGINS = auto()
    CDN_MARGINS = auto()
    SOLUTION = auto()


class CcrBody(StrEnum):
    """CCR's messages, by their names in the .proto file."""

    MARKET = "market"
    MARGINS = "margins"
    SOLUTION = "solution"


class Ccr(Method):
    """Each party sends its margins to a third party, which answers once."""

    name = "ccr"
    summary = "solved by a third party (CCR)"
    wire = pb.METHOD_CCR
    features = frozenset({"ccr"})
    format_version = 1
    sends_lists = True
    keeps_blocks = False
    fairness_rests_on = "the third party's word and each side's own margins, which nobody checks"
    transitions = (
        Transition(CcrState.CCR_MARKET, Role.CP, CcrBody.MARKET, When.ALWAYS, CcrState.CP_MARGINS),
        Transition(CcrState.CP_MARGINS, Role.CP, CcrBody.MARGINS, When.ALWAYS, CcrState.CDN_MARGINS),
        Transition(CcrState.CDN_MARGINS, Role.CDN, CcrBody.MARGINS, When.ALWAYS, CcrState.SOLUTION),
        Transition(CcrState.SOLUTION, Role.MEDIATOR, CcrBody.SOLUTION, When.POLICY, State.CP_DECISION),
        Transition(CcrState.SOLUTION, Role.MEDIATOR, CcrBody.SOLUTION, When.NO_DEAL, State.CDN_SIGNATURE),
    )

    def check_hellos(self, hellos: Mapping[Role, pb.Hello]) -> None:
        """Accept any hellos. Every node knows CCR's name, so one that lacks the feature is refused after the terms."""

    def check_terms(self, terms: Terms, host: Role) -> None:
        Rule.TERMS_MEET.require(host is Role.MEDIATOR, "CCR needs a third-party mediator")
        Rule.TERMS_MEET.require(not terms.caching, "CCR at a third party cannot negotiate caching")

    def _refusals(self, choices: Choices) -> Refusals:
        mediated = choices.host is Role.MEDIATOR
        return refusals(choices) | {
            "the method ccr sends this side's margins away, so it needs a third-party mediator": not mediated,
            # Otherwise the counterparty could answer the call, and read the margins on their way.
            "the method ccr needs the third party's certificate on its own (--trust-mediator)": (
                mediated and not choices.knows_mediator
            ),
            "the method ccr cannot be combined with caching": choices.terms.caching,
            "the method ccr cannot be combined with a solver of one's own": choices.solver,
            "the method ccr cannot be combined with a fixed penalty": choices.terms.fixed_penalty,
        }

    def _privacy(self, choices: Choices) -> PrivacyStatement:
        role = choices.role
        floors = ", with any floors and their relevances" if role is Role.CP else ""
        margins = f"to the third party alone: this side's margin on every candidate{floors}"
        caveat = f"The third party can work out the {SECRETS[role]}, and the profit, from the margins."
        return PrivacyStatement(
            [*market_contents(choices), margins],
            [*KEPT[role], "profit without a deal"],
            caveat + caveats(choices),
        )
