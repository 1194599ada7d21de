"""The digest of a policy. It can be computed from policy.csv alone, and it involves no user id."""

import hashlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from qpq_protocol._util.arrays import Floats, Indices
from qpq_protocol.market.model import UNIT, Allocation, Block
from qpq_protocol.protocol.envelope import tagged

_ENTRY = np.dtype([("user", "<u8"), ("item", "V32"), ("units", "<u4")])
_EXACT_ENTRY = np.dtype([("user", "<u8"), ("item", "V32"), ("probability", "<f8")])


class Entries(NamedTuple):
    """The non-zero probabilities of a run of users, in order of user and then of item id."""

    user_count: int
    users: Indices
    """Each entry's user, counted from the start of the run."""
    items: Indices
    probabilities: Floats


def entries_of(policy: Allocation, block: Block) -> Entries:
    return Entries(
        block.users, block.rows(policy.positions), block.items[policy.positions], policy.probabilities
    )


class PolicyHash:
    """A running hash of (the user's row number, SHA-256 of the item's id, the probability in units) for each entry.

    A policy that never crosses the wire is not rounded to units. Its digest is `exact`, and has the doubles.
    """

    def __init__(self, *, exact: bool = False) -> None:
        self._exact = exact
        self.users = 0
        """The row number of the next run's first user."""
        self._hash = tagged("exact-policy" if exact else "policy")
        self._item_ids: Sequence[str] | None = None

    def add(self, item_ids: Sequence[str], run: Entries) -> None:
        if item_ids is not self._item_ids:
            self._item_ids = item_ids
            self._by_item = np.zeros(len(item_ids), _EXACT_ENTRY if self._exact else _ENTRY)
            self._hashed = np.zeros(len(item_ids), bool)
        new = np.unique(run.items[~self._hashed.take(run.items)])  # Most items are recommended to nobody.
        keys = b"".join([hashlib.sha256(item_ids[item].encode()).digest() for item in new.tolist()])
        self._by_item["item"][new], self._hashed[new] = np.frombuffer(keys, "V32"), True
        entries = self._by_item.take(run.items)
        entries["user"] = run.users.astype(np.int64) + self.users
        if self._exact:
            entries["probability"] = run.probabilities
        else:
            entries["units"] = np.rint(run.probabilities * UNIT)
        self._hash.update(entries.view(np.uint8).data)
        self.users += run.user_count

    def digest(self) -> bytes:
        return self._hash.digest()


def policy_digest(item_ids: Sequence[str], runs: Iterable[Entries], *, exact: bool = False) -> bytes:
    digest = PolicyHash(exact=exact)
    for run in runs:
        digest.add(item_ids, run)
    return digest.digest()
