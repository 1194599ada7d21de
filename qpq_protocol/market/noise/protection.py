"""A party's noisy copy of its secrets. docs/privacy.md states the guarantee."""

import math
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Self, TypeVar

import numpy as np

from qpq_protocol._util.files import StrPath
from qpq_protocol.errors import InputError
from qpq_protocol.limits import MAX_AMOUNT
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.noise import key_file
from qpq_protocol.market.noise.laplace import Noise, Words
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.provider_block import ProviderBlock

_P = TypeVar("_P", bound=ContentProvider | Cdn)

_TOP_BASELINE = (
    "The baseline is each user's top items by true revenue, and it crosses without noise: the CDN learns "
    "that those earn more than the other candidates."
)
_FLOORS = "The noise does not cover relevances: where a floor binds, the proposals depend on them."


@dataclass(frozen=True)
class Protection:
    """Makes any two revenues, or link costs, within `delta` of each other `epsilon`-indistinguishable.

    Args:
        delta: In money: per request for a revenue, per GB for a link's cost.
        epsilon: The most by which the log odds between two such values can move.
        key: The file that keeps the noise the same from run to run, made if it is missing, or 32 secret
            bytes. By default, `noise.key` in the folder of a `Peer`'s identity, and where there is no such
            folder, in `~/.local/state/qpq`.

    Raises:
        InputError: `delta`, `epsilon` or their ratio is out of range, or `key` is neither a path nor 32 bytes.
    """

    delta: float
    epsilon: float
    _: KW_ONLY
    key: StrPath | bytes | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        problems = [
            f"{name} must be a positive, finite number, not {value!r}"
            for name, value in (("delta", self.delta), ("epsilon", self.epsilon))
            if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf
        ]
        if not problems and not 1 / MAX_AMOUNT <= self.scale <= MAX_AMOUNT:
            problems.append(
                f"delta / epsilon is the scale of the noise, and must be from {1 / MAX_AMOUNT:g} "
                f"to {MAX_AMOUNT:g}, not {self.scale:g}"
            )
        whole_key = isinstance(self.key, bytes) and len(self.key) == key_file.KEY_BYTES
        if not (whole_key or isinstance(self.key, str | PathLike | None)):
            problems.append(f"key must be a path or {key_file.KEY_BYTES} secret bytes")
        if problems:
            raise InputError(*problems)

    @property
    def scale(self) -> float:
        """delta / epsilon, on which alone the noise depends. Rounded, so that equal ratios are equal."""
        return float(f"{float(self.delta) / float(self.epsilon):.12g}")

    def noisy_copy(self, party: _P) -> _P:
        """The party with noise on each revenue, or on each link's cost. All else is as it was."""
        key = self.key
        if not isinstance(key, bytes):
            key = key_file.read_or_make_key(key_file.default_path() if key is None else Path(key))
        noise = Noise(key, self.scale)
        if isinstance(party, Cdn):
            return _noisy_cdn(party, noise)  # type: ignore[return-value]
        if not isinstance(party, ContentProvider):
            raise InputError(f"party must be a ContentProvider or Cdn, not a {type(party).__name__}")
        items = noise.tags("item", party.catalogue.items)
        blocks = party.map_blocks(noisy_block, noise=noise, item_tags=items)
        return replace(party, blocks=blocks)

    def beside(self, folder: Path | None) -> Self:
        """With the key in that folder, unless it already has a place."""
        return replace(self, key=folder / key_file.NAME) if self.key is None and folder else self


def left_uncovered(party: ContentProvider | Cdn) -> tuple[str, ...]:
    """Private notes on what these very tables give away in spite of the noise."""
    if isinstance(party, Cdn):
        return ()
    applies = {
        _TOP_BASELINE: all(party.map_blocks(ProviderBlock.baseline_is_top)),
        _FLOORS: any(party.map_blocks(_has_floors)),
    }
    return tuple(note for note in applies if applies[note])


def _has_floors(block: ProviderBlock) -> bool:
    return block.floors is not None


def noisy_block(block: ProviderBlock, *, noise: Noise, item_tags: Words) -> ProviderBlock:
    """The block with noise on each revenue.

    The baseline stays: it is what the provider serves today, and what a deal is measured against.
    """
    public = block.public
    places = item_tags.take(public.items, axis=0)
    places ^= np.repeat(noise.tags("user", block.user_ids), np.diff(public.offsets), axis=0)
    revenue = noise.add(block.revenue, places)
    return replace(block, revenue=np.clip(revenue, -MAX_AMOUNT, MAX_AMOUNT, out=revenue))


def _noisy_cdn(cdn: Cdn, noise: Noise) -> Cdn:
    """The CDN with noise on each link's cost. It comes before any route is chosen, so the links' order is noisy too."""
    links = cdn.links
    costs = noise.add(links.costs, noise.tags("zone", links.zones) ^ noise.tags("cache", links.caches))
    return replace(cdn, links=replace(links, costs=np.clip(costs, 0.0, MAX_AMOUNT)))
