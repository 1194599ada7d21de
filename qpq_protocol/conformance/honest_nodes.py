"""The honest nodes that the suite plays, and the referee that they share. There is no I/O here."""

import hmac
import secrets
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol.bargaining.distributed.consensus import Start
from qpq_protocol.bargaining.duals import Duals
from qpq_protocol.compute.workers import Threads
from qpq_protocol.conformance.market import OBSERVED, SampleMarket, flatten
from qpq_protocol.conformance.setup import Setup
from qpq_protocol.limits import Limits
from qpq_protocol.market.deliveries import Deliveries
from qpq_protocol.market.model import Block, Role
from qpq_protocol.pki.chain import CertificateError, Chain
from qpq_protocol.pki.identity import Identity
from qpq_protocol.protocol.author import MessageAuthor
from qpq_protocol.protocol.bargainer import Bargainer
from qpq_protocol.protocol.choices import MEDIATORS, Choices
from qpq_protocol.protocol.mandate import Mandate
from qpq_protocol.protocol.manifest import describe_block
from qpq_protocol.protocol.methods.dcr.referee import DcrReferee
from qpq_protocol.protocol.methods.dcr.rounds import Rounds
from qpq_protocol.protocol.methods.lists.market_state import MarketState
from qpq_protocol.protocol.methods.lists.referee import ListsReferee
from qpq_protocol.protocol.methods.registry import METHODS
from qpq_protocol.protocol.methods.savings.referee import SavingsReferee
from qpq_protocol.protocol.methods.tariff.referee import TariffReferee
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.party import Party
from qpq_protocol.protocol.third_party import ThirdParty
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb
from qpq_protocol.v1.service_pb2 import Envelope


@dataclass
class UnsignedMessage:
    """A message that is in its place but not yet signed, so that a case can alter any part of it."""

    message: pb.Message
    blocks: list[bytes]
    sender: Role
    identity: Identity

    def set_blocks(self, blocks: Iterable[bytes]) -> None:
        self.blocks = list(blocks)
        del self.message.blocks[:]
        self.message.blocks.extend(map(describe_block, self.blocks))


class RuledProposal(NamedTuple):
    """The provider's proposal, and the gap that was ruled for it."""

    policy: Floats
    discount: float
    gap: float


class HonestNodes:
    """An honest node for every role. The counterparty takes its messages from them."""

    def __init__(
        self,
        market: SampleMarket,
        setup: Setup,
        identities: Mapping[Role, Identity],
        seed: bytes | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self.market, self._setup, self.identities = market, setup, identities
        workers = Threads(1)
        self.negotiation = Negotiation(self._admit, workers)
        self.transcript = self.negotiation.transcript
        self.blocks: list[Sequence[bytes]] = []
        """The blocks of each message in the transcript."""
        self.rounds: list[RuledProposal] = []
        seed = seed or secrets.token_bytes(32)
        mediator = next((name for name, host in MEDIATORS.items() if host is setup.mediator), None)
        self._speakers: dict[Role, MessageAuthor] = {}
        for role, identity in identities.items():
            secret = partial(_secret, seed, role)
            if role is Role.MEDIATOR:
                self._speakers[role] = ThirdParty(identity.chain, secret, Limits())
                continue
            start = [_start(block.public) for block in market.provider.blocks]
            meters = role is Role.CDN and METHODS[setup.method].shares_savings
            mandate = Mandate(
                method=METHODS[setup.method],
                choices=Choices(
                    role=role,
                    terms=setup.terms,
                    method=setup.method,
                    mediator=mediator,
                    min_users=setup.min_users,
                ),
                party=market.provider if role is Role.CP else market.cdn,
                start=start.copy if setup.warm and role is Role.CP else None,
                observed=Deliveries.load(market.folder / OBSERVED) if meters else None,
            )
            listening = setup.mediator is not Role.MEDIATOR and setup.listens == (role is setup.role)
            self._speakers[role] = Party(mandate, identity, workers, secret, clock, listening=listening)

    @property
    def lists(self) -> MarketState:
        """The market's blocks, under DCR or CCR."""
        referee = self.negotiation.referee
        assert isinstance(referee, ListsReferee)
        return referee.decoded

    @property
    def dcr(self) -> Rounds:
        referee = self.negotiation.referee
        assert isinstance(referee, DcrReferee)
        return referee.rounds

    @property
    def tariff(self) -> TariffReferee:
        referee = self.negotiation.referee
        assert isinstance(referee, TariffReferee)
        return referee

    @property
    def savings(self) -> SavingsReferee:
        referee = self.negotiation.referee
        assert isinstance(referee, SavingsReferee)
        return referee

    def bargainer(self, role: Role) -> Bargainer:
        party = self._speakers[role]
        assert isinstance(party, Party)
        return party.bargainer(self.negotiation)

    def draft(self) -> UnsignedMessage:
        """The honest message that is due."""
        role = self.negotiation.speaker
        assert role
        draft = self._speakers[role].draft(self.negotiation)
        move = self.place(draft.message, role)
        move.set_blocks(draft.blocks)
        return move

    def place(self, message: pb.Message, role: Role | None = None) -> UnsignedMessage:
        role = role or self.negotiation.speaker
        assert role
        return UnsignedMessage(self.transcript.place(message, role), [], role, self.identities[role])

    def sign(self, move: UnsignedMessage) -> Envelope:
        return self.transcript.sign(move.message, move.sender, move.identity)

    def accept(self, envelope: Envelope, blocks: Sequence[bytes]) -> Entry:
        entry = self.transcript.authenticate(envelope)
        self.negotiation.check(entry)
        self.negotiation.accept(entry, blocks)
        self.blocks.append(blocks)
        if entry.body == "ruling":
            offer = self.dcr.offers[Role.CP]
            policy = flatten(self.lists.blocks, offer.policy)
            self.rounds.append(
                RuledProposal(policy, self.dcr.consensus.discount(offer), entry.message.ruling.gap)
            )
        return entry

    def another(self) -> "HonestNodes":
        """A new negotiation between the same identities."""
        return HonestNodes(self.market, self._setup, self.identities)

    def copy(self) -> "HonestNodes":
        copy = self.another()
        for entry, blocks in zip(self.transcript.entries, self.blocks, strict=True):
            copy.accept(entry.envelope, blocks)
        return copy

    def rehearse(self) -> "HonestNodes":
        """Play every part, to the end."""
        while self.negotiation.speaker:
            move = self.draft()
            self.accept(self.sign(move), move.blocks)
        return self

    def _admit(self, role: Role, chain: Chain) -> None:
        if role not in self.identities or chain.sha256 != self.identities[role].chain.sha256:
            raise CertificateError(f"{chain} is not the identity of that role")


def _secret(seed: bytes, role: Role, purpose: str) -> bytes:
    return hmac.digest(seed, f"{role} {purpose}".encode(), "sha256")


def _start(block: Block) -> Start:
    """A warm start with other duals and penalties than a cold one, so that ignoring it shows in round 1."""
    duals = Duals(np.array([0, 2], np.int32), np.array([0.03125, -0.0625]))
    return Start(block.baseline_policy(), duals, np.full(block.users, 0.125))
