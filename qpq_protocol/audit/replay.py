"""Replaying one party's part of a kept transcript from the inputs that it has opened.

The code that spoke for the party speaks again, and must say the same, bit for bit. That shows that the
messages came from the committed inputs. It cannot show that those inputs were true.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

from qpq_protocol._util.release import RELEASE
from qpq_protocol._util.text import quoted
from qpq_protocol.audit.openings import Opening
from qpq_protocol.bargaining.party_model import SolverFactory, role_of
from qpq_protocol.compute.workers import Workers
from qpq_protocol.errors import InputError, VerificationError
from qpq_protocol.limits import Limits
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.digest import inputs_digest
from qpq_protocol.market.model import Role
from qpq_protocol.market.noise.key_file import read_key
from qpq_protocol.market.noise.protection import Protection
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.pki.identity import Identity
from qpq_protocol.protocol.author import Draft
from qpq_protocol.protocol.envelope import inputs_commitment, parse
from qpq_protocol.protocol.manifest import describe_block
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.party import Disclosure, Mandate, Party
from qpq_protocol.protocol.rules import NAMES, Rule
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import blocks_pb2
from qpq_protocol.v1 import messages_pb2 as pb


class Replayed(NamedTuple):
    """What a replay showed to have come from a party's committed inputs."""

    role: str
    proposals: int
    gain: float | None
    """In money, or None where the statement holds no gain. For a protected party, its noisy copy's."""


def negotiated_copy(party: ContentProvider | Cdn, protection: Protection | None) -> ContentProvider | Cdn:
    """The data that a party spoke from. A missing key is an error here, since a new one would be of no use."""
    if protection is None:
        return party
    if (key := protection.key) is None:
        raise InputError("this needs the key that drew the noise (--noise-key, or Protection(key=...))")
    return replace(protection, key=key if isinstance(key, bytes) else read_key(Path(key))).noisy_copy(party)


def opens(opening: Opening, shown: ContentProvider | Cdn, statement: pb.Statement, workers: Workers) -> bool:
    committed: bytes = getattr(statement, opening.role).inputs_commitment
    return inputs_commitment(opening.salt, inputs_digest(shown, workers)) == committed


@dataclass(frozen=True, repr=False)
class AuditInputs:
    """All that a party hands to an auditor."""

    inputs: ContentProvider | Cdn
    opening: Opening
    gain_opening: Opening | None
    protection: Protection | None
    solver: SolverFactory | None


