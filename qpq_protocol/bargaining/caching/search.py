"""The paper's CCRCache, by a local search over the policy and the placement.

The best policy for a placement is exact, and so is the best placement of one cache for a policy. Taking
turns never lowers the goal, but soon stalls, since what is cached gets recommended and then stays cached.
So the search has several starts, and also tries the items that would be recommended if they were cached.
"""

import hashlib
import math
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple, Protocol

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol.bargaining.arguments import Lists
from qpq_protocol.bargaining.caching.placement import EMPTY, Caches, Contents, Demand
from qpq_protocol.bargaining.central.search import Solution, solve_central
from qpq_protocol.bargaining.corners import best_policy, top
from qpq_protocol.bargaining.problem import rebates
from qpq_protocol.compute.compiled import kernel
from qpq_protocol.compute.workers import Shards
from qpq_protocol.market.model import Allocation, Block, Margins
from qpq_protocol.market.terms import Terms

_PROGRESS = 1e-7
_EFFORT = 30_000_000
"""The candidates to visit in all, which sets how many placements are tried, between the next two bounds."""
_FEWEST_TRIALS, _MOST_TRIALS = 20, 200
_TEMPTATIONS = 12
"""How many candidates, for each of a user's slots, may argue for a place in a cache."""


class Goal(Protocol):
    """What the search maximises."""

    def solve(self, cdn: Shards[Margins], offset: float) -> Solution:
        """The best policy for one placement."""

    def merit(self, solution: Solution) -> float:
        """The number to maximise."""

    def mix(self, solution: Solution) -> float:
        """The weight of the provider's money against the CDN's in the merit, at this solution."""


@dataclass(frozen=True, eq=False, repr=False)
class NashProduct:
    """The `Goal` of a bargain: the product of the two gains, each raised to its party's power."""

    blocks: Shards[Block]
    cp: Shards[Margins]
    sizes: Floats
    terms: Terms

    def solve(self, cdn: Shards[Margins], offset: float) -> Solution:
        return solve_central(self.blocks, self.cp, cdn, self.sizes, self.terms, cdn_offset=offset)

    def merit(self, solution: Solution) -> float:
        p, q = self.terms.powers
        return math.pow(solution.cp_gain, p / 2) * math.pow(solution.cdn_gain, q / 2)

    def mix(self, solution: Solution) -> float:
        p, q = self.terms.powers
        return (
            p * solution.cdn_gain / (p * solution.cdn_gain + q * solution.cp_gain) if solution.agreed else 0.5
        )


class _Trial(NamedTuple):
    """A placement, with the CDN's margins on it and its best policy."""

    merit: float
    solution: Solution
    contents: Contents
    margins: Shards[Margins]


def solve_caching(caches: Caches, cp: Shards[Margins], terms: Terms, goal: Goal) -> tuple[Solution, Contents]:
    """A local optimum that is at least as good as the best policy for the current placement."""
    best = _PlacementSearch(caches, cp, terms, goal).run()
    return best.solution, best.contents


