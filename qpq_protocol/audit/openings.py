"""Reading the files that open a party's commitments."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from qpq_protocol._util.folder import GAIN_OPENING, INPUTS_OPENING, POLICY_OPENING
from qpq_protocol.audit.result import load_private
from qpq_protocol.errors import InputError, VerificationError
from qpq_protocol.market.model import Role
from qpq_protocol.protocol.envelope import gain_commitment
from qpq_protocol.protocol.rules import NAMES
from qpq_protocol.v1 import messages_pb2 as pb


class OpenedGain(NamedTuple):
    """What a party's gain commitment hid. For a protected party, these are its noisy copy's figures.

    Attributes:
        role: "cp" or "cdn".
        gain: In money.
        baseline_utility: Its profit without a deal.
    """

    role: str
    gain: float
    baseline_utility: float


@dataclass(frozen=True)
class Opening:
    """A private file with the salt that opens one of a party's commitments."""

    path: Path
    role: Role
    salt: bytes = field(repr=False)
    fields: dict[str, Any] = field(repr=False)

    @classmethod
    def of_inputs(cls, path: Path) -> "Opening":
        return cls._load(path, INPUTS_OPENING)

    @classmethod
    def of_gain(cls, path: Path) -> "Opening":
        return cls._load(path, GAIN_OPENING)

    @classmethod
    def of_policy(cls, path: Path) -> "Opening":
        return cls._load(path, POLICY_OPENING)

    @classmethod
    def _load(cls, path: Path, name: str) -> "Opening":
        fields = load_private(path, name)
        try:
            role, salt = Role(fields["role"]), bytes.fromhex(fields["salt"])
            # With a salt of any length, one commitment could be split into salt and content in two ways.
            if role is Role.MEDIATOR or len(salt) != 32:
                raise ValueError
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{path} is damaged: it needs a party's role and a salt of 32 bytes") from None
        return cls(path, role, salt, fields)

    def require_same_negotiation(self, statement: pb.Statement) -> None:
        if self.fields.get("negotiation_id") != statement.negotiation_id.hex():
            raise VerificationError(f"{self.path} belongs to another negotiation")


def open_gain(opening: Opening, statement: pb.Statement) -> OpenedGain:
    opening.require_same_negotiation(statement)
    party, commitment = NAMES[opening.role], getattr(statement, opening.role).gain.commitment
    if not commitment:
        raise VerificationError(f"{opening.path} opens nothing: {party} signed no commitment to a gain")
    gain, utility = (_amount(opening, name) for name in ("gain", "baseline_utility"))
    if gain_commitment(opening.salt, gain, utility) != commitment:
        raise VerificationError(f"{opening.path} does not open the commitment that {party} signed")
    return OpenedGain(str(opening.role), gain, utility)


def _amount(opening: Opening, name: str) -> float:
    value = opening.fields.get(name)
    if not isinstance(value, int | float) or not abs(value) < math.ldexp(1, 1000):
        raise InputError(f"{opening.path} is damaged: its {name} is not a number")
    return float(value)
