"""What a party and the third party say under CCR."""

from collections.abc import Sequence
from typing import assert_never

from qpq_protocol.bargaining.central.search import solve_central
from qpq_protocol.bargaining.distributed.projection import quantised
from qpq_protocol.compute.workers import Workers
from qpq_protocol.errors import InputError
from qpq_protocol.market.model import Role
from qpq_protocol.protocol.draft import Draft, Secrets
from qpq_protocol.protocol.envelope import parse
from qpq_protocol.protocol.mandate import Mandate
from qpq_protocol.protocol.methods.ccr.method import CcrBody, CcrState
from qpq_protocol.protocol.methods.ccr.referee import CcrReferee
from qpq_protocol.protocol.methods.lists.bargainer import ListsBargainer
from qpq_protocol.protocol.methods.lists.blocks import encode_margins, encode_policy
from qpq_protocol.protocol.rules import NAMES, Rule
from qpq_protocol.protocol.states import MethodState
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb
from qpq_protocol.v1.blocks_pb2 import MarginsBlock


def draft_solution(referee: CcrReferee) -> Draft:
    market, cp, cdn = referee.decoded, referee.margins[Role.CP], referee.margins[Role.CDN]
    found = solve_central(market.blocks, cp, cdn, market.catalogue.sizes, market.terms)
    reason = pb.Reason.Value(f"REASON_{found.reason.upper()}")
    if not found.agreed:
        return Draft(pb.Message(solution=pb.Solution(reason=reason)))
    policy = market.blocks.map(quantised, cp, found.policy)
    solution = pb.Solution(reason=reason, discount=found.discount or 0.0)
    return Draft(pb.Message(solution=solution), policy.map(encode_policy))


class CcrBargainer(ListsBargainer):
    """Sends the party's margins."""

    referee: CcrReferee

    def __init__(self, referee: CcrReferee, mandate: Mandate, workers: Workers, secrets: Secrets) -> None:
        super().__init__(mandate, workers, secrets)
        self.referee = referee

    def draft(self, state: MethodState) -> Draft:
        match due := CcrState(state):
            case CcrState.CCR_MARKET:
                return self._draft_market()
            case CcrState.CP_MARGINS | CcrState.CDN_MARGINS:
                count = len(self.referee.market.shapes)
                return self._draft_margins([self.secrets(f"margins {index}") for index in range(count)])
            case CcrState.SOLUTION:
                raise AssertionError("only a third party solves")
            case _:
                assert_never(due)

    def recall(self, entry: Entry) -> None:
        """Do nothing, since a party keeps no state from one of its messages to the next."""

    def replay(self, entry: Entry, blocks: Sequence[bytes]) -> str | None:
        match body := CcrBody(entry.body):
            case CcrBody.MARKET:
                return self._replay_market(entry.message)
            case CcrBody.MARGINS:
                return self._replay_margins(entry.message, blocks)
            case CcrBody.SOLUTION:
                raise AssertionError("only a third party solves")
            case _:
                assert_never(body)

    def _draft_margins(self, salts: list[bytes]) -> Draft:
        blocks = self.model.problem.margins.map(encode_margins, self.workers.hold(salts))
        return Draft(pb.Message(margins=pb.Margins()), blocks)

    def _replay_margins(self, said: pb.Message, blocks: Sequence[bytes]) -> str | None:
        if not blocks:
            raise InputError(
                f"this transcript lacks {NAMES[self.role]}'s margins: under CCR, replay its own or the mediator's"
            )
        salts = [parse(MarginsBlock, block, Rule.MARGINS).salt for block in blocks]
        return None if self._draft_margins(salts).has_blocks(said.blocks) else "margins"
