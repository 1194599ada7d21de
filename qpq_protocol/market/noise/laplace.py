"""Discrete Laplace noise on a grid, as a keyed function of a secret's place and value.

The noise is drawn with integers alone, so it has the same bits on every machine, and it is never truncated.
"""

import hashlib
import hmac
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Floats

Words = NDArray[np.uint64]

STEPS = 1024
"""Steps of the grid in one scale."""

ODDS = STEPS + 1
"""The odds that shape the noise: n + 1 steps are ODDS / (ODDS + 1) times as likely as n.

The guarantee needs only STEPS here, and the difference pays for every rounding.
"""

_LONGEST_DRAW = 4 * STEPS
_SPARE_BITS = 24
"""The low bits of a random word that are left to the rounding. A draw reads the upper 40."""
_GUIDE_SHIFT = 48
_WORD = np.dtype("<u8")
_RUN = 1 << 14
"""Values to work on at once, so that the temporaries stay in the processor's cache."""


@dataclass(frozen=True)
class Noise:
    """The noise for one key and scale. It is a pure function, which any worker may evaluate."""

    key: bytes = field(repr=False)
    scale: float

    def tags(self, kind: str, ids: Iterable[str]) -> Words:
        """128 secret bits for each id. The place of a secret is the exclusive or of two kinds of tag."""
        keyed, digests = hashlib.blake2s(key=self._subkey(kind), digest_size=16), []
        for name in ids:
            digest = keyed.copy()
            digest.update(name.encode())
            digests.append(digest.digest())
        return np.frombuffer(b"".join(digests), _WORD).reshape(-1, 2)

    def add(self, values: Floats, places: Words) -> Floats:
        """Round each value to the grid, up or down at random without bias, and add its noise."""
        step, key, noisy = self.scale / STEPS, self._subkey("draws"), np.empty(len(values))
        for start in range(0, len(values), _RUN):
            run = slice(start, start + _RUN)
            position = values[run] / step + 0.0  # The sum turns -0.0 into 0.0, whose bits differ.
            cell = np.floor(position)
            inputs = places[run].astype(_WORD)
            inputs[:, 0] ^= cell.view(np.uint64)
            steps, chance = _draw(key, inputs)
            noisy[run] = (cell + (steps + (chance < position - cell))) * step
        return noisy

    def _subkey(self, purpose: str) -> bytes:
        # One draw at two scales would give the secret away: two equations, two unknowns.
        return hmac.digest(self.key, f"qpq/noise/1/{self.scale.hex()}/{purpose}".encode(), "sha256")


def _draw(key: bytes, inputs: Words) -> tuple[NDArray[np.int64], Floats]:
    """For each input, a discrete Laplace number (the difference of two geometric ones) and a uniform one."""
    words = _random_words(key, inputs)
    spare = (words & np.uint64((1 << _SPARE_BITS) - 1)).view(np.int64)
    chance = (spare[:, 0] << _SPARE_BITS | spare[:, 1]) * 2.0 ** (-2 * _SPARE_BITS)
    counts = _geometric(words.ravel())
    # A geometric number has no memory: past the end of the table, it goes on as a fresh one.
    unfinished, attempt = np.flatnonzero(counts == _LONGEST_DRAW), 0
    while len(unfinished):
        attempt += 1
        again = inputs[unfinished >> 1]
        again[:, 1] ^= np.uint64(attempt)
        more = _geometric(_random_words(key, again)[np.arange(len(again)), unfinished & 1])
        counts[unfinished] += more
        unfinished = unfinished[more == _LONGEST_DRAW]
    return counts[::2] - counts[1::2], np.asarray(chance, np.float64)


def _random_words(key: bytes, inputs: Words) -> Words:
    """AES on each input alone, as a pseudorandom function. Nothing is encrypted, so ECB is the right mode."""
    blocks = Cipher(algorithms.AES(key), modes.ECB()).encryptor().update(inputs.view(np.uint8).ravel().data)
    return np.frombuffer(blocks, _WORD).reshape(-1, 2)


def _geometric(words: Words) -> NDArray[np.int64]:
    last, guide = _tables()
    counts = guide.take((words >> np.uint64(_GUIDE_SHIFT)).view(np.int64)).astype(np.int64)
    counts += words > last.take(counts)
    return counts


@cache
def _tables() -> tuple[Words, NDArray[np.int16]]:
    """The last word that gives each count, and the least count for each value of a word's upper bits.

    Every count is likelier than one value of those bits, so the guide is never more than one short.
    """
    beyond, last = 1 << 128, []
    for _ in range(_LONGEST_DRAW):
        beyond = beyond * ODDS // (ODDS + 1)
        last.append((1 << 64) - 1 - (beyond >> (64 + _SPARE_BITS) << _SPARE_BITS))
    ends = np.array([*last, (1 << 64) - 1], np.uint64)
    firsts = np.arange(1 << (64 - _GUIDE_SHIFT), dtype=np.uint64) << np.uint64(_GUIDE_SHIFT)
    return ends, np.searchsorted(ends, firsts).astype(np.int16)
