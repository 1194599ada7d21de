"""`Ranker`: the agreed rule, applied to fresh candidates on each request."""

import hashlib
import json
import math
import os
import random
import struct
import time
import unicodedata
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from itertools import accumulate
from numbers import Integral, Real
from operator import itemgetter
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Floats
from qpq_protocol._util.files import StrPath
from qpq_protocol._util.folder import RANKER, RESULT
from qpq_protocol._util.text import quoted
from qpq_protocol.errors import InputError
from qpq_protocol.market.ranking.lists import best, best_above_floor
from qpq_protocol.market.ranking.rule import RankingRule

_T = TypeVar("_T")

NO_RULE = (
    "There is no ranker, since the provider's own rules or solver shaped the policy, and no rule for one user at "
    "a time gives it. Serve policy.csv."
)
_MOST_KEPT = 1 << 25
"""How many bonuses a ranker keeps ready, at 8 bytes each. For further zones it works them out on each request."""
_ENTROPY = random.SystemRandom()


class Ranker:
    """The rule of a deal under a savings share, for any user and any candidates. Any thread may use it.

    Get one from `Outcome.ranker` or `Ranker.load`. After no deal, it always ranks as if there were none.

    Attributes:
        negotiation_id: The id in the signed statement. None after `solve`.
        valid_from: When the agreement starts to hold. None after `solve`, whose rule always holds.
        valid_until: When it stops holding.
    """

    def __init__(self, rule: RankingRule) -> None:
        self._rule, self.negotiation_id = rule, rule.negotiation_id
        self.valid_from, self.valid_until = rule.valid_from, rule.valid_until
        self._start = rule.valid_from.timestamp() if rule.valid_from else -math.inf
        self._end = rule.valid_until.timestamp() if rule.valid_until else math.inf
        self._zones = {zone: place for place, zone in enumerate(rule.zones["zone"])}
        # Joining bytes is the quickest way from a list of ids to an array of indices.
        self._items = {item: struct.pack("n", place) for place, item in enumerate(rule.items["item"])}
        self._kept: dict[tuple[int, int], Floats] = {}
        self._chances = list(accumulate(rule.mixes["chance"].tolist(), initial=0.0))

    @staticmethod
    def load(folder: StrPath) -> "Ranker":
        """Read the rule. `verify` checks that it belongs to the agreement beside it.

        Args:
            folder: The provider's output folder, or its `ranker.json`.

        Raises:
            InputError: The file is damaged, or there is none. The message then says why.
        """
        if not isinstance(folder, str | os.PathLike):
            raise InputError(f"folder must be a path, not {folder!r:.40}")
        path = Path(folder)
        if path.is_dir() and not (path := path / RANKER).exists():
            raise InputError(f"{path.parent} has no {RANKER}. {_why_none(path.parent)}")
        return Ranker(RankingRule.load(path))

    def rank(
        self,
        zone: str,
        items: Sequence[_T],
        revenues: Sequence[float],
        slots: int,
        *,
        seed: int | str | random.Random | np.random.Generator | None = None,
        sizes: Mapping[Any, float] | Sequence[float | None] | None = None,
        relevances: Sequence[float] | None = None,
        min_relevance: float | None = None,
        usual: Sequence[float] | None = None,
        at: datetime | None = None,
        ignore_window: bool = False,
    ) -> list[_T]:
        """Choose `slots` of the items, best first. Of equally good ones, the earlier wins.

        In an unknown zone and outside the agreement's window, it ranks as if there were no deal: by `usual`, or
        else by what the negotiation's baseline was the top of, or else by revenue.

        Args:
            zone: The user's zone. If the agreement has the zone `*`, that takes all the zones that it lacks.
            items: The candidates' ids, each once.
            revenues: What one play of each earns, as in the negotiation's `candidates`.
            slots: The length of the list.
            seed: Chooses between two lists where titles tie or a floor binds. The same number or text always
                chooses alike, so give the user's id, not a constant. None and a random generator choose afresh.
            sizes: The GB of the titles that the catalogue lacks, by id or for each item. They count as uncached.
            relevances: A score for each item, for `min_relevance`.
            min_relevance: The least mean relevance of this user's lists, on average over the draws.
            usual: A score for each item, by which the service ranks without a deal.
            at: When the list is served, with a time zone. By default, now.
            ignore_window: Apply the deal whatever the time.

        Raises:
            InputError: An argument has the wrong type or length, a number is not finite, an item would be
                listed twice, or a title outside the catalogue has no size.
        """
        count = _count(items, slots)
        scores, draw = _numbers("revenues", revenues, count), _draw(seed)
        merits = None if relevances is None else _numbers("relevances", relevances, count)
        floor = None if min_relevance is None else _floor(min_relevance, merits, slots)
        fallback = None if usual is None else _numbers("usual", usual, count)
        place, rule, now = self._zone(zone), self._rule, _seconds(at)
        if place is not None and (ignore_window or self._start <= now < self._end):
            mix = bisect_right(self._chances, draw, hi=len(self._chances) - 1) - 1
            scores = scores + self._bonuses(place, mix, items, sizes)
            low, high = self._chances[mix : mix + 2]
            draw = (draw - low) / (high - low or 1.0)  # It is uniform again, for the floor.
        elif fallback is not None:
            scores = fallback
        elif rule.baseline == "relevance" and merits is not None:
            scores = merits
        elif rule.baseline == "profit":
            scores = scores - rule.price * self._sizes(items, self._places(items), sizes)
        if floor is None or merits is None:
            picks = best(scores, slots)
        else:
            picks = best_above_floor(scores, slots, merits, floor, draw)
        chosen = [items[pick] for pick in picks.tolist()]
        if len(set(map(str, chosen))) < slots:
            twice = next(item for item in map(str, chosen) if list(map(str, chosen)).count(item) > 1)
            raise InputError(f"items has {quoted(twice)} more than once")
        return chosen

    def __repr__(self) -> str:
        return f"<Ranker for {len(self._zones):,} zones and {len(self._items):,} items>"

    def __reduce__(self) -> tuple[type["Ranker"], tuple[RankingRule]]:
        return Ranker, (self._rule,)

    def _zone(self, zone: object) -> int | None:
        if isinstance(zone, str) and (place := self._zones.get(zone)) is not None:
            return place
        return self._zones.get(_as_id("zone", zone), self._zones.get("*"))

    def _bonuses(self, zone: int, mix: int, items: Sequence[Any], sizes: Any) -> Floats:
        rule, places = self._rule, self._places(items)
        every = self._kept.get((zone, mix))
        if every is None and (len(self._kept) + 1) * len(self._items) <= _MOST_KEPT:
            every = self._kept[zone, mix] = rule.bonuses(zone, mix, np.arange(len(self._items)))
        bonuses = rule.bonuses(zone, mix, places) if every is None else every.take(places)
        if places[places.argmin()] >= 0:
            return bonuses
        uncached = rule.bonus_per_gb(zone, mix, rule.zones["origin_cost"][zone])
        return np.where(places < 0, uncached * self._sizes(items, places, sizes), bonuses)

    def _places(self, items: Sequence[Any]) -> NDArray[np.intp]:
        """Each item's index in the catalogue, or -1."""
        try:
            found = itemgetter(*items)(self._items) if len(items) > 1 else [self._items[items[0]]]
        except (KeyError, TypeError):
            known, lacking = self._items.get, struct.pack("n", -1)
            found = [
                (type(item) is str and known(item)) or known(_as_id("item", item), lacking) for item in items
            ]
        return np.frombuffer(b"".join(found), np.intp)

    def _sizes(self, items: Sequence[Any], places: NDArray[np.intp], given: Any) -> Floats:
        """The catalogue's sizes, and those that were given for the titles that it lacks."""
        sizes: Floats = self._rule.items["size"][places]
        by_id = given is None or isinstance(given, Mapping)
        if not by_id and not (isinstance(given, Sequence | np.ndarray) and len(given) == len(items)):
            raise InputError("sizes must be a mapping from ids to GB, or have a value for each item")
        for at in np.flatnonzero(places < 0).tolist():
            size = (given or {}).get(items[at]) if by_id else given[at]
            if not (isinstance(size, Real) and 0 < float(size) < math.inf):
                raise InputError(
                    f"the agreement's catalogue lacks the item {quoted(str(items[at]))}, so sizes must give it a "
                    f"positive number of GB, not {size!r:.40}"
                )
            sizes[at] = size
        return sizes


