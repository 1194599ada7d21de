"""The referee. Live peers, a third party, resumption and the log verifier all run this same code."""

import math
from collections.abc import Callable, Sequence
from typing import assert_never

from qpq_protocol.compute.workers import Workers
from qpq_protocol.market.model import Role
from qpq_protocol.protocol import manifest, opening
from qpq_protocol.protocol.envelope import (
    STATEMENT_TYPE,
    check_signature,
    known_fields,
    negotiation_id,
    parse,
)
from qpq_protocol.protocol.method import PROVEN
from qpq_protocol.protocol.methods.registry import ALLOWED, NEXT, SPEAKER, Referee, new_referee
from qpq_protocol.protocol.rules import NAMES, Rule, Violation
from qpq_protocol.protocol.stance import Stance, meet
from qpq_protocol.protocol.states import AnyState, Body, MethodState, State, When
from qpq_protocol.protocol.transcript import Admit, Entry, Transcript
from qpq_protocol.v1 import messages_pb2 as pb
from qpq_protocol.v1.service_pb2 import Envelope

_DECLINED = {Role.CP: pb.REASON_CP_DECLINED, Role.CDN: pb.REASON_CDN_DECLINED}


class Negotiation:
    """Judges the opening and the outcome, and hands the messages between them to the method's referee.

    For each message: `transcript.authenticate`, then `check`, then fetch its blocks, then `accept`.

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
        self.state: AnyState = State.CP_HELLO
        self._workers, self._latest_time = workers, latest_time
        self.hellos: dict[Role, pb.Hello] = {}
        self.host = Role.MEDIATOR
        """Who issues rulings, once both parties' hellos are in."""
        self.stances: dict[Role, Stance] = {}
        self.joint: Stance
        """The overlap of the stances, once both are in."""
        self._referee: Referee | None = None
        self.refusal: Violation | None = None
        """Why the state is REFUSED."""
        self.abort: Entry | None = None
        self.statement = pb.Statement()
        """Filled in as the negotiation goes, and complete when the first signature is due."""
        self.signatures: dict[Role, pb.Signature] = {}

    @property
    def speaker(self) -> Role | None:
        """Whose turn it is, or None after the end."""
        speaker = SPEAKER.get(self.state)
        return self.host if speaker is Role.MEDIATOR else speaker

    @property
    def referee(self) -> Referee:
        """The method's own referee, once the terms have met."""
        assert self._referee
        return self._referee

    @property
    def rulings(self) -> Sequence[pb.Ruling]:
        return self._referee.rulings if self._referee else ()

    @property
    def keeps_blocks(self) -> bool:
        """Whether the method has every node keep its blocks."""
        return bool(self._referee) and self.joint.method.keeps_blocks

    def blocks_go_to(self, entry: Entry, node: Role) -> bool:
        """Whether that node may see the blocks of a checked message."""
        return entry.body not in tuple(Body) and self.referee.blocks_go_to(entry, node)

    def prepare(self) -> None:
        """Do any work that judging the next message will need, so as not to wait idle for it."""
        if isinstance(self.state, MethodState):
            self.referee.prepare(self.state)

    def check(self, entry: Entry) -> None:
        """Refuse all that can be refused before the message's blocks are received. It changes no state."""
        self.transcript.check_place(entry)
        if entry.body == "abort" and self.state not in (State.SIGNED, State.ABORTED):
            Rule.BLOCK_LIST.require(not entry.message.blocks, "an abort lists blocks")
            return
        if (self.state, entry.body) not in ALLOWED:
            raise Violation(Rule.TURN, f"a {entry.body} came in the state {self.state.name}")
        Rule.TURN.require(entry.sender is self.speaker, f"it was not {NAMES[entry.sender]}'s turn")
        if isinstance(self.state, MethodState):
            self.referee.check_blocks(entry)
        else:
            manifest.check_block_list(entry)

    def accept(self, entry: Entry, blocks: Sequence[bytes] = ()) -> None:
        """Judge the content of a checked message, whose blocks match their digests, and move on."""
        if entry.body == Body.ABORT:
            self.abort, self.state = entry, State.ABORTED
            return
        is_methods = isinstance(self.state, MethodState)
        when = self.referee.accept(entry, blocks) if is_methods else self._judge(entry)
        self.transcript.append(entry)
        self.state = NEXT[self.state, entry.body, when]
        if is_methods:
            self.statement.reason = self.referee.reason
            # A method's first message is the market.
            self.statement.terms_digest = self.statement.terms_digest or self.transcript.hashes[-1]
        if self.state is State.CDN_SIGNATURE:
            self._complete_statement()

    def accept_copied_signature(self, signature: bytes) -> None:
        """End with the provider's signature from its agreement, in place of the message that would have brought it."""
        Rule.TURN.require(self.state is State.CP_SIGNATURE, "the provider's signature was not due")
        signed = pb.Signature(statement=self.signatures[Role.CDN].statement, signature=signature)
        message = self.transcript.place(pb.Message(signature=signed), Role.CP)
        unsigned = Envelope(payload=message.SerializeToString())
        self.accept(Entry(unsigned, message, Role.CP, self.transcript.chains[Role.CP], Body.SIGNATURE))

    def _judge(self, entry: Entry) -> str:
        match body := Body(entry.body):
            case Body.HELLO:
                return self._on_hello(entry)
            case Body.TERMS:
                return self._on_terms(entry)
            case Body.DECISION:
                return self._on_decision(entry)
            case Body.SIGNATURE:
                return self._on_signature(entry)
            case Body.ABORT:
                raise AssertionError("an abort has no place in the table")
            case _:
                assert_never(body)

    def _on_hello(self, entry: Entry) -> When:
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

    def _on_terms(self, entry: Entry) -> str:
        stance = self.stances[entry.sender] = Stance.from_wire(entry.message.terms)
        Rule.CLOCK.require(stance.issued_at <= self._latest_time(), "the sender's clock is too far ahead")
        if entry.sender is Role.CDN:
            return When.ALWAYS
        try:
            self.joint = meet(stance, self.stances[Role.CDN], self.host)
            opening.check_features(self.joint.features, self.hellos)
        except Violation as mismatch:
            self.refusal = mismatch
            return When.MISMATCH
        self._referee = new_referee(self.joint.method, self.joint.terms, self.hellos, self._workers)
        return self.joint.method.name

    def _on_decision(self, entry: Entry) -> When:
        decision, statement = entry.message.decision, self.statement
        if not decision.accept:
            statement.reason = _DECLINED[entry.sender]
            return When.NO_DEAL
        if table := self.referee.on_the_table():
            statement.policy_digest, statement.discount, statement.savings_percent = table
        elif entry.sender is Role.CP:
            statement.policy_digest, statement.discount = decision.policy_digest, decision.discount
        low, high = self.joint.terms.discount_range
        Rule.DECISION.require(
            (decision.policy_digest, decision.discount) == (statement.policy_digest, statement.discount)
            and low <= decision.discount <= high
            and decision.savings_percent == statement.savings_percent,
            "the decision is on another policy, or on another discount or share",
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

    def _on_signature(self, entry: Entry) -> When:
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
        statement.converged = statement.reason in PROVEN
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
            statement.policy_digest, statement.discount = self.referee.baseline_digest, 0.0
            statement.savings_percent = 0
        if self.rulings:
            statement.rounds = len(self.rulings)
            statement.ruling.CopyFrom(self.rulings[self.referee.policy_round - 1 if statement.agreed else -1])
