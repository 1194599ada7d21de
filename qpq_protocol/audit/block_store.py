"""blocks.bin: a header, then the blocks of every message in the log's order, with nothing between them."""

import os
import threading
from collections.abc import Iterable, Sequence
from io import FileIO
from pathlib import Path

from qpq_protocol._util.files import sync_file, sync_folder, write_all
from qpq_protocol.compute.workers import Computed
from qpq_protocol.errors import VerificationError

_HEADER = b"qpq-blocks 1\n"


class BlockStore:
    """The file in which blocks wait, out of memory, until they are decoded, sent, or sent again."""

    def __init__(self, path: Path, *, writable: bool) -> None:
        self._file = FileIO(
            path, "a+" if writable else "r", opener=lambda name, flags: os.open(name, flags, 0o600)
        )
        self._lock = threading.Lock()
        self._end = len(_HEADER)
        self._unsynced = False
        header = self.read(0, len(_HEADER))
        if writable and header != _HEADER and _HEADER.startswith(header):
            self.append(_HEADER[len(header) :])
            sync_folder(path.parent)  # Or a power cut could keep the log's records, and lose this file.
        elif header != _HEADER:
            self.close()
            raise VerificationError(f"{path} is not in version 1 of the format qpq-blocks")

    def append(self, content: bytes) -> None:
        with self._lock:
            write_all(self._file, content)
        self._unsynced = True

    def claim(self, sizes: Iterable[int]) -> Sequence[bytes]:
        """The next blocks in the file, each read only when it is asked for."""
        spans = []
        for size in sizes:
            spans.append((self._end, size))
            self._end += size
        return Computed(lambda span: self.read(*span), spans)

    def drop_unclaimed(self) -> None:
        """Forget the blocks of a message that never arrived whole."""
        self._file.truncate(self._end)

    def sync(self) -> None:
        if self._unsynced:
            sync_file(self._file)
            self._unsynced = False

    def read(self, offset: int, size: int) -> bytes:
        with self._lock:
            self._file.seek(offset)
            return self._file.read(size)

    def close(self) -> None:
        with self._lock:
            self._file.close()
