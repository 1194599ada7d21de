"""The small market that every case is played on, and the truth about it."""

import csv
import math
import random
from collections.abc import Iterable, Sequence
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

USERS, CROWD = 6, 16
"""The users in most cases, and in a larger market with partial shares, whose plan has groups and a remainder."""
PRICE = 0.11
DISCOUNT = 0.3
THIN_DISCOUNT = 0.045
"""It leaves the provider so little that the duals keep growing, and rounds with anchored duals restart."""
NO_DEAL_DISCOUNTS = {"cp_cannot_gain": 0.0, "cdn_cannot_gain": 0.9, "no_common_gain": 0.58}
USER_PREFIX = "private-viewer-"
OTHER_COSTS = "cdn-with-other-costs"
"""The folder of a CDN whose caches cost what its origin does, and which is otherwise the same."""

SEED = 5
# In order of UTF-8 bytes. In UTF-16, which some languages sort by, the last two change places.
_ITEMS = (*(f"film-{letter}" for letter in "abcdefghij"), "\uff5a", "\U0001f3ac")
_ZONES = ("north", "south")
_ORIGIN_COST, _EDGE_COST = 0.055, 0.005


class Caches(NamedTuple):
    """The CDN's links, in order of cost, and the share of each item that each cache holds."""

    links: list[tuple[str, str, float]]
    shares: dict[tuple[str, str], float]

    @staticmethod
    def of(*, overlapping: bool) -> "Caches":
        links = [(zone, zone, _EDGE_COST) for zone in _ZONES]
        shares = {(zone, item): 1.0 for index, zone in enumerate(_ZONES) for item in _ITEMS[index::3]}
        if overlapping:
            links.append(("north", "south", 0.02))
            shares |= {("north", "film-c"): 0.5, ("south", "film-c"): 0.75}
        return Caches(links + [(zone, "origin", _ORIGIN_COST) for zone in _ZONES], shares)

    def cost(self, zone: str, item: str) -> float:
        total, missing = 0.0, 1.0
        for _, cache, cost in (link for link in self.links if link[0] == zone):
            share = 1.0 if cache == "origin" else self.shares.get((cache, item), 0.0)
            total, missing = total + cost * share * missing, missing * (1 - share)
        return total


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
    """Writes each party's tables into `folder/cp` and `folder/cdn`."""

    def __init__(self, folder: Path, users: int = USERS) -> None:
        self.folder = folder
        self.caches = Caches.of(overlapping=users > USERS)
        self.candidates = _write_tables(folder, users, self.caches)
        """In the order of their positions."""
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
        """Straight from the model's formulas, so that the suite does not judge the solver by itself."""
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


def _write_tables(folder: Path, user_count: int, caches: Caches) -> list[Candidate]:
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
    rows = [(users[c.user][0], c.item, c.revenue, int(c.baseline)) for c in candidates]
    _write(folder / "cp/candidates.csv", "user item revenue baseline", rows)
    _write(folder / "cp/users.csv", "user zone follow_rate slots weight", users)
    _write(folder / "cp/items.csv", "item size", sizes.items())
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
