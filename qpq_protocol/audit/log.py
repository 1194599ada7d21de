"""Checking an audit log by running its messages through the same referee that judged them live."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from qpq_protocol._util.text import quoted
from qpq_protocol.audit import records
from qpq_protocol.audit.block_store import BlockStore
from qpq_protocol.audit.journal import SIGNED
from qpq_protocol.audit.records import Malformed, Record
from qpq_protocol.audit.signers import PartyTrust
from qpq_protocol.audit.views import LATEST_VERSION, view
from qpq_protocol.compute.workers import Workers
from qpq_protocol.errors import VerificationError
from qpq_protocol.market.model import Role
from qpq_protocol.pki.chain import CertificateError, Chain
from qpq_protocol.protocol.manifest import check_block
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.rules import Violation
from qpq_protocol.protocol.states import State
from qpq_protocol.protocol.transcript import Entry

Observer = Callable[[Negotiation, Entry, Sequence[bytes]], None]
"""Sees each message and its blocks just before the referee accepts them. It may raise `VerificationError`."""


@dataclass(frozen=True)
class CheckedLog:
    """A log that is whole and ends in a signed outcome."""

    negotiation: Negotiation
    owner: Role
    records: int
    files: dict[str, str]
    """The SHA-256 of each output table, as the owner sealed it."""


def check_log(
    path: Path,
    trust: PartyTrust | None,
    *,
    transcript: tuple[Path, Workers] | None = None,
    observer: Observer | None = None,
) -> CheckedLog:
    """Raise unless the log is whole and ends in a signed outcome. With the kept blocks, recompute every ruling.

    Without `trust`, the signatures are checked but not who made them.
    """
    reader, number = _read(path, trust, transcript, observer)
    if reader.ending != SIGNED:
        raise VerificationError(
            f"{path}: the log is intact, but holds no outcome: the negotiation failed with {quoted(reader.ending)}"
        )
    return CheckedLog(reader.negotiation, reader.owner, number, reader.files)


def ending_of(path: Path, trust: PartyTrust) -> str:
    """What the seal of a whole log says: `SIGNED`, or an error code."""
    return _read(path, trust, None, None)[0].ending


def _read(
    path: Path, trust: PartyTrust | None, transcript: tuple[Path, Workers] | None, observer: Observer | None
) -> tuple["_Reader", int]:
    """Read and check a whole log. Returns the reader after the seal, and the number of records."""
    with ExitStack() as stack:
        block_store = BlockStore(transcript[0], writable=False) if transcript else None
        if block_store:
            stack.callback(block_store.close)
        reader = _Reader(trust, block_store, transcript[1] if transcript else None, observer)
        number = 0
        for record in records.read_records(stack.enter_context(path.open("rb")), str(path)):
            number = record.number
            try:
                reader.read(record)
            except (Malformed, CertificateError, Violation, VerificationError) as error:
                raise VerificationError(f"{path}, record {number}: {error}") from None
        # A failed negotiation may have stored the blocks of the message that ended it.
        if transcript and block_store and reader.ending == SIGNED and block_store.claim([1])[0]:
            raise VerificationError(f"{transcript[0]} has bytes after the last block that {path.name} lists")
    if not reader.is_sealed:
        raise VerificationError(
            f"{path}: the log was cut short after record {number}, or its negotiation is unfinished: it has no seal"
        )
    return reader, number


class _Reader:
    """Takes a log's records in order, and raises at the first that is wrong."""

    def __init__(
        self,
        trust: PartyTrust | None,
        block_store: BlockStore | None,
        workers: Workers | None,
        observer: Observer | None,
    ) -> None:
        self._trust, self._block_store, self._observer = trust, block_store, observer
        self.negotiation = Negotiation(self._admit, workers)
        self.is_sealed, self.ending = False, ""
        self.files: dict[str, str] = {}

    def read(self, record: Record) -> None:
        if self.is_sealed:
            raise Malformed("it comes after the seal")
        if record.number == 1:
            self._open(record)
        elif record.kind == "message":
            self._message(record)
        elif record.kind == "rejected":
            self.negotiation.transcript.authenticate(records.envelope_from_json(record.fields))
        elif record.kind == "copied-signature":
            self.negotiation.accept_copied_signature(records.from_base64(record.fields.get("signature")))
        elif record.kind == "seal":
            self._seal(record)
        else:
            raise Malformed("it is of no known kind")

    def _admit(self, role: Role, chain: Chain) -> None:
        if role is self.owner and chain.der != self._chain.der:
            raise CertificateError("the log's owner speaks with another certificate")
        # A third party needs no trust of its own: both parties name its certificate in the statement.
        if self._trust and role is not Role.MEDIATOR:
            self._trust.check(role, chain, self._time)

    def _open(self, record: Record) -> None:
        fields = record.fields
        self._version = records.check_format(fields, records.FORMAT, LATEST_VERSION)
        self.owner = records.take_role(fields, "role")
        self._chain = Chain.from_der(map(records.from_base64, records.take(fields, "certificates", list)))
        self._read_time(record)
        self._admit(self.owner, self._chain)

    def _read_time(self, record: Record) -> None:
        try:
            self._time = datetime.fromisoformat(records.take(record.fields, "time", str))
            if not self._time.tzinfo or not 1970 < self._time.year < 9000:
                raise ValueError
        except ValueError:
            raise Malformed("its time is not a time") from None

    def _message(self, record: Record) -> None:
        negotiation = self.negotiation
        self._read_time(record)
        entry = negotiation.transcript.authenticate(records.envelope_from_json(record.fields))
        if record.fields.get("view") != view(entry.message, self._version):
            raise Malformed("its readable view differs from the signed bytes")
        negotiation.check(entry)
        blocks: Sequence[bytes] = ()
        if self._block_store and negotiation.blocks_go_to(entry, self.owner):
            blocks = self._block_store.claim(listed.size for listed in entry.message.blocks)
            for listed, content in zip(entry.message.blocks, blocks, strict=True):
                check_block(listed, content)
        if self._observer:
            self._observer(negotiation, entry, blocks)
        negotiation.accept(entry, blocks)

    def _seal(self, record: Record) -> None:
        fields = record.fields
        ending, files = records.take(fields, "ending", str), records.take(fields, "files", dict)
        if set(fields) != {"record", "kind", "ending", "files", "signature", "hash"}:
            raise Malformed("the seal holds a field that is not signed")
        if not all(isinstance(digest, str) for digest in files.values()):
            raise Malformed("the seal's digests are not text")
        signature = records.from_base64(fields["signature"])
        try:
            self._chain.verify(signature, records.seal_bytes(record.previous, ending, files))
        except CertificateError:
            raise Malformed("the seal does not verify: it, or a record before it, was rewritten") from None
        if (ending == SIGNED) != (self.negotiation.state is State.SIGNED):
            raise Malformed("the seal and the messages disagree on whether the outcome was signed")
        if ending == SIGNED and self.owner not in self.negotiation.transcript.chains:
            raise Malformed("the log's owner took no part in the negotiation")
        self.is_sealed, self.ending, self.files = True, ending, files