class Replay:
    """An observer for `check_log`, over a negotiation that has been verified to end in `statement`."""

    def __init__(self, evidence: AuditInputs, statement: pb.Statement, workers: Workers) -> None:
        opening, self._role = evidence.opening, role_of(evidence.inputs)
        self._name, self._statement, self._workers = NAMES[self._role], statement, workers
        self._signatory: pb.Signatory = getattr(statement, self._role)
        self._secrets = {"inputs": opening.salt}
        self._solver, self._proposals = evidence.solver, 0
        self._release = str(opening.fields.get("release", RELEASE))
        self._party: Party | None = None
        opening.require_same_negotiation(statement)
        self._refuse_incomplete(evidence)
        self._shown = negotiated_copy(evidence.inputs, evidence.protection)
        if not opens(opening, self._shown, statement, workers):
            raise VerificationError(
                f"these are not the inputs that {self._name} committed to in its first message"
                + (", or not its delta, epsilon and noise key" if self._signatory.noisy else "")
            )

    def _refuse_incomplete(self, evidence: AuditInputs) -> None:
        name, gain = self._name, evidence.gain_opening
        if evidence.opening.role is not self._role:
            raise InputError(f"{evidence.opening.path} is not {name}'s opening, but the tables are {name}'s")
        if self._signatory.noisy != (evidence.protection is not None):
            raise InputError(
                f"{name} negotiated on a noisy copy: give its --protect, --epsilon and --noise-key"
                if self._signatory.noisy
                else f"{name} negotiated without protection: replay it without any"
            )
        if evidence.opening.fields.get("own_solver") and not evidence.solver:
            raise InputError(
                f"{name} used a solver of its own, so it can be replayed only from Python: verify(..., solver=)"
            )
        if self._signatory.gain.commitment:
            if not gain or gain.role is not self._role:
                raise InputError(f"{name} committed to its gain: give its gain-opening.json (--open-gain)")
            self._secrets["gain"] = gain.salt

    @property
    def result(self) -> Replayed:
        gain = self._party.disclosed[0] if self._party and self._statement.agreed else None
        return Replayed(str(self._role), self._proposals, gain)

    def __call__(self, negotiation: Negotiation, entry: Entry, blocks: Sequence[bytes]) -> None:
        if entry.sender is not self._role:
            return
        if entry.body == "market":
            self._market(negotiation, entry.message)
        elif entry.body in ("proposal", "withdrawal"):
            self._proposal(negotiation, entry)
        elif entry.body == "margins":
            self._margins(negotiation, entry.message, blocks)
        # A party may say no for reasons of its own, and a yes that the other side refused binds nobody.
        elif entry.body == "decision" and self._statement.agreed:
            due = self._draft(negotiation).message.decision
            self._require(due.accept, "yes")
            said = entry.message.decision.gain
            self._require(_figures(said) == _figures(due.gain), "reported gain")

    def _market(self, negotiation: Negotiation, said: pb.Message) -> None:
        """A warm start is the provider's free choice, and is taken as it was sent."""
        due = self._draft(negotiation)
        due.message.market.warm_start = said.market.warm_start
        listed = said.blocks[: said.market.catalogue_pages + len(said.market.shapes)]
        self._require(due.message.market == said.market and _same_blocks(due, listed), "market")

    def _proposal(self, negotiation: Negotiation, entry: Entry) -> None:
        due, said, when = self._draft(negotiation), entry.message, f"in round {negotiation.round}"
        self._require(due.message.WhichOneof("body") == entry.body, f"{entry.body} {when}")
        if entry.body == "proposal":
            self._require(_same_blocks(due, said.blocks), f"proposal {when}")
            for name in pb.Proposal.DESCRIPTOR.fields_by_name:
                same = getattr(said.proposal, name) == getattr(due.message.proposal, name)
                self._require(same, f"reported {name} {when}")
            self._proposals += 1

    def _margins(self, negotiation: Negotiation, said: pb.Message, blocks: Sequence[bytes]) -> None:
        if not blocks:
            raise InputError(
                f"this transcript lacks {self._name}'s margins: under CCR, replay its own or the mediator's"
            )
        for index, block in enumerate(blocks):
            self._secrets[f"margins {index}"] = parse(blocks_pb2.MarginsBlock, block, Rule.MARGINS).salt
        self._require(_same_blocks(self._draft(negotiation), said.blocks), "margins")

    def _draft(self, negotiation: Negotiation) -> Draft:
        if self._party is None:
            terms = negotiation.joint.terms
            mandate = Mandate(
                party=self._shown,
                terms=terms,
                mediator=Role.MEDIATOR if negotiation.joint.ccr else None,
                ccr=negotiation.joint.ccr,
                disclose=_disclosure(self._signatory.gain),
                solver=self._solver,
                limits=Limits(max_rounds=terms.max_rounds),
            )
            unused = Identity.generate("replay")  # Nothing that is replayed is signed.
            self._party = Party(
                mandate, unused, self._workers, self._secrets.__getitem__, float, listening=False
            )
        return self._party.draft(negotiation)

    def _require(self, holds: bool, what: str) -> None:
        if holds:
            return
        problem = f"{self._name}'s {what} did not come from its committed inputs, by this version's solver"
        if self._release != RELEASE:
            problem += f". It says that it used release {quoted(self._release)}: replay it with that one"
        raise VerificationError(problem)


def _same_blocks(due: Draft, listed: Sequence[pb.BlockDigest]) -> bool:
    pairs = zip_longest(map(describe_block, due.blocks), listed)
    return all(made and said and made.sha256 == said.sha256 for made, said in pairs)


def _figures(gain: pb.Gain) -> list[tuple[str, object]]:
    return [(field.name, value) for field, value in gain.ListFields()]


def _disclosure(gain: pb.Gain) -> Disclosure:
    return "commitment" if gain.commitment else "absolute" if gain.HasField("absolute") else "relative"
