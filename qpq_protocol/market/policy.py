"""A recommendation policy: saving it, loading it, and drawing users' lists from it."""

import hashlib
import logging
import math
import random
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Floats, Indices, offsets_of
from qpq_protocol._util.files import StrPath, new_file
from qpq_protocol._util.folder import POLICY_CSV, POLICY_ORDER
from qpq_protocol._util.text import quoted
from qpq_protocol.compute.workers import Shards
from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.market.model import Allocation, Catalogue
from qpq_protocol.market.policy_order import load_order, places_by_merit, save_order
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.provider_block import ProviderBlock
from qpq_protocol.market.schema import POLICY
from qpq_protocol.progress import activity
from qpq_protocol.tables.ids import ranked
from qpq_protocol.tables.problems import Problems
from qpq_protocol.tables.reader import read_table
from qpq_protocol.tables.writer import Coded, Column, csv_bytes, write_table

Seed = int | np.random.Generator | random.Random | None

_HEADER = [column.name for column in POLICY.columns]
_USERS_A_BATCH = 1 << 14
_SUM_ROUNDING = 1e-4
_log = logging.getLogger(__name__)
_ENTROPY = random.SystemRandom()


class _UnknownUser(KeyError):
    """A `KeyError` whose argument is the user's id, as a mapping's is, and whose text says what to do."""

    def __str__(self) -> str:
        return (
            f"the policy has no user {quoted(str(self.args[0]))}, since it covers only the users that it was "
            "negotiated on. Test with `user in policy`, and serve the others as without a deal. To apply the deal "
            "to any user, negotiate with --method savings and use its Ranker"
        )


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
        merits: For each, how good it is for its user: the higher, the better. None where that is not known.
    """

    users: Sequence[str]
    items: tuple[str, ...]
    offsets: NDArray[np.int64]
    item_index: Indices
    probabilities: Floats
    merits: Floats | None = None

    @staticmethod
    def from_blocks(provider: ContentProvider, allocations: Iterable[Allocation]) -> "Policy":
        pairs = list(zip(provider.blocks, allocations, strict=True))
        most = sum(len(allocation.positions) for _, allocation in pairs)
        columns: list[Any] = [np.empty(most, kind) for kind in (np.int32, float, float)]
        counts, end = [], 0
        for block, allocation in pairs:  # Filling the columns in turn saves holding them twice.
            own, *parts = _entries(block, allocation, provider.baseline_rule)
            counts.append(own)
            start, end = end, end + int(own.sum())
            for column, part in zip(columns, parts, strict=True):
                column[start:end] = part
        users = tuple(chain.from_iterable(block.user_ids for block, _ in pairs))
        offsets = offsets_of(np.concatenate(counts), np.int64)
        return Policy(users, provider.catalogue.items, offsets, *(column[:end] for column in columns))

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
        rows = read_table(path := path / POLICY_CSV if path.is_dir() else path, POLICY, limits)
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
        offsets = offsets_of(np.bincount(users[order], minlength=len(names)), np.int64)
        places = load_order(path, rows.count)
        merits = None if places is None else -places[order].astype(float)
        return Policy(names, items, offsets, item_index[order], probabilities[order], merits)

    def save(self, path: StrPath) -> None:
        """Write the policy as a table that `load` reads back exactly.

        Args:
            path: A new file: Parquet or TSV if its name says so, and otherwise CSV.

        Raises:
            InputError: The file already exists.
        """
        write_table(path, _HEADER, map(self._batch, range(0, len(self), _USERS_A_BATCH)))

    def save_in(self, folder: Path) -> None:
        """Write `policy.csv`, and beside it the order of each user's items."""
        assert self.merits is not None
        self.save(folder / POLICY_CSV)
        starts = self.offsets[::_USERS_A_BATCH].tolist()
        counts = np.split(np.diff(self.offsets), range(_USERS_A_BATCH, len(self) + 1, _USERS_A_BATCH))
        save_order(folder / POLICY_CSV, map(places_by_merit, counts, np.split(self.merits, starts[1:])))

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

    def sample(self, user: str, seed: Seed = None, *, best_first: bool = False) -> list[str]:
        """Draw exactly the user's number of distinct items, each with its probability.

        Args:
            user: The user's id.
            seed: The same whole number always gives a user the same list, and different users independent
                ones. A random generator gives a fresh list on each call, and so does None.
            best_first: List them from the highest revenue down, or from the highest relevance if the baseline is
                by that. Otherwise they are in the order of their ids.

        Raises:
            KeyError: The policy has no such user.
            InputError: `best_first` is asked of a policy that was loaded without its `policy-order.bin`.
        """
        return self._draw(self._row(user), seed, best_first)

    def sample_all(self, seed: Seed = None, *, best_first: bool = False) -> Iterator[tuple[str, list[str]]]:
        """Each user, with the list that `sample` would draw from `seed` and `best_first`."""
        return ((user, self._draw(row, seed, best_first)) for row, user in enumerate(self.users))

    @cached_property
    def _rows(self) -> dict[str, int]:
        return {user: row for row, user in enumerate(self.users)}

    def _row(self, user: str) -> int:
        if (row := self._rows.get(unicodedata.normalize("NFC", str(user)))) is None:
            raise _UnknownUser(user)
        return row

    def _list(self, row: int) -> tuple[list[int], list[float]]:
        start, stop = self.offsets[row : row + 2].tolist()
        return self.item_index[start:stop].tolist(), self.probabilities[start:stop].tolist()

    def _draw(self, row: int, seed: Seed, best_first: bool) -> list[str]:
        """Systematic sampling: lay the probabilities end to end, and take the items under r, r + 1, ..."""
        indices, probabilities = self._list(row)
        needed, left = round(math.fsum(probabilities)), len(indices)
        if isinstance(seed, int | np.integer):
            digest = hashlib.blake2b(f"{seed}:{self.users[row]}".encode(), digest_size=8).digest()
            point = (int.from_bytes(digest) >> 11) / 2**53
        else:
            point = (seed or _ENTROPY).random()
        chosen = []
        for place, probability in enumerate(probabilities):
            point -= probability
            # Counting keeps the length exact where the sum is a rounding error off a whole number.
            if needed and (point < 0 or needed == left):
                chosen.append(place)
                point += 1
                needed -= 1
            left -= 1
        if best_first:
            if self.merits is None:
                raise InputError(
                    f"this policy was loaded without the {POLICY_ORDER} that was written beside it, so it does not "
                    "know which items are best: load it from the output folder, or sort the list by your own scores"
                )
            chosen.sort(
                key=self.merits[self.offsets[row] : self.offsets[row + 1]].tolist().__getitem__, reverse=True
            )
        return [self.items[indices[place]] for place in chosen]

    def _batch(self, first: int) -> list[Column]:
        offsets = self.offsets[first : first + _USERS_A_BATCH + 1]
        span = slice(offsets[0], offsets[-1])
        rows = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
        users = self.users[first : first + _USERS_A_BATCH]
        return [Coded(users, rows), Coded(self.items, self.item_index[span]), self.probabilities[span]]


