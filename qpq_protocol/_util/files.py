"""Writing files so that each appears whole or not at all, and none replaces an earlier one."""

import hashlib
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from io import FileIO
from pathlib import Path
from typing import BinaryIO

from qpq_protocol.errors import InputError

StrPath = str | os.PathLike[str]


def refuse_existing(*paths: Path) -> None:
    """Raise if any of the paths exists, so that a long job fails before it starts."""
    for path in paths:
        if path.exists():
            raise InputError(f"{path} already exists, and is never overwritten: choose another place")


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"cannot make the folder {path}: {error.strerror}") from None


def sync_folder(path: Path) -> None:
    """Make the folder's list of names durable, where the system allows it."""
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def new_file(path: Path, *, private: bool = False) -> Iterator[BinaryIO]:
    """Yield a stream whose content appears at `path`, durably, when the block ends without an error."""
    refuse_existing(path)
    make_folder(path.parent)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    mode = 0o600 if private else 0o666
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as stream:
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
    """A small text file, as any editor may have saved it."""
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
    """An unbuffered write may take only part of what it is given, as it does on a disk that is filling up."""
    rest = memoryview(content)
    while rest:
        rest = rest[file.write(rest) :]
