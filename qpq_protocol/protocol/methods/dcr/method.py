"""DCR's states, messages and promises."""

from collections.abc import Mapping
from enum import StrEnum, auto

from qpq_protocol.market.model import Role
from qpq_protocol.market.terms import Terms
from qpq_protocol.protocol.choices import Choices, Refusals
from qpq_protocol.protocol.method import Method, PrivacyStatement
from qpq_protocol.protocol.methods.lists.privacy import KEPT, SECRETS, caveats, market_contents, refusals
from qpq_protocol.protocol.states import MethodState, State, Transition, When
from qpq_protocol.v1 import messages_pb2 as pb

ANCHORED_DUALS = "anchored-duals"
"""The feature that changes the arithmetic of rulings. No term asks for it: it is used if every hello lists it."""


class DcrState(MethodState):
    """DCR's own states, each named for the message that is due."""

    MARKET = auto()
    CP_PROPOSAL = auto()
    CDN_PROPOSAL = auto()
    RULING = auto()


class DcrBody(StrEnum):
    """DCR's messages, by their names in the .proto file."""

    MARKET = "market"
    PROPOSAL = "proposal"
    WITHDRAWAL = "withdrawal"
    RULING = "ruling"


class Dcr(Method):
    """In each round the provider proposes, the CDN answers, and the mediator rules."""

    name = "dcr"
    summary = "rounds of proposals between the parties (DCR)"
    wire = pb.METHOD_DCR
    features = frozenset()
    format_version = 1
    sends_lists = True
    keeps_blocks = False
    has_rounds = True
    fairness_rests_on = "each side's own reports, which the other cannot check"
    transitions = (
        Transition(DcrState.MARKET, Role.CP, DcrBody.MARKET, When.ALWAYS, DcrState.CP_PROPOSAL),
        Transition(DcrState.CP_PROPOSAL, Role.CP, DcrBody.PROPOSAL, When.ALWAYS, DcrState.CDN_PROPOSAL),
        Transition(DcrState.CP_PROPOSAL, Role.CP, DcrBody.WITHDRAWAL, When.ALWAYS, State.CDN_SIGNATURE),
        Transition(DcrState.CDN_PROPOSAL, Role.CDN, DcrBody.PROPOSAL, When.ALWAYS, DcrState.RULING),
        Transition(DcrState.CDN_PROPOSAL, Role.CDN, DcrBody.WITHDRAWAL, When.ALWAYS, State.CDN_SIGNATURE),
        Transition(DcrState.RULING, Role.MEDIATOR, DcrBody.RULING, When.ALWAYS, DcrState.CP_PROPOSAL),
        Transition(DcrState.RULING, Role.MEDIATOR, DcrBody.RULING, When.POLICY, State.CP_DECISION),
        Transition(DcrState.RULING, Role.MEDIATOR, DcrBody.RULING, When.NO_DEAL, State.CDN_SIGNATURE),
    )

    def check_hellos(self, hellos: Mapping[Role, pb.Hello]) -> None:
        """Accept any hellos, since every node knows DCR."""

    def check_terms(self, terms: Terms, host: Role) -> None:
        """Accept any terms, since DCR runs on all."""

    def _refusals(self, choices: Choices) -> Refusals:
        return refusals(choices)

    def _privacy(self, choices: Choices) -> PrivacyStatement:
        role = choices.role
        rounds = "in each round, the policy that this side proposes, and three summary numbers"
        floors = ["relevances", "min_relevance"] if role is Role.CP else []
        caveat = f"A partner that studies the proposals can infer much about the {SECRETS[role]}."
        return PrivacyStatement(
            [*market_contents(choices), rounds],
            [*KEPT[role], *floors, "profit without a deal"],
            caveat + caveats(choices),
        )
