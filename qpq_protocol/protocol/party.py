"""What the provider or the CDN says when its turn comes."""

from collections.abc import Callable
from typing import assert_never

from qpq_protocol.compute.workers import Workers
from qpq_protocol.market.digest import inputs_digest
from qpq_protocol.market.model import Role
from qpq_protocol.pki.identity import Identity
from qpq_protocol.protocol import envelope, opening
from qpq_protocol.protocol.author import recall_hello
from qpq_protocol.protocol.draft import Draft, Secrets, require_unchanged
from qpq_protocol.protocol.mandate import Mandate
from qpq_protocol.protocol.methods.authors import AnyBargainer, new_bargainer
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.stance import Stance
from qpq_protocol.protocol.states import Body, MethodState, State
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb


class Party:
    """Writes a party's hello, terms and signature, and asks its method's bargainer for the rest."""

    def __init__(
        self,
        mandate: Mandate,
        identity: Identity,
        workers: Workers,
        secrets: Secrets,
        clock: Callable[[], float],
        *,
        listening: bool,
    ) -> None:
        self.role = mandate.choices.role
        self._mandate, self._identity, self._workers = mandate, identity, workers
        self._secrets, self._clock, self._listening = secrets, clock, listening
        self._bargainer: AnyBargainer | None = None
        self._inputs_digest = b""

    def prepare(self) -> None:
        self._inputs_digest = self._inputs_digest or inputs_digest(self._mandate.shown, self._workers)

    def bargainer(self, negotiation: Negotiation) -> AnyBargainer:
        """This party's bargainer, which is made on first use. There is one only once the terms have met."""
        if self._bargainer is None:
            self._bargainer = new_bargainer(negotiation.referee, self._mandate, self._workers, self._secrets)
        return self._bargainer

    def draft(self, negotiation: Negotiation) -> Draft:
        match state := negotiation.state:
            case MethodState():
                return self.bargainer(negotiation).draft(state)
            case State.CP_HELLO | State.CDN_HELLO:
                return Draft(pb.Message(hello=self._hello()))
            case State.CP_TERMS | State.CDN_TERMS:
                self._mandate.method.check_hellos(negotiation.hellos)
                return Draft(pb.Message(terms=self._terms(int(self._clock()))))
            case State.CP_DECISION | State.CDN_DECISION:
                return Draft(pb.Message(decision=self.bargainer(negotiation).decide()))
            case State.CDN_SIGNATURE | State.CP_SIGNATURE:
                return Draft(pb.Message(signature=self._signature(negotiation)))
            case State.MEDIATOR_HELLO | State.SIGNED | State.REFUSED | State.ABORTED:
                raise AssertionError(f"no party speaks in {state.name}")
            case _:
                assert_never(state)

    def recall(self, negotiation: Negotiation, entry: Entry) -> None:
        said = entry.message
        if entry.body not in tuple(Body):
            self.bargainer(negotiation).recall(entry)
            return
        match body := Body(entry.body):
            case Body.HELLO:
                recall_hello(said.hello, self._hello())
            case Body.TERMS:
                require_unchanged(said.terms == self._terms(said.terms.issued_at), "other terms")
            case Body.DECISION:
                accept = self.bargainer(negotiation).decide().accept
                require_unchanged(
                    accept == said.decision.accept, "another minimum gain, or other observed traffic"
                )
            case Body.SIGNATURE | Body.ABORT:
                pass
            case _:
                assert_never(body)

    def _hello(self) -> pb.Hello:
        self.prepare()
        return opening.hello(
            self._identity.chain,
            self._secrets("nonce"),
            self._mandate.choices.limits,
            mediator=self._mandate.choices.host,
            listening=self._listening,
            commitment=envelope.inputs_commitment(self._secrets("inputs"), self._inputs_digest),
        )

    def _terms(self, now: int) -> pb.Terms:
        mandate = self._mandate
        return Stance(mandate.choices.terms, now, mandate.method, mandate.noisy_copy is not None).to_wire()

    def _signature(self, negotiation: Negotiation) -> pb.Signature:
        first = negotiation.signatures.get(Role.CDN)
        statement = first.statement if first else negotiation.statement.SerializeToString()
        signature = self._identity.sign(envelope.signed_bytes(envelope.STATEMENT_TYPE, statement))
        return pb.Signature(statement=statement, signature=signature)
