"""What a party and the mediator say under DCR."""

from collections.abc import Sequence
from typing import assert_never

from qpq_protocol.bargaining.party_model import PartyModel
from qpq_protocol.compute.workers import Workers
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.protocol.draft import Draft, Secrets
from qpq_protocol.protocol.envelope import differing_fields
from qpq_protocol.protocol.mandate import Mandate
from qpq_protocol.protocol.methods.dcr.method import ANCHORED_DUALS, DcrBody, DcrState
from qpq_protocol.protocol.methods.dcr.referee import DcrReferee
from qpq_protocol.protocol.methods.lists.bargainer import ListsBargainer
from qpq_protocol.protocol.methods.lists.blocks import encode_policy
from qpq_protocol.protocol.states import MethodState
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb


def draft_ruling(referee: DcrReferee) -> Draft:
    referee.close_round()
    return Draft(pb.Message(ruling=referee.due_ruling))


class DcrBargainer(ListsBargainer):
    """Asks the party's local solver for a proposal in each round."""

    referee: DcrReferee

    def __init__(self, referee: DcrReferee, mandate: Mandate, workers: Workers, secrets: Secrets) -> None:
        super().__init__(mandate, workers, secrets)
        self.referee = referee

    def draft(self, state: MethodState) -> Draft:
        match due := DcrState(state):
            case DcrState.MARKET:
                return self._draft_market()
            case DcrState.CP_PROPOSAL | DcrState.CDN_PROPOSAL:
                return self._draft_proposal()
            case DcrState.RULING:
                return draft_ruling(self.referee)
            case _:
                assert_never(due)

    def recall(self, entry: Entry) -> None:
        match body := DcrBody(entry.body):
            case DcrBody.PROPOSAL:
                self._draft_proposal()  # The solver's state must be as it was.
            case DcrBody.MARKET | DcrBody.WITHDRAWAL | DcrBody.RULING:
                pass
            case _:
                assert_never(body)

    def replay(self, entry: Entry, blocks: Sequence[bytes]) -> str | None:
        match body := DcrBody(entry.body):
            case DcrBody.MARKET:
                return self._replay_market(entry.message)
            case DcrBody.PROPOSAL | DcrBody.WITHDRAWAL:
                difference = self._replay_proposal(entry)
                return difference and f"{difference} in round {self.referee.round}"
            case DcrBody.RULING:
                return None  # The referee computes it again, and it uses no private input.
            case _:
                assert_never(body)

    def _model(self, party: ContentProvider | Cdn) -> PartyModel:
        model = super()._model(party)
        # Only this party's own hello counts: without the feature, release 0.1 wrote it, and this is a replay.
        model.from_today = ANCHORED_DUALS not in self.referee.hellos[self.role].features
        return model

    def _draft_proposal(self) -> Draft:
        solver, round_ = self.model.solver, self.referee.round
        if round_ == 1 and not solver.can_gain():
            return Draft(pb.Message(withdrawal=pb.Withdrawal()))
        offer = solver.propose(self.referee.rounds.consensus)
        report = offer.report
        proposal = pb.Proposal(
            round=round_,
            slack=report.slack,
            reach=report.reach,
            leverage=report.leverage,
            rebate=offer.rebate,
        )
        return Draft(pb.Message(proposal=proposal), offer.policy.map(encode_policy))

    def _replay_proposal(self, entry: Entry) -> str | None:
        due, said = self._draft_proposal(), entry.message
        if due.message.WhichOneof("body") != entry.body or not due.has_blocks(said.blocks):
            return entry.body
        if wrong := differing_fields(said.proposal, due.message.proposal):
            return f"reported {wrong[0]}"
        self.replayed_proposals += said.HasField("proposal")
        return None
