"""Replaying one party's part of a kept transcript from the inputs that it has opened.

The code that spoke for the party speaks again, and must say the same, bit for bit. That shows that the
messages came from the committed inputs. It cannot show that those inputs were true.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, assert_never

from qpq_protocol._util.release import RELEASE
from qpq_protocol._util.text import quoted
from qpq_protocol.audit.openings import Opening
from qpq_protocol.bargaining.party_model import SolverFactory, role_of
from qpq_protocol.compute.workers import Workers
from qpq_protocol.errors import InputError, VerificationError
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.deliveries import Deliveries
from qpq_protocol.market.digest import inputs_digest
from qpq_protocol.market.noise.key_file import read_key
from qpq_protocol.market.noise.protection import Protection
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.protocol.choices import Choices, Disclosure
from qpq_protocol.protocol.envelope import inputs_commitment
from qpq_protocol.protocol.mandate import Mandate
from qpq_protocol.protocol.methods.authors import AnyBargainer, new_bargainer
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.rules import NAMES
from qpq_protocol.protocol.states import Body
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb


class Replayed(NamedTuple):
    """What a replay showed to have come from a party's committed inputs.

    Attributes:
        role: "cp" or "cdn".
        proposals: How many of its proposals were made again and found the same.
        gain: In money, or None where the statement holds no gain. For a protected party, its noisy copy's.
    """

    role: str
    proposals: int
    gain: float | None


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
    observed: Deliveries | None


class Replay:
    """An observer for `check_log`, over a negotiation that has been verified to end in `statement`."""

    def __init__(self, handed: AuditInputs, statement: pb.Statement, workers: Workers) -> None:
        opening, self._role = handed.opening, role_of(handed.inputs)
        self._name, self._statement, self._workers = NAMES[self._role], statement, workers
        self._signatory: pb.Signatory = getattr(statement, self._role)
        self._secrets = {"inputs": opening.salt}
        self._handed, self._stored = handed, Choices.from_replay(opening.fields, opening.path)
        self._release = str(opening.fields.get("release", RELEASE))
        self._bargainer: AnyBargainer | None = None
        opening.require_same_negotiation(statement)
        self._refuse_incomplete(handed)
        self._shown = negotiated_copy(handed.inputs, handed.protection)
        if not opens(opening, self._shown, statement, workers):
            raise VerificationError(
                f"these are not the inputs that {self._name} committed to in its first message"
                + (", or not its delta, epsilon and noise key" if self._signatory.noisy else "")
            )

    def _refuse_incomplete(self, handed: AuditInputs) -> None:
        name, gain = self._name, handed.gain_opening
        if handed.opening.role is not self._role:
            raise InputError(f"{handed.opening.path} is not {name}'s opening, but the tables are {name}'s")
        if self._signatory.noisy != (handed.protection is not None):
            raise InputError(
                f"{name} negotiated on a noisy copy: give its --protect, --epsilon and --noise-key"
                if self._signatory.noisy
                else f"{name} negotiated without protection: replay it without any"
            )
        if handed.opening.fields.get("own_solver") and not handed.solver:
            raise InputError(
                f"{name} used a solver of its own, so it can be replayed only from Python: verify(..., solver=)"
            )
        if self._signatory.gain.commitment:
            if not gain or gain.role is not self._role:
                raise InputError(f"{name} committed to its gain: give its gain-opening.json (--open-gain)")
            self._secrets["gain"] = gain.salt

    @property
    def result(self) -> Replayed:
        bargainer = self._bargainer
        gain = bargainer.disclosed[0] if bargainer and self._statement.agreed else None
        return Replayed(str(self._role), bargainer.replayed_proposals if bargainer else 0, gain)

    @property
    def notes(self) -> list[str]:
        """What the replay has left unchecked."""
        return self._bargainer.unreplayed if self._bargainer else []

    def __call__(self, negotiation: Negotiation, entry: Entry, blocks: Sequence[bytes]) -> None:
        if entry.sender is not self._role:
            return
        if entry.body not in tuple(Body):
            self._require_same(self._bargainer_for(negotiation).replay(entry, blocks))
            return
        match body := Body(entry.body):
            # A party may say no for reasons of its own, and a yes that the other side refused binds nobody.
            case Body.DECISION if self._statement.agreed:
                due, said = self._bargainer_for(negotiation).decide(), entry.message.decision
                self._require_same(None if due.accept else "yes")
                self._require_same(None if _figures(said.gain) == _figures(due.gain) else "reported gain")
            case Body.DECISION | Body.HELLO | Body.TERMS | Body.SIGNATURE | Body.ABORT:
                pass  # None of these comes from the party's tables, but for the commitment that was opened.
            case _:
                assert_never(body)

    def _bargainer_for(self, negotiation: Negotiation) -> AnyBargainer:
        if self._bargainer is None:
            joint, disclose = negotiation.joint, _disclosure(self._signatory.gain)
            choices = Choices(
                role=self._role,
                terms=joint.terms,
                method=joint.method.name,
                disclose=disclose,
                solver=self._handed.solver,
                **self._stored,
            )
            observed = self._handed.observed if joint.method.shares_savings else None
            mandate = Mandate(method=joint.method, choices=choices, party=self._shown, observed=observed)
            self._bargainer = new_bargainer(
                negotiation.referee, mandate, self._workers, self._secrets.__getitem__
            )
            self._bargainer.take_from_replay(self._handed.opening.fields, self._handed.opening.path)
        return self._bargainer

    def _require_same(self, difference: str | None) -> None:
        if difference is None:
            return
        problem = (
            f"{self._name}'s {difference} did not come from its committed inputs, by this version's solver"
        )
        if self._release != RELEASE:
            problem += f". It says that it used release {quoted(self._release)}: replay it with that one"
        raise VerificationError(problem)


def _figures(gain: pb.Gain) -> list[tuple[str, object]]:
    return [(field.name, value) for field, value in gain.ListFields()]


def _disclosure(gain: pb.Gain) -> Disclosure:
    return "commitment" if gain.commitment else "absolute" if gain.HasField("absolute") else "relative"
