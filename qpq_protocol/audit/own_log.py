"""Reading back a node's own log, finished or not. `log.py` is for judging somebody else's."""

from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Self

from qpq_protocol._util.folder import AGREEMENT, LOG
from qpq_protocol.audit import records
from qpq_protocol.audit.views import LATEST_VERSION
from qpq_protocol.errors import InputError, VerificationError
from qpq_protocol.market.model import Role
from qpq_protocol.pki.chain import CertificateError, Chain
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.rules import Violation
from qpq_protocol.v1.service_pb2 import Envelope

ASK_FOR_IT = (
    f"copy the provider's {AGREEMENT} for that negotiation into the folder, and run the same command there again. "
    "A server needs no command"
)
"""The advice, for notes and errors, on how to end a doubt by hand."""


@dataclass
class OwnLog:
    """What a folder's log holds. A torn last line was never committed, and is left out.

    Attributes:
        path: The log's file.
        role: Whose log it is, or None if it is empty.
        chain: The certificate with which that node began.
        version: The version of the log's format.
        envelopes: The messages.
        signers: The parties whose signatures on the outcome are among them.
        copied_signature: The provider's, if it came from its agreement and not in a message.
        written: When the last of them was logged.
        ending: What the seal says, if there is one.
        last: The last whole record.
    """

    path: Path
    role: Role | None = None
    chain: Chain | None = None
    version: int = LATEST_VERSION
    envelopes: list[Envelope] = field(default_factory=list)
    signers: set[Role] = field(default_factory=set)
    copied_signature: bytes | None = None
    written: datetime | None = None
    ending: str | None = None
    last: records.Record | None = None

    @classmethod
    def read(cls, folder: Path) -> Self:
        """Read a folder's log, or raise `InputError` if it is damaged. A missing one is empty."""
        log = cls(folder / LOG)
        try:
            with log.path.open("rb") as stream:
                for record in records.read_records(stream, str(log.path), allow_torn_end=True):
                    log._take(record)
        except (FileNotFoundError, NotADirectoryError):
            pass
        except (VerificationError, records.Malformed, CertificateError, ValueError) as error:
            raise InputError(f"cannot resume from {log.path}: {error}. Choose another folder") from None
        return log

    @property
    def is_binding(self) -> bool:
        """Whether its owner has signed the outcome, or holds both signatures, and can no longer back out."""
        return self.role in self.signers or len(self.signers) == 2

    @property
    def is_in_doubt(self) -> bool:
        """Whether it holds the CDN's signature, and cannot tell if the provider has added its own."""
        return self.signers == {Role.CDN} and self.role is not Role.CP and not self.ending

    @cached_property
    def negotiation(self) -> Negotiation:
        """The messages as the referee sees them, without their blocks and without asking whom to trust."""
        negotiation = Negotiation(lambda *_: None)
        try:
            for envelope in self.envelopes:
                entry = negotiation.transcript.authenticate(envelope)
                negotiation.check(entry)
                negotiation.accept(entry)
            if self.copied_signature is not None:
                negotiation.accept_copied_signature(self.copied_signature)
        except Violation as error:
            raise InputError(f"cannot resume from {self.path}: {error}") from None
        return negotiation

    def _take(self, record: records.Record) -> None:
        fields, self.last = record.fields, record
        if record.number == 1:
            self.version = records.check_format(fields, records.FORMAT, LATEST_VERSION)
            self.role = records.take_role(fields, "role")
            self.chain = Chain.from_der(map(records.from_base64, records.take(fields, "certificates", list)))
        elif record.kind == "message":
            self.envelopes.append(records.envelope_from_json(fields))
            self.written = datetime.fromisoformat(records.take(fields, "time", str))
            if "signature" in records.take(fields, "view", dict):
                self.signers.add(records.take_role(fields["envelope"], "signer"))
        elif record.kind == "copied-signature":
            self.copied_signature = records.from_base64(fields.get("signature"))
            self.signers.add(Role.CP)
        elif record.kind == "seal":
            self.ending = records.take(fields, "ending", str)
