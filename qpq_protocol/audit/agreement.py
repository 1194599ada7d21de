"""agreement.json: the statement with both signatures, as a DSSE envelope that verifies alone."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from qpq_protocol._util.files import read_small
from qpq_protocol.audit import records
from qpq_protocol.audit.views import LATEST_VERSION, view
from qpq_protocol.errors import VerificationError
from qpq_protocol.market.model import Role
from qpq_protocol.market.terms import Terms
from qpq_protocol.outcome import REASONS, Gains, Outcome
from qpq_protocol.pki.chain import CertificateError, Chain
from qpq_protocol.pki.trust import Trust
from qpq_protocol.protocol.envelope import STATEMENT_TYPE, check_signature, parse
from qpq_protocol.protocol.method import Method
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.rules import NAMES, Rule, Violation
from qpq_protocol.protocol.stance import Stance
from qpq_protocol.v1 import messages_pb2 as pb

FORMAT = "qpq-agreement"
PARTIES = (Role.CP, Role.CDN)


def check_signer(trust: Trust, chain: Chain, moment: datetime) -> None:
    try:
        trust.check(chain, moment)
    except CertificateError as error:
        if trust.expects(chain):
            raise
        raise CertificateError(f"{error}. Verifying needs both parties' certificates, your own too") from None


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
        """The overlap of what the two sides stated."""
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
        return Outcome(
            status="agreed" if agreed else "no_deal",
            reason=str(view(statement)["reason"]),
            converged=statement.converged,
            rounds=statement.rounds,
            gap=statement.ruling.gap if agreed else None,
            discount=statement.discount if agreed else fixed,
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
    def load(cls, path: Path, trust: Trust | None) -> "Agreement":
        """Read and verify. Without `trust`, the signatures are checked but not who made them."""
        try:
            document = records.parse_object(read_small(path, "the agreement"))
            records.check_format(document, FORMAT, LATEST_VERSION)
            agreement = cls._from_json(document)
            agreement.check(trust)
            if document != json.loads(agreement.encode()):
                raise records.Malformed("its readable fields differ from the signed bytes")
        except (records.Malformed, CertificateError, Violation) as error:
            raise VerificationError(f"{path}: {error}") from None
        return agreement

    def check(self, trust: Trust | None) -> None:
        for role in PARTIES:
            check_signature(
                Rule.STATEMENT_SIGNATURE,
                self.chains[role],
                self.signatures[role],
                STATEMENT_TYPE,
                self.payload,
            )
        Rule.DISTINCT.require(self.chains[Role.CP].key != self.chains[Role.CDN].key, "one key signed twice")
        statement = self.statement
        Rule.STATEMENT.require(
            self.terms.valid_from and self.outcome.reason in REASONS, "the statement is incomplete"
        )
        for role in PARTIES:
            Rule.STATEMENT.require(
                getattr(statement, role).certificate_sha256 == self.chains[role].sha256,
                f"the statement names another certificate for {NAMES[role]}",
            )
            if trust:  # A certificate that has since expired was still good when it signed.
                check_signer(trust, self.chains[role], datetime.fromtimestamp(statement.terms.issued_at, UTC))

    def _view(self) -> dict[str, object]:
        names = {role: self.chains[role].name for role in PARTIES}
        return {"names": names, **view(self.statement, self.method.format_version)}

    @classmethod
    def _from_json(cls, document: dict[str, object]) -> "Agreement":
        signatures, chains = {}, {}
        for entry in records.take(document, "signatures", list):
            role = records.take_role(entry, "role")
            signatures[role] = records.from_base64(entry.get("sig"))
            chains[role] = Chain.from_der(map(records.from_base64, records.take(entry, "certificates", list)))
        if set(signatures) != set(PARTIES):
            raise records.Malformed("it does not hold one signature by each party")
        return cls(records.from_base64(document.get("payload")), signatures, chains)
