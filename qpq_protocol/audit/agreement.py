"""agreement.json: the statement with both signatures, as a DSSE envelope that verifies alone."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from qpq_protocol._util.files import read_small
from qpq_protocol.audit import records
from qpq_protocol.audit.signers import PARTIES, PartyTrust, Signers
from qpq_protocol.audit.views import LATEST_VERSION, view
from qpq_protocol.errors import VerificationError
from qpq_protocol.market.model import Role
from qpq_protocol.market.terms import Terms
from qpq_protocol.outcome import REASONS, Gains, Outcome
from qpq_protocol.pki.chain import CertificateError, Chain
from qpq_protocol.protocol.envelope import STATEMENT_TYPE, check_signature, known_fields, parse
from qpq_protocol.protocol.method import Method
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.opening import ROLES, VERSIONS
from qpq_protocol.protocol.rules import NAMES, Rule, Violation
from qpq_protocol.protocol.stance import Stance
from qpq_protocol.v1 import messages_pb2 as pb

FORMAT = "qpq-agreement"


@dataclass(frozen=True, eq=False)
class Agreement:
    """A statement that both parties have signed. It may say that there is no deal."""

    payload: bytes = field(repr=False)
    signatures: Mapping[Role, bytes] = field(repr=False)
    chains: Mapping[Role, Chain] = field(repr=False)

    @classmethod
    def of(cls, negotiation: Negotiation) -> "Agreement":
        signed = negotiation.signatures
        return cls(
            signed[Role.CDN].statement,
            {role: signed[role].signature for role in PARTIES},
            {role: negotiation.transcript.chains[role] for role in PARTIES},
        )

    @property
    def statement(self) -> pb.Statement:
        return parse(pb.Statement, self.payload, Rule.STATEMENT)

    @property
    def terms(self) -> Terms:
        """The terms that hold: the overlap of what the two sides stated."""
        return Stance.from_wire(self.statement.terms).terms

    @property
    def method(self) -> Method:
        return Stance.from_wire(self.statement.terms).method

    @property
    def outcome(self) -> Outcome:
        """What anyone who holds the agreement knows: each gain only in the form that its party disclosed."""
        statement, terms = self.statement, self.terms
        gains = statement.cp.gain, statement.cdn.gain
        agreed, start = statement.agreed, terms.valid_from if statement.agreed else None
        fixed = None if isinstance(terms.discount, tuple) else terms.discount
        fixed_share = None if isinstance(terms.savings_share, tuple) else terms.savings_share
        is_share = self.method.shares_savings
        return Outcome(
            status="agreed" if agreed else "no_deal",
            reason=str(view(statement)["reason"]),
            converged=statement.converged,
            rounds=statement.rounds,
            gap=statement.ruling.gap if agreed and not is_share else None,
            discount=statement.discount if agreed and not is_share else fixed,
            savings_share=statement.savings_percent / 100 if agreed and is_share else fixed_share,
            method=self.method.name,
            gains=Gains(*(g.relative if g.HasField("relative") else None if agreed else 0.0 for g in gains)),
            money=Gains(*(g.absolute if g.HasField("absolute") else None if agreed else 0.0 for g in gains)),
            baseline_utility=Gains(),
            negotiation_id=statement.negotiation_id.hex(),
            valid_from=start,
            valid_until=start and start + terms.valid_for,
            noisy=statement.terms.noisy,
        )

    def encode(self) -> bytes:
        document = {
            "format": FORMAT,
            "version": self.method.format_version,
            "view": self._view(),
            "payloadType": STATEMENT_TYPE,
            "payload": records.to_base64(self.payload),
            "signatures": [
                {
                    "keyid": self.chains[role].sha256.hex(),
                    "sig": records.to_base64(self.signatures[role]),
                    "role": role,
                    "certificates": [records.to_base64(der) for der in self.chains[role].der],
                }
                for role in PARTIES
            ],
        }
        return json.dumps(document, indent=2).encode() + b"\n"

    @classmethod
    def load(cls, path: Path) -> "Agreement":
        """Read an agreement, and check its signatures. `signers` checks who made them."""
        try:
            document = records.parse_object(read_small(path, "the agreement"))
            records.check_format(document, FORMAT, LATEST_VERSION)
            agreement = cls._from_json(document)
            agreement.check()
            if _as_written(document, agreement) != json.loads(agreement.encode()):
                raise records.Malformed("its readable fields differ from the signed bytes")
        except (records.Malformed, CertificateError, Violation) as error:
            raise VerificationError(f"{path}: {error}") from None
        return agreement

    def check(self) -> None:
        """Raise `Violation` unless two keys signed a statement of which this release understands every part."""
        for role in PARTIES:
            check_signature(
                Rule.STATEMENT_SIGNATURE,
                self.chains[role],
                self.signatures[role],
                STATEMENT_TYPE,
                self.payload,
            )
        Rule.DISTINCT.require(self.chains[Role.CP].key != self.chains[Role.CDN].key, "one key signed twice")
        statement, require = self.statement, Rule.STATEMENT.require
        require(
            statement.version in VERSIONS,
            f"the statement is in version {statement.version} of the protocol, which this release does not know",
        )
        require(
            known_fields(statement).ByteSize() == statement.ByteSize(),
            "the statement has a signed field that this release does not know, and so cannot show",
        )
        require(
            self.terms.valid_from and self.outcome.reason in REASONS and statement.mediator in ROLES,
            "the statement is incomplete",
        )
        low, high = self.terms.discount_range
        require(
            not statement.agreed or low <= statement.discount <= high,
            "the statement's discount is outside its own terms",
        )
        least, most = self.terms.savings_percents if statement.agreed else (0, 0)
        require(least <= statement.savings_percent <= most, "the statement's share is outside its own terms")
        for role in PARTIES:
            require(
                getattr(statement, role).certificate_sha256 == self.chains[role].sha256,
                f"the statement names another certificate for {NAMES[role]}",
            )

    @property
    def issued_at(self) -> datetime:
        """When the terms met, by the later of the two parties' clocks."""
        return datetime.fromtimestamp(self.statement.terms.issued_at, UTC)

    def signers(self, trust: PartyTrust) -> Signers:
        """Who signed, or a `CertificateError` if `trust` did not accept them at the time of signing."""
        return trust.signers(self.chains, self.issued_at)

    def _view(self) -> dict[str, object]:
        names = {role: self.chains[role].name for role in PARTIES}
        return {"names": names, **view(self.statement, self.method.format_version)}

    @classmethod
    def _from_json(cls, document: dict[str, object]) -> "Agreement":
        signatures, chains, entries = {}, {}, records.take(document, "signatures", list)
        for entry in entries:
            role = records.take_role(entry, "role")
            signatures[role] = records.from_base64(entry.get("sig"))
            chains[role] = Chain.from_der(map(records.from_base64, records.take(entry, "certificates", list)))
        if set(signatures) != set(PARTIES) or len(entries) != len(PARTIES):
            raise records.Malformed("it does not hold one signature by each party")
        return cls(records.from_base64(document.get("payload")), signatures, chains)


def _as_written(document: dict[str, Any], agreement: Agreement) -> dict[str, Any]:
    """Undo what DSSE leaves to the writer: the kind of base64, the signatures' order, and an unset `keyid`."""

    def standard(text: str) -> str:
        return records.to_base64(records.from_base64(text))

    signatures = [
        {
            **entry,
            "keyid": entry.get("keyid") or agreement.chains[entry["role"]].sha256.hex(),
            "sig": standard(entry["sig"]),
            "certificates": list(map(standard, entry["certificates"])),
        }
        for entry in sorted(document["signatures"], key=lambda entry: PARTIES.index(entry["role"]))
    ]
    return {**document, "payload": standard(document["payload"]), "signatures": signatures}
