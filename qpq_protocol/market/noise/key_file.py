"""noise.key: the secret that keeps a value's noise the same from one negotiation to the next."""

import logging
import os
import re
import secrets
from pathlib import Path

from qpq_protocol._util.files import read_small, write_new
from qpq_protocol.errors import InputError

NAME = "noise.key"
KEY_BYTES = 32

_HEADER = "qpq-noise-key 1"
_log = logging.getLogger(__name__)


def default_path() -> Path:
    """Where the key is kept for a party whose identity has no folder."""
    try:
        return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state", "qpq", NAME)
    except RuntimeError:
        raise InputError("this user has no home folder to keep the noise key in: name a place") from None


def read_key(path: Path) -> bytes:
    content = read_small(path, "the noise key", 1024)
    if not (found := re.fullmatch(rf"{_HEADER}\s+([0-9a-f]{{{2 * KEY_BYTES}}})\s*".encode(), content)):
        raise InputError(
            f"{path} is not a noise key in version 1 of the format qpq-noise-key. Restore it from a backup: "
            "a new key draws new noise, which a counterparty can average with the old"
        )
    return bytes.fromhex(found[1].decode())


def read_or_make_key(path: Path) -> bytes:
    if not os.path.lexists(path):
        try:
            write_new(path, f"{_HEADER}\n{secrets.token_hex(KEY_BYTES)}\n".encode(), private=True)
        except (InputError, OSError) as error:
            if not os.path.lexists(path):  # Otherwise another process came first, and its key stands.
                raise InputError(
                    f"cannot make the noise key {path}: {getattr(error, 'strerror', error)}. Name a writable "
                    "place that lasts from run to run, with --noise-key or Protection(key=...)"
                ) from None
        else:
            _log.warning("made the noise key %s: keep it secret, and use it in every later run", path)
    return read_key(path)
