"""What every sample market shares: the paper's money, users and caches (DOI 10.1109/TMC.2023.3240006)."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Floats
from qpq_protocol.errors import InputError
from qpq_protocol.experiments.scenarios.scenario import Scenario
from qpq_protocol.limits import MAX_AMOUNT, MAX_BLOCK_CANDIDATES, Limits
from qpq_protocol.market.schema import ORIGIN
from qpq_protocol.tables.writer import Coded, Column

Range = float | tuple[float, float]
Lists = Iterable[tuple[NDArray[Any], Floats]]
"""For consecutive runs of users, a matrix of their candidates and one of their relevances."""

_FOLLOW_RATES = (0.6, 1.0)
_CACHE_COSTS = (0.0005, 0.02)
_ORIGIN_COST = 0.055
_MAX_CACHES = 10_000
_CELLS_A_RUN = 1 << 19


@dataclass(frozen=True, kw_only=True)
class Setting:
    """The checked parameters of a made-up market, and the random draws that follow from them."""

    users: int
    items: int
    candidates: int
    slots: int
    zones: int
    caches: int
    caches_per_user: int
    cache_size: Range
    revenue: Range
    seed: int

    def __post_init__(self) -> None:
        limits = Limits()
        # In this order, each bound depends only on the numbers that were checked before it.
        self._whole("users", limits.max_users, "the limit max_users")
        self._whole("items", limits.max_items, "the limit max_items")
        self._whole("candidates", self.items, "the number of items")
        self._whole("candidates", MAX_BLOCK_CANDIDATES, "the limit for one user")
        self._whole(
            "candidates", limits.max_candidates // self.users, "the limit max_candidates over the users"
        )
        self._whole("slots", self.candidates, "the number of candidates")
        self._whole("zones", min(self.users, limits.max_zones), "the users, or the limit max_zones")
        self._whole(
            "caches", min(_MAX_CACHES, limits.max_candidates // max(self.items, self.zones)), "the limit here"
        )
        self._whole("caches_per_user", self.caches, "the number of caches")
        if not isinstance(self.seed, Integral) or self.seed < 0:
            raise InputError(f"seed must be a whole number from 0 up, not {self.seed!r}")
        for name, most in (("cache_size", 1), ("revenue", MAX_AMOUNT)):
            ends = _ends(getattr(self, name))
            if not (
                len(ends) == 2 and all(isinstance(e, Real) for e in ends) and 0 <= ends[0] <= ends[1] <= most
            ):
                wanted = f"a number from 0 to {most:g}, or a range of two, low first"
                raise InputError(f"{name} must be {wanted}, not {getattr(self, name)!r}")

    def _whole(self, name: str, most: int, why: str) -> None:
        value = getattr(self, name)
        if not isinstance(value, Integral) or not 1 <= int(value) <= most:
            raise InputError(f"{name} must be a whole number from 1 to {most:,} ({why}), not {value!r}")

    def random(self, purpose: str, part: int = 0) -> np.random.Generator:
        """The random generator for one purpose, so that changing one parameter leaves the other draws alone."""
        return np.random.default_rng([self.seed, part, *purpose.encode()])

    def runs(self, width: int) -> Iterator[slice]:
        """Runs of users for which a matrix of this width stays small."""
        step = max(1, _CELLS_A_RUN // width)
        return (slice(start, min(start + step, self.users)) for start in range(0, self.users, step))

    @cached_property
    def zone_caches(self) -> NDArray[np.int64]:
        """For each zone, the caches that it reaches."""
        random = self.random("links")
        return np.array(
            [random.choice(self.caches, self.caches_per_user, replace=False) for _ in range(self.zones)]
        )

    def scenario(
        self,
        user_ids: Sequence[str],
        item_ids: Sequence[str],
        lists: Callable[[], Lists],
        popularity: Floats,
        seen_by_caches: Iterable[Floats],
    ) -> Scenario:
        """Build the market. Users join the zones in turn, and each cache holds what it sees as most popular."""
        low, high = _ends(self.revenue)

        def candidates() -> Iterator[list[Column]]:
            first = 0
            for items, relevance in lists():
                users = Coded(user_ids[first : first + len(items)], np.arange(items.size) // self.candidates)
                relevance = relevance.ravel().round(6)
                yield [
                    users,
                    Coded(item_ids, items.ravel()),
                    (low + (high - low) * relevance).round(12),
                    relevance,
                ]
                first += len(items)

        zones = [f"zone-{zone}" for zone in range(self.zones)]
        caches = [f"cache-{cache}" for cache in range(self.caches)]
        shares = self.random("capacities").uniform(*_ends(self.cache_size), self.caches)
        capacities = np.maximum(np.rint(shares * self.items), shares > 0).astype(np.int64)
        held = [
            np.sort(np.argsort(-seen, kind="stable")[:capacity])
            for seen, capacity in zip(seen_by_caches, capacities, strict=True)
        ]
        costs = self.random("costs").uniform(*_CACHE_COSTS, self.zone_caches.shape).round(6)
        return Scenario(
            candidates,
            users={
                "user": user_ids,
                "zone": Coded(zones, np.arange(self.users) % self.zones),
                "follow_rate": self.random("follow rates").uniform(*_FOLLOW_RATES, self.users).round(4),
                "slots": np.full(self.users, self.slots),
                "weight": np.ones(self.users),
            },
            items={
                "item": item_ids,
                "size": np.ones(self.items),
                "popularity": popularity / (popularity.sum() or 1),
            },
            links={
                "zone": Coded(zones, np.repeat(np.arange(self.zones), self.caches_per_user + 1)),
                "cache": Coded(
                    [*caches, ORIGIN], np.c_[self.zone_caches, [self.caches] * self.zones].ravel()
                ),
                "cost": np.c_[costs, [_ORIGIN_COST] * self.zones].ravel(),
            },
            placement={
                "cache": Coded(caches, np.repeat(np.arange(self.caches), capacities)),
                "item": Coded(item_ids, np.concatenate(held)),
            },
            caches={"cache": caches, "capacity": capacities},
        )


def _ends(value: Range) -> tuple[float, float]:
    return value if isinstance(value, tuple | list) else (value, value)
