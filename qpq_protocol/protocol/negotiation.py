"""The referee. Live peers, a third party, resumption and the log verifier all run this same code."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from qpq_protocol.bargaining.distributed.stopping import Report, StoppingRule
from qpq_protocol.compute.workers import Shards, Workers
from qpq_protocol.market.model import Block, Role
from qpq_protocol.protocol import manifest, opening
from qpq_protocol.protocol.envelope import (
    STATEMENT_TYPE,
    check_signature,
    known_fields,
    negotiation_id,
    parse,
)
from qpq_protocol.protocol.opening import Stance
from qpq_protocol.protocol.rules import NAMES, Rule, Violation
from qpq_protocol.protocol.states import BODIES, NEXT, SPEAKER, State, When
from qpq_protocol.protocol.transcript import Admit, Entry, Transcript
from qpq_protocol.v1 import messages_pb2 as pb

if TYPE_CHECKING:
    from qpq_protocol.protocol.bulk import MarketState

_CANNOT_GAIN = {Role.CP: pb.REASON_CP_CANNOT_GAIN, Role.CDN: pb.REASON_CDN_CANNOT_GAIN}
_DECLINED = {Role.CP: pb.REASON_CP_DECLINED, Role.CDN: pb.REASON_CDN_DECLINED}
_PROVEN = {pb.REASON_CONVERGED, pb.REASON_NO_COMMON_GAIN, *_CANNOT_GAIN.values()}


class Negotiation:
    """For each message: `transcript.authenticate`, then `check`, then fetch its blocks, then `accept`.

    Without `workers` it judges all that can be judged without blocks. `latest_time` gives the latest time
    that a sender's clock may show.
    """

    def __init__(
        self,
        admit: Admit,
        workers: Workers | None = None,
        latest_time: Callable[[], float] = lambda: math.inf,
    ) -> None:
        self.transcript = Transcript(admit)
        self.state = State.CP_HELLO
        self._workers, self._latest_time = workers, latest_time
        self.hellos: dict[Role, pb.Hello] = {}
        self.host = Role.MEDIATOR
        """Who issues rulings, once both parties' hellos are in."""
        self.stances: dict[Role, Stance] = {}
        self.joint: Stance
        """The overlap of the stances, once both are in."""
        self.market = pb.Market()
        self.own_blocks: Shards[Block] | None = None
        """The provider's node sets this, so that it need not hold its market twice."""
        self.bulk: MarketState | None = None
        self.rulings: list[pb.Ruling] = []
        self.refusal: Violation | None = None
        """Why the state is REFUSED."""
        self.abort: Entry | None = None
        self.statement = pb.Statement()
        """Filled in as the negotiation goes, and complete when the first signature is due."""
        self.signatures: dict[Role, pb.Signature] = {}
        self._reports: dict[Role, Report] = {}
        self._due_ruling: pb.Ruling | None = None

    @property
    def speaker(self) -> Role | None:
        """Whose turn it is, or None after the end."""
        speaker = SPEAKER.get(self.state)
        return self.host if speaker is Role.MEDIATOR else speaker

    @property
    def round(self) -> int:
        return len(self.rulings) + 1

    @property
    def policy_round(self) -> int:
        """The round whose policy would be signed, or 0."""
        return self.rulings[-1].best_round if self.rulings else 0

    def check(self, entry: Entry) -> None:
        """Everything that can be refused before the message's blocks are received. Nothing changes."""
        self.transcript.check_place(entry)
        if entry.body == "abort" and self.state not in (State.SIGNED, State.ABORTED):
            Rule.BLOCK_LIST.require(not entry.message.blocks, "an abort lists blocks")
            return
        if entry.body not in BODIES[self.state]:
            raise Violation(Rule.TURN, f"a {entry.body} came in the state {self.state.name}")
        Rule.TURN.require(entry.sender is self.speaker, f"it was not {NAMES[entry.sender]}'s turn")
        market = self.market
        if entry.body == "market":
            market = entry.message.market
            manifest.check_market_size(market, self.hellos)
        manifest.check_block_list(entry.message, entry.body, market)

    def accept(self, entry: Entry, blocks: Sequence[bytes] = ()) -> None:
        """Judge the content of a checked message, whose blocks match their digests, and move on."""
        if entry.body == "abort":
            self.abort, self.state = entry, State.ABORTED
            return
        when = getattr(self, f"_on_{entry.body}")(entry, blocks)
        self.transcript.append(entry)
        self.state = NEXT[self.state, entry.body, when]
        if entry.body == "market":
            self.statement.terms_digest = self.transcript.hashes[-1]
        if self.state is State.CDN_SIGNATURE:
            self._complete_statement()

    def due_ruling(self) -> pb.Ruling:
        """The only true ruling on the current round. Without blocks it lacks the residuals and the duals."""
        if self._due_ruling is None:
            judgement = self._judge.judge(self._reports[Role.CP], self._reports[Role.CDN])
            ruling = self._due_ruling = pb.Ruling(
                round=judgement.round,
                gap=judgement.gap,
                no_deal_bound=judgement.no_deal_bound,
                verdict=f"VERDICT_{judgement.verdict.name}",  # type: ignore[arg-type]
                best_round=judgement.best_round,
            )
            if self.bulk:
                step = self.bulk.consensus.advance()
                ruling.primal_residual, ruling.dual_residual = step.primal_residual, step.dual_residual
                ruling.penalty, ruling.duals_digest = step.penalty, step.duals_digest
        return self._due_ruling

    def _on_hello(self, entry: Entry, _: Sequence[bytes]) -> When:
        opening.check_hello(entry.message.hello, entry.sender, entry.chain)
        self.hellos[entry.sender] = entry.message.hello
        if entry.sender is Role.CP:
            return When.ALWAYS
        try:
            self.statement.version = opening.common_version(self.hellos)
            self.host = opening.mediator_host(self.hellos[Role.CP], self.hellos[Role.CDN])
        except Violation as mismatch:
            self.refusal = mismatch
            return When.MISMATCH
        if self.host not in self.hellos:
            return When.THIRD_PARTY
        self.transcript.negotiation_id = negotiation_id(hello.nonce for hello in self.hellos.values())
        return When.ALWAYS

    def _on_terms(self, entry: Entry, _: Sequence[bytes]) -> When:
        stance = self.stances[entry.sender] = Stance.from_wire(entry.message.terms)
        Rule.CLOCK.require(stance.issued_at <= self._latest_time(), "the sender's clock is too far ahead")
        if entry.sender is Role.CDN:
            return When.ALWAYS
        try:
            self.joint = opening.meet(stance, self.stances[Role.CDN], self.host)
            opening.check_features(self.joint.features, self.hellos)
        except Violation as mismatch:
            self.refusal = mismatch
            return When.MISMATCH
        self._judge = StoppingRule(self.joint.terms)
        return When.ALWAYS

    def _on_market(self, entry: Entry, blocks: Sequence[bytes]) -> When:
        self.market = entry.message.market
        if self.market.warm_start:
            opening.check_features({"warm-start"}, self.hellos)
            Rule.START.require(not self.joint.ccr, "CCR has no rounds to start warm")
        if self._workers:
            from qpq_protocol.protocol.bulk import (
                MarketState,  # An auditor without blocks needs no compiled code.
            )

            self.bulk = MarketState(self._workers, self.joint.terms, self.market, blocks, self.own_blocks)
        return When.CCR if self.joint.ccr else When.ALWAYS

    def _on_proposal(self, entry: Entry, blocks: Sequence[bytes]) -> When:
        proposal = entry.message.proposal
        Rule.ROUND.require(
            proposal.round == self.round, f"a proposal for round {proposal.round} came in {self.round}"
        )
        Rule.REPORT.require(
            proposal.slack >= 0 and math.isfinite(proposal.reach) and 0 < proposal.leverage < math.inf,
            "a reported number is NaN or out of range",
        )
        report = self._reports[entry.sender] = Report(proposal.slack, proposal.reach, proposal.leverage)
        if self.bulk:
            self.bulk.take_proposal(entry.sender, proposal.rebate, report, blocks)
        return When.ALWAYS

    def _on_withdrawal(self, entry: Entry, _: Sequence[bytes]) -> When:
        Rule.ROUND.require(self.round == 1, "a withdrawal came after the first round")
        self.statement.reason = _CANNOT_GAIN[entry.sender]
        return When.ALWAYS

    def _on_ruling(self, entry: Entry, _: Sequence[bytes]) -> When:
        stated, ruling = known_fields(entry.message.ruling), self.due_ruling()
        if not self.bulk:
            for name in ("primal_residual", "dual_residual", "penalty", "duals_digest"):
                setattr(ruling, name, getattr(stated, name))
        wrong = [
            name
            for name in pb.Ruling.DESCRIPTOR.fields_by_name
            if getattr(stated, name) != getattr(ruling, name)
        ]
        Rule.RULING.require(not wrong, f"the ruling on round {ruling.round} has a false {', '.join(wrong)}")
        self.rulings.append(ruling)
        self._due_ruling = None
        if self.bulk and ruling.best_round == ruling.round:
            self.bulk.prefer_latest()
        if ruling.verdict == pb.VERDICT_CONTINUE:
            return When.ALWAYS
        if ruling.verdict == pb.VERDICT_NO_DEAL:
            self.statement.reason = pb.REASON_NO_COMMON_GAIN
            return When.NO_DEAL
        self.statement.reason = (
            pb.REASON_CONVERGED if ruling.verdict == pb.VERDICT_AGREE else pb.REASON_ROUND_LIMIT
        )
        return When.POLICY if ruling.best_round else When.NO_DEAL

    def _on_margins(self, entry: Entry, blocks: Sequence[bytes]) -> When:
        if self.bulk and blocks:
            self.bulk.take_margins(entry.sender, blocks)
        return When.ALWAYS

    def _on_solution(self, entry: Entry, blocks: Sequence[bytes]) -> When:
        solution = entry.message.solution
        Rule.SOLUTION.require(solution.reason in _PROVEN, "the solution gives a reason that CCR cannot have")
        self.statement.reason = solution.reason
        if solution.reason != pb.REASON_CONVERGED:
            return When.NO_DEAL
        low, high = self.joint.terms.discount_range
        Rule.SOLUTION.require(
            low <= solution.discount <= high, "the solution's discount is outside the range"
        )
        if self.bulk:
            self.bulk.take_solution(solution.discount, blocks)
        return When.POLICY

    def _on_decision(self, entry: Entry, _: Sequence[bytes]) -> When:
        decision, statement = entry.message.decision, self.statement
        if not decision.accept:
            statement.reason = _DECLINED[entry.sender]
            return When.NO_DEAL
        if self.bulk:
            statement.policy_digest, statement.discount = self.bulk.policy_digest, self.bulk.discount
        elif entry.sender is Role.CP:
            statement.policy_digest, statement.discount = decision.policy_digest, decision.discount
        low, high = self.joint.terms.discount_range
        Rule.DECISION.require(
            (decision.policy_digest, decision.discount) == (statement.policy_digest, statement.discount)
            and low <= decision.discount <= high,
            "the decision is on another policy or another discount",
        )
        gain = decision.gain
        Rule.DECISION.require(
            0 <= gain.relative < math.inf
            and 0 <= gain.absolute < math.inf
            and len(gain.commitment) in (0, 32),
            "the disclosed gain is malformed",
        )
        getattr(statement, entry.sender).gain.CopyFrom(known_fields(gain))
        statement.agreed = entry.sender is Role.CDN
        return When.ALWAYS

    def _on_signature(self, entry: Entry, _: Sequence[bytes]) -> When:
        signed = entry.message.signature
        stated = parse(pb.Statement, signed.statement, Rule.STATEMENT)
        Rule.STATEMENT.require(
            # Nobody signs a field that they do not know.
            stated == self.statement and known_fields(stated).ByteSize() == stated.ByteSize(),
            "the statement is not what was negotiated",
        )
        first = self.signatures.get(Role.CDN, signed)
        Rule.STATEMENT.require(
            signed.statement == first.statement, "the two signatures are on different bytes"
        )
        check_signature(
            Rule.STATEMENT_SIGNATURE, entry.chain, signed.signature, STATEMENT_TYPE, signed.statement
        )
        self.signatures[entry.sender] = signed
        return When.ALWAYS

    def _complete_statement(self) -> None:
        statement = self.statement
        statement.negotiation_id = self.transcript.negotiation_id
        statement.transcript = self.transcript.hashes[-1]
        statement.terms.CopyFrom(self.joint.to_wire())
        statement.converged = statement.reason in _PROVEN
        statement.mediator = opening.WIRE_ROLES[self.host]
        if self.host is Role.MEDIATOR:
            statement.mediator_certificate_sha256 = self.transcript.chains[Role.MEDIATOR].sha256
        for role, signatory in ((Role.CP, statement.cp), (Role.CDN, statement.cdn)):
            signatory.certificate_sha256 = self.transcript.chains[role].sha256
            signatory.inputs_commitment = self.hellos[role].inputs_commitment
            signatory.noisy = self.stances[role].noisy
            if not statement.agreed:
                signatory.ClearField("gain")
        if not statement.agreed:
            statement.policy_digest, statement.discount = self.market.baseline_digest, 0.0
        if self.rulings:
            statement.rounds = len(self.rulings)
            statement.ruling.CopyFrom(self.rulings[self.policy_round - 1 if statement.agreed else -1])
