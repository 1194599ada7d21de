"""Keeping a second process out of a folder."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Self

from qpq_protocol.errors import InputError

_LOCK = ".lock"


class FolderInUse(InputError):
    """Another process, or another thread, holds the folder's lock."""

    def __init__(self, folder: Path) -> None:
        super().__init__(f"{folder} is in use by another negotiation")


class FolderLock:
    """Takes a folder's lock, or raises `FolderInUse` after `wait` seconds. The system frees it if the process dies."""

    def __init__(self, folder: Path, wait: float = 0.0) -> None:
        import filelock  # Only now, since it is slow to import and most commands lock nothing.

        self._path, self._holder = folder / _LOCK, os.getpid()
        self._lock = filelock.FileLock(self._path, thread_local=False)
        try:
            self._lock.acquire(timeout=wait, poll_interval=0.01)
        except filelock.Timeout:
            raise FolderInUse(folder) from None

    def release(self, *, for_good: bool = False) -> None:
        """Free the lock. `for_good` deletes its file too, which is safe only where nobody will write any more."""
        if os.getpid() != self._holder:  # A forked child must leave its parent's lock alone.
            return
        if for_good:
            with suppress(OSError):  # On Windows it is deleted on release.
                self._path.unlink()
        self._lock.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()
