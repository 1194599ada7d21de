"""A recommendation policy: saving it, loading it, and drawing users' lists from it."""

import hashlib
import logging
import math
import random
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Floats, Indices
from qpq_protocol._util.files import StrPath
from qpq_protocol._util.folder import POLICY_CSV
from qpq_protocol._util.text import quoted
from qpq_protocol.limits import Limits
from qpq_protocol.market.model import Allocation, Catalogue
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.provider_block import ProviderBlock
from qpq_protocol.market.schema import POLICY
from qpq_protocol.tables.ids import ranked
from qpq_protocol.tables.problems import Problems
from qpq_protocol.tables.reader import read_table
from qpq_protocol.tables.writer import Coded, Column, write_table

Seed = int | np.random.Generator | random.Random | None

_HEADER = [column.name for column in POLICY.columns]
_USERS_A_BATCH = 1 << 15
_SUM_ROUNDING = 1e-4
_log = logging.getLogger(__name__)
_ENTROPY = random.SystemRandom()


@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """For each user, the probability with which each item is recommended. Any thread may use it.

    Get one from `Outcome.policy`, `Policy.load` or `Policy.baseline`. `len`, `in` and iteration work on the
    users' ids, and `policy[user]` gives that user's probabilities.

    Attributes:
        users: The users' ids.
        items: The items' ids in ascending order: the catalogue, or after `load` those that the file names.
        offsets: User `u` owns the positions `offsets[u]` up to `offsets[u + 1]` of the next two arrays.
        item_index: Indices into `items`, ascending within each user.
        probabilities: All are above zero, and a user's add up to its slots.
    """

    users: Sequence[str]
    items: tuple[str, ...]
    offsets: NDArray[np.int64]
    item_index: Indices
    probabilities: Floats

    @staticmethod
    def from_blocks(provider: ContentProvider, allocations: Iterable[Allocation]) -> "Policy":
        users: list[str] = []
        parts = []
        for block, allocation in zip(provider.blocks, allocations, strict=True):
            rows, items, probabilities = _entries(block, allocation)
            users += block.user_ids
            parts.append((np.bincount(rows, minlength=block.public.users), items, probabilities))
        counts, items, probabilities = map(np.concatenate, zip(*parts, strict=True))
        return Policy(tuple(users), provider.catalogue.items, _offsets(counts), items, probabilities)

    @staticmethod
    def baseline(provider: ContentProvider) -> "Policy":
        """What `provider` recommends without a deal. Serve it whenever no agreement holds."""
        return Policy.from_blocks(provider, (block.public.baseline_policy() for block in provider.blocks))

    @staticmethod
    def load(path: StrPath, *, limits: Limits | None = None) -> "Policy":
        """Read a policy file.

        Args:
            path: The file, or an output folder that holds `policy.csv`.
            limits: The largest table to accept. By default, `Limits()`.

        Raises:
            InputError: The file is missing, malformed or past a limit, or a user's probabilities do not add
                up to a whole number.
        """
        path = Path(path)
        rows = read_table(path / POLICY_CSV if path.is_dir() else path, POLICY, limits)
        for guess in rows.record.guesses:  # A policy has no notes, and these quote no cell.
            _log.warning("%s", guess)
        names, (items, ranks) = tuple(rows.names("user")), ranked(rows.names("item"))
        users, item_index, probabilities = rows["user"], ranks[rows["item"]], rows["probability"]
        problems = Problems()
        rows.refuse_repeats(problems, "user", "item")
        sums = np.bincount(users, probabilities, len(names))
        problems.add(
            "users whose probabilities do not add up",
            np.flatnonzero(np.abs(sums - np.maximum(sums.round(), 1)) > _SUM_ROUNDING),
            lambda user: (
                f"{rows.where(int(np.argmax(users == user)))}, column probability: those of user "
                f"{quoted(names[user])} add up to {sums[user]:.10g}, not to a whole number of slots"
            ),
        )
        problems.check()
        order = np.argsort(users.astype(np.int64) * len(items) + item_index, kind="stable")
        order = order[probabilities[order] > 0]
        offsets = _offsets(np.bincount(users[order], minlength=len(names)))
        return Policy(names, items, offsets, item_index[order], probabilities[order])

    def save(self, path: StrPath) -> None:
        """Write the policy as a table that `load` reads back exactly.

        Args:
            path: A new file: Parquet or TSV if its name says so, and otherwise CSV.

        Raises:
            InputError: The file already exists.
        """
        write_table(path, _HEADER, map(self._batch, range(0, len(self), _USERS_A_BATCH)))

    def __repr__(self) -> str:
        return f"<Policy for {len(self):,} users>"

    def __len__(self) -> int:
        """The number of users."""
        return len(self.users)

    def __iter__(self) -> Iterator[str]:
        """The users' ids."""
        return iter(self.users)

    def __contains__(self, user: object) -> bool:
        """Whether the policy has a list for `user`."""
        return unicodedata.normalize("NFC", str(user)) in self._rows

    def __getitem__(self, user: str) -> dict[str, float]:
        """The probabilities of `user`, by item.

        Raises:
            KeyError: The policy has no such user.
        """
        indices, probabilities = self._list(self._row(user))
        return {self.items[index]: p for index, p in zip(indices, probabilities, strict=True)}

    def sample(self, user: str, seed: Seed = None) -> list[str]:
        """Draw exactly the user's number of distinct items, each with its probability, in id order.

        Args:
            user: The user's id.
            seed: The same whole number always gives a user the same list, and different users independent
                ones. A random generator gives a fresh list on each call, and so does None.

        Raises:
            KeyError: The policy has no such user.
        """
        return self._draw(self._row(user), seed)

    def sample_all(self, seed: Seed = None) -> Iterator[tuple[str, list[str]]]:
        """Each user, with the list that `sample` would draw from `seed`."""
        return ((user, self._draw(row, seed)) for row, user in enumerate(self.users))

    @cached_property
    def _rows(self) -> dict[str, int]:
        return {user: row for row, user in enumerate(self.users)}

    def _row(self, user: str) -> int:
        return self._rows[unicodedata.normalize("NFC", str(user))]

    def _list(self, row: int) -> tuple[list[int], list[float]]:
        start, stop = self.offsets[row : row + 2].tolist()
        return self.item_index[start:stop].tolist(), self.probabilities[start:stop].tolist()

    def _draw(self, row: int, seed: Seed) -> list[str]:
        """Systematic sampling: lay the probabilities end to end, and take the items under r, r + 1, ..."""
        indices, probabilities = self._list(row)
        needed, left = round(math.fsum(probabilities)), len(indices)
        if isinstance(seed, int | np.integer):
            digest = hashlib.blake2b(f"{seed}:{self.users[row]}".encode(), digest_size=8).digest()
            point = (int.from_bytes(digest) >> 11) / 2**53
        else:
            point = (seed or _ENTROPY).random()
        chosen = []
        for index, probability in zip(indices, probabilities, strict=True):
            point -= probability
            # Counting keeps the length exact where the sum is a rounding error off a whole number.
            if needed and (point < 0 or needed == left):
                chosen.append(self.items[index])
                point += 1
                needed -= 1
            left -= 1
        return chosen

    def _batch(self, first: int) -> list[Column]:
        offsets = self.offsets[first : first + _USERS_A_BATCH + 1]
        span = slice(offsets[0], offsets[-1])
        rows = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
        users = self.users[first : first + _USERS_A_BATCH]
        return [Coded(users, rows), Coded(self.items, self.item_index[span]), self.probabilities[span]]


def write_policy(
    path: StrPath, catalogue: Catalogue, pairs: Iterable[tuple[ProviderBlock, Allocation]]
) -> None:
    """Write what `Policy.save` would, with one block in memory at a time."""

    def batches() -> Iterator[list[Column]]:
        for block, allocation in pairs:
            rows, items, probabilities = _entries(block, allocation)
            yield [Coded(block.user_ids, rows), Coded(catalogue.items, items), probabilities]

    write_table(path, _HEADER, batches())


def _entries(block: ProviderBlock, allocation: Allocation) -> tuple[Indices, Indices, Floats]:
    """The user, item and probability of each entry. A mix of two policies may round to just above 1."""
    kept = allocation.probabilities > 0
    positions = allocation.positions[kept]
    return (
        block.public.rows(positions),
        block.public.items[positions],
        np.minimum(allocation.probabilities[kept], 1),
    )


def _offsets(counts: NDArray[np.intp]) -> NDArray[np.int64]:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
