"""Judging DCR's messages."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, assert_never

from qpq_protocol.bargaining.distributed.pace import Arithmetic
from qpq_protocol.bargaining.distributed.stopping import Report, StoppingRule
from qpq_protocol.compute.workers import Workers
from qpq_protocol.market.model import Role
from qpq_protocol.market.terms import Terms
from qpq_protocol.protocol.envelope import differing_fields
from qpq_protocol.protocol.manifest import check_block_list
from qpq_protocol.protocol.method import CANNOT_GAIN
from qpq_protocol.protocol.methods.dcr.method import ANCHORED_DUALS, DcrBody, DcrState
from qpq_protocol.protocol.methods.lists.referee import POLICY_BYTES, ListsReferee
from qpq_protocol.protocol.rules import Rule
from qpq_protocol.protocol.states import MethodState, When
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb

if TYPE_CHECKING:
    from qpq_protocol.protocol.methods.dcr.rounds import Rounds


class DcrReferee(ListsReferee):
    """Checks each proposal, and computes each ruling for itself."""

    def __init__(self, terms: Terms, hellos: Mapping[Role, pb.Hello], workers: Workers | None) -> None:
        super().__init__(terms, hellos, workers)
        self._stopping = StoppingRule(terms)
        self._reports: dict[Role, Report] = {}
        self._due_ruling: pb.Ruling | None = None

    @property
    def round(self) -> int:
        return len(self.rulings) + 1

    @cached_property
    def rounds(self) -> "Rounds":
        """The duals and the latest offers. Only a referee with workers has them."""
        from qpq_protocol.protocol.methods.dcr.rounds import Rounds  # It needs compiled code.

        anchored = all(ANCHORED_DUALS in hello.features for hello in self.hellos.values())
        return Rounds(self.decoded, Arithmetic.ANCHORED if anchored else Arithmetic.ORIGINAL)

    @property
    def due_ruling(self) -> pb.Ruling:
        """The ruling that the mediator must give, after `close_round`.

        Without blocks it lacks the residuals and the duals.
        """
        assert self._due_ruling
        return self._due_ruling

    def close_round(self) -> None:
        """Move the duals on both proposals, and work out the ruling. A second call does nothing."""
        if self._due_ruling:
            return
        judgement = self._stopping.judge(self._reports[Role.CP], self._reports[Role.CDN])
        ruling = self._due_ruling = pb.Ruling(
            round=judgement.round,
            gap=judgement.gap,
            no_deal_bound=judgement.no_deal_bound,
            verdict=pb.Verdict.Value(f"VERDICT_{judgement.verdict.name}"),
            best_round=judgement.best_round,
        )
        if self.workers:
            step = self.rounds.consensus.advance()
            ruling.primal_residual, ruling.dual_residual = step.primal_residual, step.dual_residual
            ruling.penalty, ruling.duals_digest = step.penalty, step.duals_digest

    def prepare(self, state: MethodState) -> None:
        if state is DcrState.RULING:
            self.close_round()  # While the mediator computes the same.

    def check_blocks(self, entry: Entry) -> None:
        match body := DcrBody(entry.body):
            case DcrBody.MARKET:
                self._check_market_blocks(entry)
            case DcrBody.PROPOSAL:
                self._check_user_blocks(entry, POLICY_BYTES)
            case DcrBody.WITHDRAWAL | DcrBody.RULING:
                check_block_list(entry)
            case _:
                assert_never(body)

    def blocks_go_to(self, entry: Entry, node: Role) -> bool:
        match body := DcrBody(entry.body):
            case DcrBody.MARKET | DcrBody.PROPOSAL | DcrBody.WITHDRAWAL | DcrBody.RULING:
                return True
            case _:
                assert_never(body)

    def accept(self, entry: Entry, blocks: Sequence[bytes]) -> When:
        match body := DcrBody(entry.body):
            case DcrBody.MARKET:
                self._take_market(entry.message.market, blocks)
            case DcrBody.PROPOSAL:
                self._take_proposal(entry.sender, entry.message.proposal, blocks)
            case DcrBody.WITHDRAWAL:
                Rule.ROUND.require(self.round == 1, "a withdrawal came after the first round")
                self.reason = CANNOT_GAIN[entry.sender]
            case DcrBody.RULING:
                return self._take_ruling(entry.message.ruling)
            case _:
                assert_never(body)
        return When.ALWAYS

    def _take_proposal(self, sender: Role, proposal: pb.Proposal, blocks: Sequence[bytes]) -> None:
        Rule.ROUND.require(
            proposal.round == self.round, f"a proposal for round {proposal.round} came in {self.round}"
        )
        Rule.REPORT.require(
            proposal.slack >= 0 and math.isfinite(proposal.reach) and 0 < proposal.leverage < math.inf,
            "a reported number is NaN or out of range",
        )
        report = self._reports[sender] = Report(proposal.slack, proposal.reach, proposal.leverage)
        if self.workers:
            self.rounds.take_proposal(sender, proposal.rebate, report, blocks)

    def _take_ruling(self, stated: pb.Ruling) -> When:
        self.close_round()
        ruling = self.due_ruling
        if not self.workers:
            for name in ("primal_residual", "dual_residual", "penalty", "duals_digest"):
                setattr(ruling, name, getattr(stated, name))
        wrong = differing_fields(stated, ruling)
        Rule.RULING.require(not wrong, f"the ruling on round {ruling.round} has a false {', '.join(wrong)}")
        self.rulings.append(ruling)
        self._due_ruling = None
        if self.workers and ruling.best_round == ruling.round:
            self.rounds.prefer_latest()
        if ruling.verdict == pb.VERDICT_CONTINUE:
            return When.ALWAYS
        if ruling.verdict == pb.VERDICT_NO_DEAL:
            self.reason = pb.REASON_NO_COMMON_GAIN
            return When.NO_DEAL
        self.reason = pb.REASON_CONVERGED if ruling.verdict == pb.VERDICT_AGREE else pb.REASON_ROUND_LIMIT
        return When.POLICY if ruling.best_round else When.NO_DEAL