def _count(items: Any, slots: object) -> int:
    if not isinstance(items, list | tuple) and (
        isinstance(items, str | bytes)
        or not isinstance(items, Sequence | np.ndarray)
        or getattr(items, "ndim", 1) != 1
    ):
        raise InputError(f"items must be a list, a tuple or an array of ids, not a {type(items).__name__}")
    is_whole = type(slots) is int or (isinstance(slots, Integral) and not isinstance(slots, bool))
    if not (is_whole and 1 <= slots <= len(items)):  # type: ignore[operator]
        raise InputError(
            f"slots must be a whole number from 1 to the {len(items):,} items, not {slots!r:.40}"
        )
    return len(items)


def _numbers(name: str, values: Any, count: int) -> Floats:
    try:
        if isinstance(values, np.ndarray) and values.dtype.kind in "fiu" and values.shape == (count,):
            numbers = values.astype(np.float64, copy=False)
        elif isinstance(values, list) or not isinstance(values, Mapping | set | bytes):
            numbers = np.frombuffer(
                struct.pack(f"{count}d", *values)
            )  # Thrice as quick as NumPy, and takes no text.
        else:
            raise TypeError
    except (struct.error, TypeError, OverflowError):
        raise InputError(f"{name} must be a list with one number for each of the {count:,} items") from None
    if not (finite := np.isfinite(numbers))[at := finite.argmin()]:
        raise InputError(f"{name} must be finite numbers, and has {numbers[at]} at the index {at}")
    return numbers


