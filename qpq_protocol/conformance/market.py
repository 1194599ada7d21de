"""The small market that every case is played on, and the truth about it."""

import csv
import math
import random
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol.central_solve import solve
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.model import Allocation, Block, Role
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.terms import Terms

USERS, CROWD, THRONG = 6, 16, 24
"""The number of users in each of the three markets.

The second adds partial shares, and the third a cache dearer than the origin.
"""
PRICE = 0.11
DISCOUNT = 0.3
SAVINGS_SHARE = 0.6
THIN_DISCOUNT = 0.045
"""A discount that leaves the provider so little that the duals keep growing, and anchored rounds restart."""
NO_DEAL_DISCOUNTS = {"cp_cannot_gain": 0.0, "cdn_cannot_gain": 0.9, "no_common_gain": 0.58}
USER_PREFIX = "private-viewer-"
OTHER_COSTS = "cdn-with-other-costs"
"""The folder of a CDN whose caches cost what its origin does, and which is otherwise the same."""
OTHER_USERS = "cp-with-other-users"
"""The folder of a provider with the same catalogue, and only the first half of the users."""
OBSERVED = "observed.csv"
"""The CDN's deliveries in a window without a deal."""

SEED = 5
# In order of UTF-8 bytes. In UTF-16, which some languages sort by, the last two change places.
_ITEMS = (*(f"film-{letter}" for letter in "abcdefghij"), "\uff5a", "\U0001f3ac")
_ZONES = ("north", "south")
_ORIGIN_COST, _EDGE_COST, _DEAR_COST = 0.055, 0.005, 0.07


class CdnTables(NamedTuple):
    """The CDN's links, in order of cost, and the share of each item that each cache holds."""

    links: list[tuple[str, str, float]]
    shares: dict[tuple[str, str], float]

    @staticmethod
    def of(users: int) -> "CdnTables":
        """The links and the placement of the market with so many users."""
        links = [(zone, zone, _EDGE_COST) for zone in _ZONES]
        shares = {(zone, item): 1.0 for index, zone in enumerate(_ZONES) for item in _ITEMS[index::3]}
        if users >= CROWD:
            links.append(("north", "south", 0.02))
            shares |= {("north", "film-c"): 0.5, ("south", "film-c"): 0.75}
        links += [(zone, "origin", _ORIGIN_COST) for zone in _ZONES]
        return CdnTables(links + [("south", "north", _DEAR_COST)] * (users >= THRONG), shares)

    def of_zone(self, zone: str) -> dict[str, float]:
        """The cost of each of a zone's links, by its cache, cheapest first."""
        return {cache: cost for served, cache, cost in self.links if served == zone}

    def sources(self, zone: str, item: str) -> Iterator[tuple[str, float, float]]:
        """Each link of the zone, as its cache, its cost, and the part of the item that it serves."""
        missing = 1.0
        for cache, cost in self.of_zone(zone).items():
            share = 1.0 if cache == "origin" else self.shares.get((cache, item), 0.0)
            yield cache, cost, share * missing
            missing *= 1 - share

    def cost(self, zone: str, item: str) -> float:
        return sum(cost * part for _, cost, part in self.sources(zone, item))


class Delivery(NamedTuple):
    """One row of the CDN's metered traffic, and after that what its tables say of the row."""

    zone: str
    item: str
    cache: str
    gigabytes: float
    cost: float
    size: float | None


class Candidate(NamedTuple):
    """One user's one candidate, with both parties' private figures for it."""

    user: int
    item: str
    zone: str
    rate: float
    size: float
    baseline: bool
    revenue: float
    cost: float


