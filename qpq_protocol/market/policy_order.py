"""`policy-order.bin`: which of each user's items in `policy.csv` are the best, without the revenues that say so.

After its first line come the SHA-256 of `policy.csv` in hex, and for each of that file's rows one byte: the item's
place in its user's list, from 0 for the best. Places from 255 on share the last.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Floats, offsets_of
from qpq_protocol._util.files import file_digest, new_file
from qpq_protocol._util.folder import POLICY_ORDER

_FORMAT = b"qpq-policy-order 1\n"


def places_by_merit(counts: NDArray[Any], merits: Floats) -> NDArray[np.uint8]:
    """Each entry's place among those of its user, who owns the next `counts[user]` of them."""
    users, places = np.repeat(np.arange(len(counts)), counts), np.empty(len(merits), np.uint8)
    if len(merits):
        # One key that is nearly in order sorts several times as quickly as two. Merits are told apart to ten digits.
        order = np.argsort(users + (merits.max() - merits) / (2 * np.ptp(merits) or 1), kind="stable")
        places[order] = np.minimum(np.arange(len(merits)) - offsets_of(counts)[users], 255)
    return places


def save_order(policy_file: Path, places: Iterable[NDArray[np.uint8]]) -> None:
    with new_file(policy_file.with_name(POLICY_ORDER), group_only=True) as stream:
        stream.write(_FORMAT + file_digest(policy_file).encode())
        stream.writelines(part.data for part in places)


def load_order(policy_file: Path, rows: int) -> NDArray[np.uint8] | None:
    """The places for that very file's rows, or None if there are none beside it."""
    try:
        content, head = (
            policy_file.with_name(POLICY_ORDER).read_bytes(),
            _FORMAT + file_digest(policy_file).encode(),
        )
    except OSError:
        return None
    is_own = content.startswith(head) and len(content) == len(head) + rows
    return np.frombuffer(content, np.uint8, offset=len(head)) if is_own else None
