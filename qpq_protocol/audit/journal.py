"""One node's output folder while it negotiates: the log, the blocks, and what makes resumption safe.

Three orders of writing make a crash harmless. Blocks reach the disk before the record that lists them, and the
record before its message is sent. Results are staged in a hidden folder before this side signs, so a signed folder
can be finished without the tables. They are then moved into place, `agreement.json` follows, and the seal comes
last. The seed file marks the folder as unfinished, and gives the same salts and nonces after a restart.
"""

import hmac
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from io import FileIO
from itertools import count
from pathlib import Path
from typing import Any

from qpq_protocol._util.files import (
    file_digest,
    make_folder,
    new_folder,
    refuse_existing,
    sync_file,
    sync_folder,
    write_all,
    write_new,
    writing,
)
from qpq_protocol._util.folder import (
    AGREEMENT,
    BLOCKS,
    LOG,
    SEALED,
    SEED,
    WANTED,
    is_unfinished,
    refuse_finished,
)
from qpq_protocol._util.lock import FolderInUse, FolderLock
from qpq_protocol.audit import records
from qpq_protocol.audit.block_store import BlockStore
from qpq_protocol.audit.own_log import OwnLog
from qpq_protocol.audit.views import view
from qpq_protocol.errors import InputError
from qpq_protocol.market.model import Role
from qpq_protocol.pki.identity import Identity
from qpq_protocol.protocol.rules import NAMES, Violation
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1.service_pb2 import Envelope

SIGNED = "signed"

_SEED_HEADER = b"qpq-seed 1\n"
_STAGING, _STAGED = ".staging", ".staged"
"""The hidden folders for results that are being written, and that are whole. The second stays until the seal."""
LOCK_SECONDS = 0.2
"""How long to wait for a folder's lock. A server may hold it for a moment only to see whether it is free."""


def needs_no_tables(log: OwnLog) -> bool:
    """Whether a folder's negotiation is signed, with its results on disk, so that only the ending is left."""
    return log.ending == SIGNED or (not log.ending and log.is_binding and is_staged(log.path.parent))


def is_staged(folder: Path) -> bool:
    return (folder / _STAGED).exists()


