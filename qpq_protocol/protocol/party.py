"""What the provider or the CDN says when its turn comes."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from operator import attrgetter
from typing import Literal, get_args

from qpq_protocol.bargaining.caching.placement import require_capacities
from qpq_protocol.bargaining.distributed.consensus import Start
from qpq_protocol.bargaining.party_model import PartyModel, SolverFactory, role_of
from qpq_protocol.compute.workers import Workers
from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.digest import inputs_digest
from qpq_protocol.market.model import Block, Role
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.terms import Terms
from qpq_protocol.outcome import share
from qpq_protocol.pki.identity import Identity
from qpq_protocol.protocol import blocks as codec
from qpq_protocol.protocol import envelope, manifest, opening
from qpq_protocol.protocol.author import Draft, Secrets, recall_hello, require_unchanged
from qpq_protocol.protocol.bulk import MarketState
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.opening import Stance
from qpq_protocol.protocol.policy_digest import entries_of, policy_digest
from qpq_protocol.protocol.states import State
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb

Disclosure = Literal["relative", "absolute", "commitment"]


@dataclass(frozen=True, kw_only=True, repr=False)
class Mandate:
    """All that a party has decided before it negotiates. Choices that cannot work together are refused here."""

    party: ContentProvider | Cdn
    terms: Terms
    noisy_copy: ContentProvider | Cdn | None = None
    """If there is one, everything sent comes from it, and the true data decides only the final yes or no."""
    mediator: Role | None = None
    ccr: bool = False
    disclose: Disclosure = "relative"
    min_gain: float = 0.0
    solver: SolverFactory | None = None
    start: Callable[[], Sequence[Start]] | None = None
    """Called when the market is sent, so that a large start is not held for the rest of the negotiation."""
    limits: Limits = Limits()  # noqa: RUF009 (it is frozen)

    def __post_init__(self) -> None:
        terms, is_cdn = self.terms, isinstance(self.party, Cdn)
        refusals = {
            f"disclose must be one of {', '.join(get_args(Disclosure))}": self.disclose
            not in get_args(Disclosure),
            "min_gain must be a share of the baseline utility, zero or more": not 0
            <= self.min_gain
            < math.inf,
            f"max_rounds is past the limit max_rounds of {self.limits.max_rounds:,}": (
                terms.max_rounds > self.limits.max_rounds
            ),
            "the method ccr sends this side's margins away, so it needs a third-party mediator": (
                self.ccr and self.mediator is not Role.MEDIATOR
            ),
            "the method ccr cannot be combined with a warm start": self.ccr and self.start,
            "the method ccr cannot be combined with caching": self.ccr and terms.caching,
            "the method ccr cannot be combined with a solver of one's own": self.ccr and self.solver,
            "the method ccr cannot be combined with a fixed penalty": self.ccr and terms.fixed_penalty,
            "caching cannot be combined with a solver of the CDN's own": is_cdn
            and terms.caching
            and self.solver,
        }
        if problems := [problem for problem, applies in refusals.items() if applies]:
            raise InputError(*problems)
        if isinstance(self.party, Cdn) and terms.caching:
            require_capacities(self.party)

    @property
    def shown(self) -> ContentProvider | Cdn:
        return self.noisy_copy or self.party


class Party:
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
        self.role = role_of(mandate.party)
        self.mandate, self._identity, self._workers = mandate, identity, workers
        self.secrets, self._clock, self._listening = secrets, clock, listening
        self._bulk: MarketState
        self.gain = 0.0
        """The true gain, in money, from the policy that was put to this party."""
        self.disclosed = 0.0, 0.0
        """The gain and the baseline utility that its disclosure was made from."""
        self._inputs_digest = inputs_digest(mandate.shown, workers)

    @cached_property
    def position(self) -> PartyModel:
        """From the data that this party negotiates on."""
        return self._position(self.mandate.shown)

    @cached_property
    def true_model(self) -> PartyModel:
        return self._position(self.mandate.party) if self.mandate.noisy_copy else self.position

    def draft(self, negotiation: Negotiation) -> Draft:
        self._meet_market(negotiation)
        match negotiation.state:
            case State.CP_HELLO | State.CDN_HELLO:
                return Draft(pb.Message(hello=self._hello()))
            case State.CP_TERMS | State.CDN_TERMS:
                return Draft(pb.Message(terms=self._stance(int(self._clock())).to_wire()))
            case State.MARKET:
                return self._market(negotiation)
            case State.CP_PROPOSAL | State.CDN_PROPOSAL:
                return self._proposal(negotiation.round)
            case State.RULING:
                return Draft(pb.Message(ruling=negotiation.due_ruling()))
            case State.CP_MARGINS | State.CDN_MARGINS:
                return self._margins()
            case State.CP_DECISION | State.CDN_DECISION:
                return Draft(pb.Message(decision=self._decision(negotiation)))
            case _:
                return Draft(pb.Message(signature=self._signature(negotiation)))

    def recall(self, negotiation: Negotiation, entry: Entry) -> None:
        said = entry.message
        self._meet_market(negotiation)
        if entry.body == "hello":
            recall_hello(said.hello, self._hello())
        elif entry.body == "terms":
            require_unchanged(said.terms == self._stance(said.terms.issued_at).to_wire(), "other terms")
        elif entry.body == "proposal":
            self._proposal(negotiation.round)  # The solver's state must be as it was.
        elif entry.body == "decision":
            require_unchanged(
                self._decision(negotiation).accept == said.decision.accept, "another minimum gain"
            )

    def _meet_market(self, negotiation: Negotiation) -> None:
        if negotiation.bulk:
            self._bulk = negotiation.bulk
            if self.mandate.min_gain and self.position.baseline_utility <= 0:
                raise InputError(
                    "min_gain cannot work: it is a share of a baseline utility that is not positive"
                )

    def _hello(self) -> pb.Hello:
        return opening.hello(
            self._identity.chain,
            self.secrets("nonce"),
            self.mandate.limits,
            mediator=self.mandate.mediator,
            listening=self._listening,
            commitment=envelope.inputs_commitment(self.secrets("inputs"), self._inputs_digest),
        )

    def _stance(self, now: int) -> Stance:
        mandate = self.mandate
        return Stance(mandate.terms, now, mandate.ccr, mandate.noisy_copy is not None)

    def _market(self, negotiation: Negotiation) -> Draft:
        provider = self.mandate.shown
        assert isinstance(provider, ContentProvider)
        catalogue = provider.catalogue
        blocks = self._workers.hold(provider.blocks).map(attrgetter("public"))
        pages = list(
            codec.encode_catalogue(catalogue, provider.direct if self.mandate.terms.caching else None)
        )
        shapes = blocks.map(attrgetter("users", "candidates"))
        market = pb.Market(
            items=len(catalogue.items),
            zones=len(catalogue.zones),
            catalogue_pages=len(pages),
            warm_start=bool(self.mandate.start),
            shapes=[pb.BlockShape(users=users, candidates=count) for users, count in shapes],
        )
        manifest.check_market_size(market, negotiation.hellos)
        baseline = blocks.map(Block.baseline_policy).map(entries_of, blocks)
        market.baseline_digest = policy_digest(catalogue.items, baseline)
        encoded: list[Iterable[bytes]] = [pages, blocks.map(codec.encode_users)]
        if start := self.mandate.start:
            opening.check_features({"warm-start"}, negotiation.hellos)
            encoded.append(self._workers.hold(start()).view(codec.encode_start))
        return Draft(pb.Message(market=market), chain(*encoded), blocks)

    def _proposal(self, round_: int) -> Draft:
        solver = self.position.solver
        if round_ == 1 and not solver.can_gain():
            return Draft(pb.Message(withdrawal=pb.Withdrawal()))
        offer = solver.propose(self._bulk.consensus)
        report = offer.report
        proposal = pb.Proposal(
            round=round_,
            slack=report.slack,
            reach=report.reach,
            leverage=report.leverage,
            rebate=offer.rebate,
        )
        return Draft(pb.Message(proposal=proposal), offer.policy.map(codec.encode_policy))

    def _margins(self) -> Draft:
        margins = self.position.problem.margins
        salts = self._workers.hold([self.secrets(f"margins {index}") for index in range(len(margins))])
        return Draft(pb.Message(margins=pb.Margins()), margins.map(codec.encode_margins, salts))

    def _decision(self, negotiation: Negotiation) -> pb.Decision:
        """Whatever the rulings said, a party says yes only to a policy on which it has found its own gain."""
        bulk, truth = self._bulk, self.true_model
        at = bulk.policy, bulk.discount, self.position.placement(negotiation.policy_round)
        shown = self.position.gain(*at)
        self.gain = shown if truth is self.position else truth.gain(*at)
        self.disclosed = max(shown, 0.0), self.position.baseline_utility
        least = self.mandate.min_gain * truth.baseline_utility
        if not (self.gain > 0 and self.gain >= least and truth.problem.meets_floors(bulk.policy)):
            return pb.Decision(accept=False)
        return pb.Decision(
            accept=True, policy_digest=bulk.policy_digest, discount=bulk.discount, gain=self._disclosure()
        )

    def _disclosure(self) -> pb.Gain:
        gain, utility = self.disclosed
        if self.mandate.disclose == "commitment":
            return pb.Gain(commitment=envelope.gain_commitment(self.secrets("gain"), gain, utility))
        if self.mandate.disclose == "absolute":
            return pb.Gain(absolute=gain)
        return pb.Gain(relative=share(gain, utility))

    def _signature(self, negotiation: Negotiation) -> pb.Signature:
        first = negotiation.signatures.get(Role.CDN)
        statement = first.statement if first else negotiation.statement.SerializeToString()
        signature = self._identity.sign(envelope.signed_bytes(envelope.STATEMENT_TYPE, statement))
        return pb.Signature(statement=statement, signature=signature)

    def _position(self, party: ContentProvider | Cdn) -> PartyModel:
        bulk = self._bulk
        return PartyModel(
            party, bulk.terms, bulk.catalogue, bulk.direct, bulk.blocks, self._workers, self.mandate.solver
        )
