"""Kernels' machine code on disk.

numba's own cache ignores a folder that it cannot write, misses a change in another file, and fails on a damaged
file. Its one hook, the locator, came with version 0.62 and cannot mend the last. So this class takes the
cache's place in a dispatcher.
"""

import hashlib
import os
import pickle
import secrets
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from qpq_protocol.compute import fingerprint

_FORMAT = b"qpq-kernel 1\n"
"""The start of each file. Then come a SHA-256 of its name and its content, and the content: numba's pickled code."""
_BESIDE_THE_PACKAGE = "__pycache__"


class KernelCache(NullCache):  # type: ignore[misc]
    """One file for each signature of one kernel, named after all that its content follows from.

    So no file goes stale, and processes need no lock. A file that cannot be used counts as missing.
    """

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel
        self._found: set[tuple[Any, ...]] = set()

    @cached_property
    def source(self) -> str:
        """The fingerprint of the kernel's source, taken on first use, when all that the kernel calls is defined."""
        return fingerprint.of_source(self._kernel)

    @cached_property
    def folders(self) -> list[Path]:
        return folders(self._kernel.py_func.__module__)

    def holds(self, signature: tuple[Any, ...]) -> bool:
        if signature not in self._found and self._read(self._name(signature)):
            self._found.add(signature)
        return signature in self._found

    def load_overload(self, sig: tuple[Any, ...], target_context: Any) -> Any:
        target_context.refresh()
        content = self._read(self._name(sig))
        return content and CompileResult._rebuild(target_context, *pickle.loads(content))

    def save_overload(self, sig: tuple[Any, ...], cres: Any) -> None:
        if not cres.library.has_dynamic_globals:  # Those are addresses in this process.
            _write(self._name(sig), dumps(cres._reduce()), self.folders)

    def _name(self, signature: tuple[Any, ...]) -> str:
        digests = (
            hashlib.sha256(text.encode()).hexdigest()[:20]
            for text in (fingerprint.of_variant(signature), self.source)
        )
        function = self._kernel.py_func
        module = function.__module__.partition(".")[2]
        return f"{module}.{function.__name__}-{'-'.join(digests)}.kernel"

    def _read(self, name: str) -> bytes | None:
        """A file's content, from the first folder that has it whole. An earlier one that can be written gets a copy."""
        for place, folder in enumerate(self.folders):
            with suppress(OSError):
                stored = (folder / name).read_bytes()
                content = stored[len(_FORMAT) + hashlib.sha256().digest_size :]
                if stored == _with_header(name, content):
                    _write(name, content, self.folders[:place])
                    return content
        return None


def folders(module: str = __name__) -> list[Path]:
    """Where the kernels of that module's package are looked for. The first that can be written gets new ones."""
    package = __import__(module.partition(".")[0])
    chosen = [Path(numba.config.CACHE_DIR, package.__name__)] if numba.config.CACHE_DIR else []
    own = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), package.__name__)  # noqa: PTH111
    # A user without a home is left with a relative path.
    return [*chosen, Path(package.__path__[0], _BESIDE_THE_PACKAGE), *([own] if own.is_absolute() else [])]


def writable_folder() -> Path | None:
    """Where this package's new kernels go, if anywhere."""
    for folder in folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _with_header(name: str, content: bytes) -> bytes:
    return _FORMAT + hashlib.sha256(name.encode() + content).digest() + content


def _write(name: str, content: bytes, candidates: Iterable[Path]) -> None:
    for folder in candidates:
        partial = folder / f".{secrets.token_hex(8)}.partial"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(_with_header(name, content))
            partial.replace(folder / name)
        except OSError:
            continue
        finally:
            with suppress(OSError):
                partial.unlink()
        if folder.name == _BESIDE_THE_PACKAGE:  # Other installations may share the other folders.
            _drop_older(folder / name)
        return


def _drop_older(current: Path) -> None:
    """Delete the same variant of the kernel's earlier source, which pip leaves behind."""
    with suppress(OSError):
        for path in current.parent.glob(f"{current.name.rpartition('-')[0]}-*.kernel"):
            if path != current:
                path.unlink()