class SampleMarket:
    """One market, whose tables it writes into `folder/cp` and `folder/cdn`."""

    def __init__(self, folder: Path, users: int = USERS) -> None:
        self.folder = folder
        self.caches = CdnTables.of(users)
        self.candidates = _write_tables(folder, users, self.caches)
        """Every user's candidates, in the order of their positions."""
        self.deliveries = list(_deliveries(self.candidates, self.caches))
        _write(folder / OBSERVED, "zone item cache gigabytes", [row[:4] for row in self.deliveries])
        self.rows: list[tuple[slice, list[int]]] = []
        """For each user, the positions of its candidates, and those in its baseline."""
        for _, group in groupby(range(len(self.candidates)), lambda at: self.candidates[at].user):
            own = list(group)
            self.rows.append((slice(own[0], own[-1] + 1), [at for at in own if self.candidates[at].baseline]))
        whole = ContentProvider.load(folder / Role.CP)
        # However small the market, a receiver has to cope with more than one block.
        blocks = [whole.blocks[0].part(start, stop) for start, stop in ((0, 4), (4, users))]
        self.provider, self.cdn = replace(whole, blocks=blocks), Cdn.load(folder / Role.CDN)

    def margins(self, discount: float) -> dict[Role, Floats]:
        """Each party's margins, straight from the model's formulas, so that no solver is judged by itself."""
        rows = [(c, PRICE * (1 if c.baseline else 1 - discount)) for c in self.candidates]
        return {
            Role.CP: np.array([c.rate * (c.revenue - fee * c.size) for c, fee in rows]),
            Role.CDN: np.array([c.rate * (fee - c.cost) * c.size for c, fee in rows]),
        }

    def baseline_utility(self, role: Role) -> float:
        return float(self.margins(0.0)[role] @ [c.baseline for c in self.candidates])

    def gain(self, role: Role, policy: Floats, discount: float) -> float:
        return float(self.margins(discount)[role] @ policy) - self.baseline_utility(role)

    def shortfall(self, terms: Terms, policy: Floats, discount: float) -> float:
        """log(best Nash product / this policy's), which a true gap bounds."""
        gains = [self.gain(role, policy, discount) for role in (Role.CP, Role.CDN)]
        if min(gains) <= 0:
            return math.inf
        best = solve(self.provider, self.cdn, terms).money
        ratios = (float(most or 0) / gain for most, gain in zip(best, gains, strict=True))
        return sum(power * math.log(ratio) for power, ratio in zip(terms.powers, ratios, strict=True))


def flatten(blocks: Iterable[Block], policy: Iterable[Allocation]) -> Floats:
    """One probability for each candidate of the market."""
    parts = []
    for block, allocation in zip(blocks, policy, strict=True):
        parts.append(np.zeros(len(block.items)))
        parts[-1][allocation.positions] = allocation.probabilities
    return np.concatenate(parts)


def _deliveries(candidates: Sequence[Candidate], caches: CdnTables) -> Iterator[Delivery]:
    """The baseline's traffic, and a GB of a title outside the catalogue over every link."""
    for c in candidates:
        for cache, cost, part in caches.sources(c.zone, c.item):
            if c.baseline and part:
                yield Delivery(c.zone, c.item, cache, round(c.rate * c.size * part, 3), cost, c.size)
    for zone, cache, cost in caches.links:
        yield Delivery(zone, "trailer", cache, 1.0, cost, None)


def _write_tables(folder: Path, user_count: int, caches: CdnTables) -> list[Candidate]:
    draw = random.Random(SEED).random  # Python promises this one sequence for good.
    sizes = {item: round(0.8 + 0.4 * draw(), 2) for item in _ITEMS}
    users, candidates = [], []
    for user in range(user_count):
        zone, slots, follow_rate, weight = (
            _ZONES[user % 2],
            1 + user % 3,
            round(0.6 + 0.4 * draw(), 2),
            user + 1,
        )
        users.append((f"{USER_PREFIX}{user}", zone, follow_rate, slots, weight))
        revenues = {item: round(0.2 + 0.1 * draw(), 3) for item in _ITEMS if draw() < 0.7}
        shown = sorted(revenues, key=lambda item: PRICE * sizes[item] - revenues[item])[:slots]
        for item, revenue in revenues.items():
            rate, cost = weight * follow_rate / slots, caches.cost(zone, item)
            candidates.append(Candidate(user, item, zone, rate, sizes[item], item in shown, revenue, cost))
    for cp, kept in ((folder / "cp", user_count), (folder / OTHER_USERS, user_count // 2)):
        rows = [(users[c.user][0], c.item, c.revenue, int(c.baseline)) for c in candidates if c.user < kept]
        _write(cp / "candidates.csv", "user item revenue baseline", rows)
        _write(cp / "users.csv", "user zone follow_rate slots weight", users[:kept])
        _write(cp / "items.csv", "item size", sizes.items())
    for cdn, least_cost in ((folder / "cdn", 0.0), (folder / OTHER_COSTS, _ORIGIN_COST)):
        links = [(zone, cache, max(cost, least_cost)) for zone, cache, cost in caches.links]
        _write(cdn / "links.csv", "zone cache cost", links)
        _write(
            cdn / "placement.csv",
            "cache item share",
            [(*held, share) for held, share in caches.shares.items()],
        )
        _write(cdn / "caches.csv", "cache capacity", [(zone, 5) for zone in _ZONES])
    return candidates


def _write(path: Path, header: str, rows: Iterable[Sequence[object]]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("x", encoding="utf-8", newline="") as stream:
        csv.writer(stream, lineterminator="\n").writerows([header.split(), *rows])