class _PlacementSearch:
    """One search over placements, which remembers those that it has tried and how many trials are left."""

    def __init__(self, caches: Caches, cp: Shards[Margins], terms: Terms, goal: Goal) -> None:
        self._caches, self._cp, self._terms, self._goal = caches, cp, terms, goal
        self._empty, self._full = caches.extreme_margins(terms)
        candidates = sum(caches.blocks.map(attrgetter("candidates")))
        self._trials = min(max(_EFFORT // candidates, _FEWEST_TRIALS), _MOST_TRIALS)
        self._seen: set[bytes] = set()

    def run(self) -> _Trial:
        caches = self._caches
        now = self._evaluate(caches.current)
        if now.solution.reason == "cp_cannot_gain":
            return now
        hopes = [caches.baseline_demand, caches.demand(caches.blocks.map(best_policy, self._cp))]
        hopes += [self._temptation(now, mix) for mix in (0.5, 0.25, 0.75)]
        tried = (self._try(caches.refill(caches.current, demand)) for demand in hopes)
        starts = [self._alternate(trial, turns=1) for trial in (now, *tried) if trial]
        starts.sort(key=lambda trial: -trial.merit)
        best = max((self._climb(start) for start in starts), key=lambda trial: trial.merit)
        best = self._shake(best)
        return self._alternate(best, turns=_FEWEST_TRIALS) if self._beats(best, now) else now

    def _climb(self, trial: _Trial) -> _Trial:
        """Let in tempting items: fewer after each failure, since they compete for the same slots."""
        newcomers = max((len(trial.contents[cache].items) for cache in self._caches.movable), default=0) + 1
        demand = None
        while newcomers and self._trials > 0:
            demand = demand or self._temptation(trial, self._goal.mix(trial.solution))
            found = self._try(self._caches.refill(trial.contents, demand, newcomers))
            if found and self._beats(found := self._alternate(found, turns=1), trial):
                trial, demand = found, None
            else:
                newcomers //= 2
        return trial

    def _shake(self, trial: _Trial) -> _Trial:
        """Spend the trials that are left on changes that need several caches to move together."""
        caches, random = self._caches, np.random.default_rng(0)
        for _ in range(self._trials):
            if self._trials <= 0:
                break
            hoped = self._temptation(trial, random.uniform(0.1, 0.9))
            hoped = hoped._replace(requests=hoped.requests * random.lognormal(0, 0.7, len(hoped.items)))
            emptied = {cache for cache in caches.movable if random.random() < 0.6}
            kept = tuple(EMPTY if cache in emptied else row for cache, row in enumerate(trial.contents))
            found = self._try(caches.refill(kept, hoped, order=random.permutation(caches.movable)))
            if found and self._beats(found := self._alternate(found, turns=2), trial):
                trial = found
        return trial

    def _alternate(self, trial: _Trial, turns: int) -> _Trial:
        for _ in range(turns):
            found = self._try(self._caches.refill(trial.contents, self._caches.demand(trial.solution.policy)))
            if not found or not self._beats(found, trial):
                break
            trial = found
        return trial

    def _try(self, contents: Contents) -> _Trial | None:
        return None if _fingerprint(contents) in self._seen else self._evaluate(contents)

    def _evaluate(self, contents: Contents) -> _Trial:
        self._trials -= 1
        self._seen.add(_fingerprint(contents))
        margins, offset = self._caches.margins(contents, self._terms)
        solution = self._goal.solve(margins, offset)
        return _Trial(self._goal.merit(solution), solution, contents, margins)

    @staticmethod
    def _beats(new: _Trial, old: _Trial) -> bool:
        return new.merit - old.merit > _PROGRESS * abs(old.merit)

    def _temptation(self, trial: _Trial, mix: float) -> Demand:
        low, high = self._terms.discount_range
        hopes = self._caches.blocks.map(
            _hopes,
            self._cp,
            trial.margins,
            self._empty,
            self._full,
            mix=mix,
            sizes=self._caches.catalogue.sizes,
            leeway=abs(2 * mix - 1) * (high - low) / 2 * self._terms.price,
        )
        return self._caches.demand(hopes)


def _fingerprint(contents: Contents) -> bytes:
    orders = (np.argsort(row.items) for row in contents)
    rows = (
        row.items[at].tobytes() + row.shares[at].tobytes() for row, at in zip(contents, orders, strict=True)
    )
    return hashlib.sha256(b"|".join(rows)).digest()


def _hopes(
    block: Block,
    cp: Margins,
    cdn: Margins,
    empty: Margins,
    full: Margins,
    *,
    mix: float,
    sizes: Floats,
    leeway: float,
) -> Allocation:
    own = mix * cp.values + (rebates(block, sizes, leeway) if leeway else 0.0)
    margins = cdn.values, empty.values, full.values
    shares = _hope_shares((block.offsets, block.slots), own, 1 - mix, margins)
    positions = np.flatnonzero(shares > 0).astype(np.int32)
    return Allocation(positions, shares[positions])


@kernel
def _hope_shares(lists: Lists, own: Floats, weight: float, cdn: tuple[Floats, Floats, Floats]) -> Floats:
    """The share of the saving from caching each candidate that is left once it displaces its closest rival.

    With `score(b) = own + weight * b`, that is `(score(full) - rival) / (score(full) - score(empty))`,
    between 0 and 1. The rival is the worst on the user's list, or for those on it, the best that is not.
    `cdn` has the CDN's margins on the placement at hand, if the caches held nothing, and if each held everything.
    """
    (offsets, slots), (now, empty, full) = lists, cdn
    shares, scores, picks = np.zeros(len(own)), np.empty(len(own)), np.empty(len(own), np.int32)
    for user in range(len(slots)):
        start, length, count = offsets[user], offsets[user + 1] - offsets[user], slots[user]
        for entry in range(length):
            scores[entry] = own[start + entry] + weight * now[start + entry]
        top(scores[:length], min(count + 1, length), picks)
        last_in = scores[picks[count - 1]]
        first_out = scores[picks[count]] if count < length else -np.inf
        for entry in range(length):
            rival = first_out if scores[entry] >= last_in else last_in
            scores[entry] = own[start + entry] + weight * full[start + entry] - rival
        count = min(_TEMPTATIONS * count, length)
        top(scores[:length], count, picks)
        for entry in picks[:count]:
            saving = weight * (full[start + entry] - empty[start + entry])
            if scores[entry] > 0 and saving > 0:
                shares[start + entry] = min(scores[entry] / saving, 1.0)
    return shares