def _floor(least: object, relevances: Floats | None, slots: int) -> float:
    if not isinstance(least, Real) or not (abs(least) < 1e300 or abs(least) == math.inf):  # type: ignore[operator]
        raise InputError(f"min_relevance must be a number or None, not {least!r:.40}")
    if relevances is None:
        raise InputError("min_relevance needs relevances")
    return float(least) * slots


def _draw(seed: object) -> float:
    """A uniform number from 0 to 1. For a number or a text, it is the first 48 bits of the SHA-256 of its text."""
    if seed is None:
        return _ENTROPY.random()
    if isinstance(seed, str | int | np.integer):
        return int.from_bytes(hashlib.sha256(str(seed).encode(errors="replace")).digest()[:6]) / 2**48
    if isinstance(seed, random.Random | np.random.Generator):
        return float(seed.random())
    raise InputError(f"seed must be a whole number, a text, a random generator or None, not {seed!r:.40}")


def _seconds(at: object) -> float:
    if at is None:
        return time.time()
    if not (isinstance(at, datetime) and at.tzinfo):
        raise InputError(f"at must be a datetime with a time zone, not {at!r:.60}")
    return at.timestamp()


def _as_id(what: str, value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | Integral):
        raise InputError(f"the id of each {what} must be text or a whole number, not {value!r:.40}")
    return unicodedata.normalize("NFC", str(value))


def _why_none(folder: Path) -> str:
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        result = json.loads((folder / RESULT).read_bytes())
        if result["role"] not in ("cp", "solve"):
            return "Only the provider's folder has one."
        if result.get("savings_share") or result.get("method") == "savings":
            return NO_RULE if NO_RULE in result["notes"] else "One was written there, and has been removed."
        return (
            "Only a savings share gives a rule, since a discount depends on each user's baseline. Serve policy.csv, or "
            "use --method savings."
        )
    return "It holds no finished negotiation."
