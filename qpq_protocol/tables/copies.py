"""Finding parts that are copies of each other, as a job that ran twice leaves where its writer keeps no record."""

import gzip
import hashlib
import os
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace

from qpq_protocol.errors import InputError
from qpq_protocol.tables.batch import Bound
from qpq_protocol.tables.parts import Part, Parts
from qpq_protocol.tables.problems import Problems
from qpq_protocol.tables.reading import listed
from qpq_protocol.tables.schema import Table
from qpq_protocol.tables.sources import read_parts

_GZIP = b"\x1f\x8b"
_GZIP_TRAILER = 8
_END_BYTES = 1 << 12


def notes_on_copies(parts: Parts, table: Table, limit: Bound) -> list[str]:
    """A note if some parts that hold rows have the same content and the same keys. The table has been read."""
    try:
        groups = [same for alike in _groups(parts.files, _glance) for same in _groups(alike, _digest)]
    except OSError as error:
        raise InputError(f"cannot read {error.filename or parts.path}: {error.strerror or error}") from None
    filled = [
        g for g in groups if any(map(len, read_parts(replace(parts, files=g[:1]), table, limit, Problems())))
    ]
    if not filled:
        return []
    top = os.path.commonpath([part.path.parent for part in parts.files]) or "."
    names = listed([os.path.relpath(part.path, top) for part in filled[0]], width=120)
    more = f" The same holds for {sum(map(len, filled[1:])):,} more parts." * (len(filled) > 1)
    return [
        f"{parts.path}: the parts {names} are identical, and all of them are read.{more} "
        "If a job wrote them twice, delete the copies."
    ]


def _groups(files: Sequence[Part], key: Callable[[Part], Hashable]) -> Iterable[list[Part]]:
    """The groups of two or more parts that have the same key."""
    groups: dict[Hashable, list[Part]] = {}
    for part in files if len(files) > 1 else ():
        groups.setdefault(key(part), []).append(part)
    return (group for group in groups.values() if len(group) > 1)


def _glance(part: Part) -> Hashable:
    """What copies share and is quick to get: the keys, the size and the end. A gzip file ends in a checksum."""
    with part.path.open("rb") as file:
        packed, size = file.read(len(_GZIP)) == _GZIP, file.seek(0, os.SEEK_END)
        file.seek(max(size - (_GZIP_TRAILER if packed else _END_BYTES), 0))
        return tuple(part.keys.items()), packed or size, hash(file.read())


def _digest(part: Part) -> bytes:
    """The hash of a part's content. A gzip file is unpacked, since its header holds its name and its time."""
    with part.path.open("rb") as file:
        content = gzip.GzipFile(fileobj=file) if file.peek(len(_GZIP)).startswith(_GZIP) else file
        return hashlib.file_digest(content, "sha256").digest()
