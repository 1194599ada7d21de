"""One node's output folder while it negotiates: the log, the blocks, and what makes resumption safe."""

import hmac
import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from io import FileIO
from itertools import count
from pathlib import Path
from typing import Any

from qpq_protocol._util.files import (
    file_digest,
    make_folder,
    refuse_existing,
    sync_folder,
    write_all,
    write_new,
)
from qpq_protocol._util.folder import AGREEMENT, BLOCKS, LOG, SEALED, SEED, is_unfinished, refuse_finished
from qpq_protocol.audit import records
from qpq_protocol.audit.block_store import BlockStore
from qpq_protocol.audit.views import LATEST_VERSION, view
from qpq_protocol.errors import InputError, VerificationError
from qpq_protocol.market.model import Role
from qpq_protocol.pki.identity import Identity
from qpq_protocol.protocol.rules import Violation
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1.service_pb2 import Envelope

SIGNED = "signed"

_SEED_HEADER = b"qpq-seed 1\n"
_STAGING = ".staging"


class Journal:
    """Opens the folder for a new negotiation, or for the unfinished one that it holds."""

    def __init__(self, folder: Path, role: Role, identity: Identity, version: int) -> None:
        """`version` is that of a new log's format. A log that is resumed keeps its own."""
        self._version = version
        self.folder, self._role, self._identity = folder, role, identity
        self.past: list[Envelope] = []
        """The messages that were on disk."""
        self.ending: str | None = None
        """What the seal says, once there is one."""
        self._count, self._hash, self._unsynced = 0, records.NO_HASH, False
        self._pending: list[bytes] = []
        refuse_finished(folder)
        self._made_folder = not folder.exists()
        make_folder(folder)
        self._log = _open_locked(folder / LOG)
        try:
            self._load()
            self._seed = self._read_seed()
            self.block_store = BlockStore(folder / BLOCKS, writable=True)
        except BaseException:
            self._log.close()
            raise

    def secret(self, purpose: str) -> bytes:
        """32 bytes that nobody else can guess, and that are the same after a restart."""
        return hmac.digest(self._seed, purpose.encode(), "sha256")

    def record(self, entry: Entry) -> None:
        self._append(
            "message",
            view=view(entry.message, self._version),
            envelope=records.envelope_to_json(entry.envelope),
        )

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
            os.fsync(self._log.fileno())
            self._unsynced = False

    @contextmanager
    def publishing(self) -> Iterator[Path]:
        """Yield a scratch folder to fill, then move in the files that an earlier attempt did not."""
        staging = self.folder / _STAGING
        shutil.rmtree(staging, ignore_errors=True)
        staging.mkdir()
        yield staging
        # The agreement comes last, so that whoever sees it finds the other files too.
        for path in sorted(staging.iterdir(), key=lambda path: path.name == AGREEMENT):
            if not (self.folder / path.name).exists():
                path.rename(self.folder / path.name)
        shutil.rmtree(staging)
        sync_folder(self.folder)

    def seal(self, ending: str) -> None:
        """Sign the whole log. `ending` is SIGNED, or the error code that ended the negotiation."""
        self._begin()
        files = {name: file_digest(self.folder / name) for name in SEALED if (self.folder / name).exists()}
        signature = self._identity.sign(records.seal_bytes(self._hash, ending, files))
        self._write(
            {"kind": "seal", "ending": ending, "files": files, "signature": records.to_base64(signature)}
        )
        self.commit()
        self.ending = ending

    def close(self, *, finished: bool, keep_blocks: bool = False) -> None:
        """Unless `finished`, everything stays in place for the same command to go on from."""
        with suppress(OSError):  # What is lost here was never acted on, and the other side sends it again.
            self.commit()
        self.block_store.close()
        try:
            if finished or not self._count:
                (self.folder / SEED).unlink()
                if not (keep_blocks and self._count):
                    (self.folder / BLOCKS).unlink()
            if not self._count:
                (self.folder / LOG).unlink()
                if self._made_folder:
                    with suppress(OSError):
                        self.folder.rmdir()
        finally:
            self._log.close()

    def _load(self) -> None:
        path, end, failed, version = self.folder / LOG, 0, False, self._version
        with path.open("rb") as stream:
            try:
                for record in records.read_records(stream, str(path), allow_torn_end=True):
                    self._count, self._hash, end = record.number, record.hash, record.end
                    if record.number == 1:
                        version = records.check_format(record.fields, records.FORMAT, LATEST_VERSION)
                        owner = record.fields
                    elif record.kind == "message":
                        self.past.append(records.envelope_from_json(record.fields))
                    elif record.kind == "seal":
                        self.ending = records.take(record.fields, "ending", str)
                        failed = self.ending != SIGNED
            except (VerificationError, records.Malformed) as error:
                raise InputError(f"cannot resume from {path}: {error}. Choose another folder") from None
        if failed:
            self._set_aside()
        elif self._count and not is_unfinished(self.folder):
            refuse_existing(path)
        elif self._count and (owner.get("role"), owner.get("certificates")) != (
            self._role,
            self._certificates(),
        ):
            raise InputError(
                f"{self.folder} holds an unfinished negotiation by another identity or role. "
                "Resume it with that one, or choose another folder"
            )
        else:
            self._log.truncate(end)  # A torn line was never committed, so its message was never sent.
            self._unsynced, self._version = True, version

    def _set_aside(self) -> None:
        """A failed negotiation is no result, so the next may use its folder. Its log stays as evidence."""
        aside = next(path for n in count(1) if not (path := self.folder / f"failed-{n}").exists())
        aside.mkdir()
        (self.folder / SEED).unlink(missing_ok=True)
        for name in (BLOCKS, LOG):
            if (self.folder / name).exists():
                (self.folder / name).rename(aside / name)
        self._log.close()
        self._log = _open_locked(self.folder / LOG)
        self.past, self.ending, self._count, self._hash = [], None, 0, records.NO_HASH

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


def _open_locked(path: Path) -> FileIO:
    """Two processes on one log could sign two different messages for one place in it."""
    log = FileIO(path, "a")
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(log, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            log.close()
            raise InputError(f"{path.parent} is in use by another negotiation") from None
    return log