def write_policy(
    path: StrPath,
    catalogue: Catalogue,
    blocks: Shards[ProviderBlock],
    policy: Iterable[Allocation],
    baseline_rule: str = "revenue",
) -> None:
    """Write what `Policy.save_in` would. The workers spell the rows, and this process holds a few blocks' at a time."""
    places = []

    def lines() -> Iterator[bytes]:
        yield from csv_bytes(_HEADER, ())
        for text, order in blocks.view(_as_rows, policy, items=catalogue.items, baseline_rule=baseline_rule):
            places.append(order)
            yield text

    with new_file(Path(path), group_only=True) as stream, activity(f"Writing {Path(path).name}"):
        stream.writelines(lines())
    save_order(Path(path), places)


def _as_rows(
    block: ProviderBlock, allocation: Allocation, *, items: Sequence[str], baseline_rule: str
) -> tuple[bytes, NDArray[np.uint8]]:
    """A block's lines of `policy.csv`, and each one's place in its user's list."""
    counts, item_index, probabilities, merits = _entries(block, allocation, baseline_rule)
    rows = np.repeat(np.arange(len(counts)), counts)
    _, *lines = csv_bytes(_HEADER, [[Coded(block.user_ids, rows), Coded(items, item_index), probabilities]])
    return b"".join(lines), places_by_merit(counts, merits)


def _entries(
    block: ProviderBlock, allocation: Allocation, baseline_rule: str
) -> tuple[NDArray[np.intp], Indices, Floats, Floats]:
    """How many entries each user has, and each entry's item, probability and merit."""
    kept = allocation.probabilities > 0
    positions, public = allocation.positions[kept], block.public
    merits = (
        block.relevance if baseline_rule == "relevance" and block.relevance is not None else block.revenue
    )
    probabilities = np.minimum(allocation.probabilities[kept], 1)  # A mix of two may round to just above 1.
    return (
        np.diff(np.searchsorted(positions, public.offsets)),
        public.items[positions],
        probabilities,
        merits[positions],
    )
