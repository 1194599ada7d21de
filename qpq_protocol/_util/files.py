"""Writing files so that each appears whole or not at all, and none replaces an earlier one."""

import errno
import hashlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from io import FileIO
from pathlib import Path
from typing import BinaryIO

from qpq_protocol.errors import InputError

StrPath = str | os.PathLike[str]

_unseen_folder: ContextVar[Path | None] = ContextVar("unseen_folder", default=None)


class DiskFullError(OSError):
    """A file could not be written for want of space, or of quota. `filename` says which."""

    code = "DISK_FULL"


@contextmanager
def writing(path: StrPath) -> Iterator[None]:
    """Name the path if the disk is full, since the system's error for a failed write names none."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) or isinstance(error, DiskFullError):
            raise
        raise DiskFullError(error.errno, os.strerror(error.errno), os.fspath(path)) from None


def refuse_existing(*paths: Path) -> None:
    """Raise if any of the paths exists, so that a long job fails before it starts."""
    for path in paths:
        if path.exists():
            raise InputError(f"{path} already exists, and is never overwritten: choose another place")


def make_folder(path: Path) -> None:
    """Make a folder and its missing parents, so that they survive a power cut."""
    try:
        if path.is_dir():
            return
        missing = [folder for folder in (path, *path.parents) if not folder.exists()]
        with writing(path):
            path.mkdir(parents=True, exist_ok=True)
    except DiskFullError:
        raise
    except OSError as error:
        raise InputError(f"cannot make the folder {path}: {error.strerror}") from None
    for folder in missing:
        with suppress(PermissionError):  # One may be allowed to add to a folder, and not to open it.
            sync_folder(folder.parent)


def check_writable(folder: Path) -> None:
    """Raise `InputError` unless a file can be written in the folder, which is made if it is missing."""
    try:
        make_folder(folder)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            file.write(b"?")
    except OSError as error:
        raise InputError(f"cannot write in the folder {folder}: {error.strerror}") from None


def sync_folder(path: Path) -> None:
    """Make the folder's list of names durable, where the system allows it."""
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            with writing(path):
                os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def new_file(path: Path, *, private: bool = False, group_only: bool = False) -> Iterator[BinaryIO]:
    """Yield a stream whose content appears at `path`, durably, when the block ends without an error.

    Only its owner can read a `private` file, and only its owner and its group one that is `group_only`. The umask
    may narrow either.
    """
    mode = 0o600 if private else 0o660 if group_only else 0o666
    if path.parent == _unseen_folder.get():
        with writing(path), _created(path, mode) as stream:
            yield stream
        return
    refuse_existing(path)
    make_folder(path.parent)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with writing(path), _created(partial, mode) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        try:
            os.link(partial, path)  # Unlike a rename, a link fails if another writer came first.
        except OSError:
            refuse_existing(path)
            partial.rename(path)  # The file system has no hard links.
        sync_folder(path.parent)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def new_folder(path: Path, scratch: Path) -> Iterator[Path]:
    """Yield the folder `scratch` to fill. Unless the block fails, it then appears at `path`, whole and durably.

    Nobody sees its files before that, so `new_file` takes no care with each, and they are synced together.
    """
    token = _unseen_folder.set(scratch)
    try:
        with writing(scratch):
            scratch.mkdir()
            yield scratch
            for file in scratch.iterdir():
                with FileIO(file, "r+") as stream:
                    sync_file(stream)
            sync_folder(scratch)
        scratch.rename(path)
    finally:
        _unseen_folder.reset(token)
        shutil.rmtree(scratch, ignore_errors=True)
    sync_folder(path.parent)


def _created(path: Path, mode: int) -> BinaryIO:
    return open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode))


def write_new(path: Path, content: bytes, *, private: bool = False) -> None:
    with new_file(path, private=private) as stream:
        stream.write(content)


def read_small(path: StrPath, what: str, limit: int = 1 << 20) -> bytes:
    """Read a file that the user named, with an error that says what it was meant to be."""
    try:
        with Path(path).open("rb") as stream:
            content = stream.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {what} {path}: {error.strerror}") from None
    if len(content) > limit:
        raise InputError(f"{path} is larger than {limit:,} bytes, the limit for {what}")
    return content


def read_text(path: StrPath, what: str) -> str:
    """Read a small text file, as any editor may have saved it."""
    try:
        return decode_text(read_small(path, what))
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text: save it as UTF-8") from None


def decode_text(content: bytes, errors: str = "strict") -> str:
    return content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors)


def file_digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def write_all(file: FileIO, content: bytes) -> None:
    """Write every byte. One unbuffered write may take only some, as it does on a disk that is filling up."""
    rest = memoryview(content)
    with writing(file.name):
        while rest:
            rest = rest[file.write(rest) :]


def sync_file(file: FileIO) -> None:
    with writing(file.name):
        os.fsync(file.fileno())