def ask_for(folder: Path) -> None:
    """Ask any server that holds an unfinished folder to hang up. The next `Journal` there withdraws the request."""
    with suppress(OSError):
        (folder / WANTED).touch()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold an unfinished folder as a `Journal` would, or raise `FolderInUse` at once."""
    with FolderLock(folder), _open_log(folder / LOG):
        yield


class Journal:
    """Writes one node's log and results, in a folder that it opens for a new or an unfinished negotiation.

    Args:
        version: That of a new log's format. A log that is resumed keeps its own.
        wait: Seconds to wait for the folder's lock.

    Attributes:
        past: What was on disk.
        chain: The certificate with which this side takes part.
        ending: What the seal says, once there is one.

    Raises:
        FolderInUse: Another negotiation is running in it.
        InputError: It holds a result, a damaged log, or another node's negotiation.
    """

    def __init__(
        self, folder: Path, role: Role, identity: Identity, version: int = 1, *, wait: float = LOCK_SECONDS
    ) -> None:
        self.folder, self._role, self._identity, self._version = folder, role, identity, version
        self.past, self.chain = OwnLog(folder / LOG), identity.chain
        self.ending: str | None = None
        self._count, self._hash, self._unsynced = 0, records.NO_HASH, False
        self._pending: list[bytes] = []
        refuse_finished(folder)
        self._made_folder = not folder.exists()
        make_folder(folder)
        with writing(folder), ExitStack() as undo:
            self._lock = FolderLock(folder, wait)
            undo.callback(self._lock.release)
            self._log = _open_log(folder / LOG)
            undo.callback(lambda: self._log.close())
            (folder / WANTED).unlink(missing_ok=True)
            self._load()
            self._seed = self._read_seed()
            self.block_store = BlockStore(folder / BLOCKS, writable=True)
            undo.pop_all()

    @property
    def is_staged(self) -> bool:
        return is_staged(self.folder)

    @property
    def can_seal(self) -> bool:
        """Whether this side still has the key that opened the log, since only that key can seal it."""
        return self.chain.key == self._identity.chain.key

    def secret(self, purpose: str) -> bytes:
        """32 bytes that nobody else can guess, and that are the same after a restart."""
        return hmac.digest(self._seed, purpose.encode(), "sha256")

    def record(self, entry: Entry) -> None:
        self._append(
            "message",
            view=view(entry.message, self._version),
            envelope=records.envelope_to_json(entry.envelope),
        )

    def record_copied_signature(self, signature: bytes) -> None:
        """Keep the provider's signature on the statement, as taken from its agreement."""
        self._append("copied-signature", signature=records.to_base64(signature))

    def record_rejection(self, envelope: Envelope, violation: Violation) -> None:
        """Keep a signed message that broke a rule, as evidence."""
        self._append("rejected", rule=violation.rule.number, envelope=records.envelope_to_json(envelope))

    def commit(self) -> None:
        """Put the records so far on disk. Nothing is sent, or said to be held, until this has returned."""
        lines, self._pending = self._pending, []
        if lines:
            self.block_store.sync()  # A record must never reach the disk ahead of its blocks.
        for line in lines:
            write_all(self._log, line)
        if self._unsynced:
            sync_file(self._log)
            self._unsynced = False

    def staging(self) -> AbstractContextManager[Path]:
        """Gives a scratch folder to fill with the results. They are then kept, durably, for `publish`."""
        self.commit()
        self._discard_staged()
        return new_folder(self.folder / _STAGED, self.folder / _STAGING)

    def publish(self, agreement: bytes) -> None:
        """Move the staged results into the folder, and then write the agreement. What is there already stays."""
        for path in (self.folder / _STAGED).glob("*"):
            if not (self.folder / path.name).exists():
                path.rename(self.folder / path.name)
        sync_folder(self.folder)
        # The agreement comes last, so that whoever sees it finds the other files too.
        if not (self.folder / AGREEMENT).exists():
            write_new(self.folder / AGREEMENT, agreement)

    def seal(self, ending: str) -> None:
        """Sign the whole log. `ending` is SIGNED, or the error code that ended the negotiation."""
        self._begin()
        if not self.can_seal:  # An abort has come for a negotiation that was signed with an earlier key.
            self.commit()
            self.ending = ending
            return
        files = {name: file_digest(self.folder / name) for name in SEALED if (self.folder / name).exists()}
        signature = self._identity.sign(records.seal_bytes(self._hash, ending, files))
        self._write(
            {"kind": "seal", "ending": ending, "files": files, "signature": records.to_base64(signature)}
        )
        self.commit()
        self.ending = ending

    def close(self, *, finished: bool, keep_blocks: bool = False) -> None:
        """Close the files and free the lock. Unless `finished`, all stays for the same command to go on from."""
        with suppress(OSError):  # What is lost here was never acted on, and the other side sends it again.
            self.commit()
        self.block_store.close()
        self._log.close()
        over = finished or not self._count
        try:
            if over or self.ending:
                self._discard_staged()
            if over:
                (self.folder / SEED).unlink()
                (self.folder / WANTED).unlink(missing_ok=True)
                if not (keep_blocks and self._count):
                    (self.folder / BLOCKS).unlink()
            if not self._count:
                (self.folder / LOG).unlink()
        finally:
            self._lock.release(for_good=over)
        if self._made_folder and not self._count:
            with suppress(OSError):
                self.folder.rmdir()

    def _discard_staged(self) -> None:
        """Delete any staged results. They are renamed first, so that a crash cannot leave a part that looks whole."""
        shutil.rmtree(self.folder / _STAGING, ignore_errors=True)
        if self.is_staged:
            shutil.rmtree((self.folder / _STAGED).rename(self.folder / _STAGING))

    def _load(self) -> None:
        past = OwnLog.read(self.folder)
        if past.ending not in (None, SIGNED):
            self._set_aside()
            return
        if past.last and past.chain:
            if not is_unfinished(self.folder):
                refuse_existing(past.path)
            self._require_owner(past)
            self.past, self.chain, self.ending, self._version = past, past.chain, past.ending, past.version
            self._count, self._hash, self._unsynced = past.last.number, past.last.hash, True
        # A torn line was never committed, so its message was never sent.
        self._log.truncate(past.last.end if past.last else 0)

    def _require_owner(self, past: OwnLog) -> None:
        """Refuse to resume a log of another role or certificate.

        Once this side has signed it says no more, so a renewed certificate will do from then on.
        """
        assert past.role and past.chain
        if past.role is not self._role:
            raise InputError(
                f"{self.folder} holds an unfinished negotiation by another identity or role: that of "
                f"{NAMES[past.role]}. Resume it in that role, or choose another folder"
            )
        if past.chain.der != self._identity.chain.der and not past.is_binding:
            raise InputError(
                f"{self.folder} holds an unfinished negotiation by another identity, {past.chain}. A negotiation "
                "keeps the certificate with which it began, so resume it with that one. If the certificate has "
                "been renewed, start afresh with a new folder on both sides: this side has not signed an outcome"
            )

    def _set_aside(self) -> None:
        """Move a failed negotiation's log and blocks into `failed-N`, so that the next can use the folder."""
        aside = next(path for n in count(1) if not (path := self.folder / f"failed-{n}").exists())
        make_folder(aside)
        self._log.close()
        self._discard_staged()
        (self.folder / SEED).unlink(missing_ok=True)
        for name in (BLOCKS, LOG):
            if (self.folder / name).exists():
                (self.folder / name).rename(aside / name)
        sync_folder(aside)
        self._log = _open_log(self.folder / LOG)

    def _read_seed(self) -> bytes:
        path = self.folder / SEED
        if not path.exists():
            refuse_existing(self.folder / BLOCKS)
            write_new(path, _SEED_HEADER + secrets.token_bytes(32), private=True)
        content = path.read_bytes()
        if not content.startswith(_SEED_HEADER) or len(content) != len(_SEED_HEADER) + 32:
            raise InputError(
                f"{path} is damaged, so the negotiation cannot be resumed. Choose another folder"
            )
        return content[len(_SEED_HEADER) :]

    def _certificates(self) -> list[str]:
        return [records.to_base64(der) for der in self._identity.chain.der]

    def _begin(self) -> None:
        if not self._count:
            header = {"kind": "open", "time": _now(), "format": records.FORMAT, "version": self._version}
            self._write({**header, "role": self._role, "certificates": self._certificates()})

    def _append(self, kind: str, **fields: Any) -> None:
        self._begin()
        self._write({"kind": kind, "time": _now(), **fields})

    def _write(self, fields: dict[str, Any]) -> None:
        line, digest = records.encode_record(self._count + 1, fields, self._hash)
        self._pending.append(line)
        self._count, self._hash, self._unsynced = self._count + 1, digest, True


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def _open_log(path: Path) -> FileIO:
    """Open the log for appending and lock it, or raise `FolderInUse`.

    Release 0.1 locks the log itself, and not the folder. Taking both keeps it out during an upgrade.
    """
    log = FileIO(path, "a")
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(log, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            log.close()
            raise FolderInUse(path.parent) from None
    return log
