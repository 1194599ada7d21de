"""Rounds to a verdict, beside the paper's fixed penalty, the original arithmetic, or a cold start."""

import tempfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from qpq_protocol.bargaining.distributed import warm_start
from qpq_protocol.bargaining.distributed.consensus import Consensus
from qpq_protocol.bargaining.distributed.local import FastSolver
from qpq_protocol.bargaining.distributed.pace import Arithmetic
from qpq_protocol.bargaining.distributed.simulation import bargain
from qpq_protocol.bargaining.joint import JointMarket
from qpq_protocol.compute.workers import Threads
from qpq_protocol.experiments.scenarios import movielens, synthetic
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.terms import Terms
from tests.bargaining.sitting import Sitting, binding_rules, solver
from tests.markets import random_market
from tests.realistic import realistic_market, realistic_tables

PRICE = 0.11
_COMPARED = 10
"""How many markets of each family also run under the baseline's rule, which is slow."""
PAPER_PENALTY = 0.003
MOST_ROUNDS = 150
"""A run that has no verdict by then counts as this many rounds."""
CHANGES = ("users", "items", "revenues", "placement")


@dataclass(frozen=True)
class Row:
    name: str
    rounds: list[int]
    baseline_name: str
    baseline: list[int]
    """On the same markets, or on the first few of them."""


class Run:
    """Both parties of one market in this process."""

    def __init__(self, provider: ContentProvider, cdn: Cdn, terms: Terms, workers: Threads) -> None:
        self.provider, self.terms, self.workers = provider, terms, workers
        self._market = JointMarket.of(provider, cdn, terms, workers)
        self.blocks, self.sizes = self._market.blocks, provider.catalogue.sizes
        self.cp, self.cdn = self._market.problems()

    def share(self) -> float | None:
        """The smaller of the two gains at the optimum, as a share of its ideal. None if a side has no ideal."""
        if not (self.cp.ideal and self.cdn.ideal):
            return None
        best, _ = self._market.solve()
        return min(best.cp_gain / self.cp.ideal, best.cdn_gain / self.cdn.ideal)

    def rounds(
        self,
        *,
        penalty: float | None = None,
        load: Path | None = None,
        save: Path | None = None,
        arithmetic: Arithmetic = Arithmetic.ANCHORED,
    ) -> int:
        terms = replace(self.terms, fixed_penalty=penalty, max_rounds=MOST_ROUNDS)
        catalogue, ids = self.provider.catalogue, [block.user_ids for block in self.provider.blocks]
        start = self.workers.hold(warm_start.load(load, catalogue, self.blocks, ids)) if load else None
        consensus = Consensus(self.blocks, self.sizes, terms, start, arithmetic=arithmetic)
        rounds = bargain(FastSolver(self.cp), FastSolver(self.cdn), consensus, terms).rounds
        if save:
            with save.open("wb") as stream:
                warm_start.save(stream, consensus, catalogue, ids)
        return rounds


def market(
    seed: int, users: int, *, floors: bool = False, handicap: float = 0.0, change: str = ""
) -> tuple[ContentProvider, Cdn]:
    """A synthetic market with ties, weights, uneven slots and uneven sizes, each in a third of the seeds.

    `handicap` is taken off the revenue of cached items, which thins the deal. `change` draws afresh 2% of one thing.
    """
    random = np.random.default_rng([seed, 1])
    scenario = synthetic(
        users,
        items=int(random.choice([300, 2000])),
        candidates=int(random.choice([10, 20, 50])),
        cache_size=float(random.choice([0.01, 0.03, 0.1])),
        seed=seed,
    )
    plain = scenario.provider()
    user_ids = np.array([user for block in plain.blocks for user in block.user_ids], object)
    item_ids = np.array(plain.catalogue.items, object)
    items = np.concatenate([block.public.items for block in plain.blocks])
    zones = np.array(plain.catalogue.zones)[np.concatenate([block.public.zones for block in plain.blocks])]
    relevance = np.concatenate([block.relevance for block in plain.blocks])
    rows = np.repeat(np.arange(users), len(items) // users)
    ties, weights, uneven_slots, uneven_sizes = random.random(4) < 1 / 3
    people = {
        "zone": zones,
        "follow_rate": random.uniform(0.6, 1, users),
        "slots": random.integers(1, 7, users) if uneven_slots else np.full(users, 5),
        "weight": random.lognormal(0, 2, users) if weights else np.ones(users),
    }
    sizes = random.uniform(0.5, 1.3, len(item_ids)) if uneven_sizes else np.ones(len(item_ids))
    cdn = scenario.cdn()
    cached = np.array([item in cdn.placement.items for item in item_ids])

    def some(count: int) -> np.ndarray:
        return random.choice(count, max(1, round(0.02 * count)), replace=False)

    fresh = np.zeros(len(rows), bool)
    if change == "users":
        user_ids[gone := some(users)] += "-new"
        fresh = np.isin(rows, gone)
    elif change == "items":
        item_ids[gone := some(len(item_ids))] += "-new"
        fresh = np.isin(items, gone)
    elif change == "revenues":
        fresh[some(len(rows))] = True
    elif change == "placement":
        shares = cdn.placement.shares.copy()
        shares[some(len(shares))] = 0
        cdn = replace(cdn, placement=replace(cdn.placement, shares=shares))
    relevance[fresh] = random.uniform(0.5, 1, fresh.sum())
    if floors:
        people["min_relevance"] = 0.93 * np.sort(relevance.reshape(users, -1))[:, -6:].mean(axis=1)
    revenue = 0.15 + 0.09 * (np.round(relevance * 20) / 20 if ties else relevance) - handicap * cached[items]
    candidates = {"user": user_ids[rows], "item": item_ids[items], "revenue": revenue, "relevance": relevance}
    tables = (candidates, {"user": user_ids, **people}, {"item": item_ids, "size": sizes})
    return ContentProvider.from_tables(*tables), cdn


def measure(ratings: Path) -> list[Row]:
    with Threads() as workers:
        results = defaultdict(list)
        for name, run in _runs(60, 100_000, ratings, workers):
            compared = len(results[name]) < _COMPARED
            results[name].append((run.rounds(), run.rounds(penalty=PAPER_PENALTY) if compared else 0))
        rows = [
            Row(name, [ours for ours, _ in pairs], "fixed penalty", [fixed for _, fixed in pairs if fixed])
            for name, pairs in results.items()
        ]
        return [
            *rows,
            *realistic_rows(100, workers, compared=_COMPARED),
            _own_rules_row(8),
            *_warm_rows(30, workers),
            warm_thin_row(20, workers),
        ]


def _runs(count: int, most_users: int, ratings: Path | None, workers: Threads) -> Iterator[tuple[str, Run]]:
    random = np.random.default_rng(0)
    for seed, users in enumerate(np.geomspace(10, most_users, count).round().astype(int).tolist()):
        run = Run(*market(seed, users), Terms(PRICE, random.uniform(0.02, 0.48)), workers)
        if run.share():
            yield "varied markets", run
    for seed in range(100, 100 + count // 3):
        users, discount = int(10 ** random.uniform(1, 3)), random.uniform(0.05, 0.4)
        for name, floors, discounts in (("floors", True, discount), ("ranges", False, (discount, 0.45))):
            run = Run(*market(seed, users, floors=floors), Terms(PRICE, discounts), workers)
            if run.share():
                yield name, run
        # Raise the handicap until the deal is gone, and keep the thinnest on the way.
        thinnest = None
        for handicap in np.geomspace(0.005, 0.1, 12).tolist():
            run = Run(*market(seed, users, handicap=handicap), Terms(PRICE, discount / 2), workers)
            if not (share := run.share()):
                if share == 0:
                    yield "no deal", run
                break
            thinnest = run if share < 0.05 else thinnest
        if thinnest:
            yield "thin deals", thinnest
    if ratings:
        scenario = movielens(ratings)
        yield "MovieLens", Run(scenario.provider(), scenario.cdn(), Terms(PRICE, 0.3), workers)


def realistic_rows(count: int, workers: Threads, *, compared: int | None = None) -> Iterator[Row]:
    """Markets at today's prices, of 200 to 3,000 users. The first `compared` also run on the original arithmetic."""
    families = {
        "today's prices": (count // 2, {}),
        "today's prices, thin": (count, {"thin": True}),
        "today's prices, thin, floors": (count // 5, {"thin": True, "floors": True}),
        "today's prices, thin, lists of 50": (count // 5, {"thin": True, "candidates": 50}),
        "today's prices, thin, ranges": (count // 5, {"thin": True, "discount": (0.05, 0.3)}),
    }
    for name, (markets, shape) in families.items():
        row = Row(name, [], "original arithmetic", [])
        for seed in range(markets):
            users = round(200 * 15 ** np.random.default_rng(seed).random())
            run = Run(*realistic_market(seed, users=users, **shape), workers)
            if run.cp.ideal and run.cdn.ideal:
                row.rounds.append(run.rounds())
                if compared is None or seed < compared:
                    row.baseline.append(run.rounds(arithmetic=Arithmetic.ORIGINAL))
        yield row


def _own_rules_row(count: int) -> Row:
    """Small markets with floors, in which a rule of each party's binds across the users."""
    row = Row("own rules, with floors", [], "original arithmetic", [])
    for seed in range(count):
        market = random_market(seed, items=20, floors=True)
        for arithmetic, rounds in ((Arithmetic.ANCHORED, row.rounds), (Arithmetic.ORIGINAL, row.baseline)):
            sitting = Sitting(*market, Terms(PRICE, 0.3, max_rounds=MOST_ROUNDS), arithmetic=arithmetic)
            cp, cdn = map(solver, binding_rules(market[0], sitting))
            rounds.append(sitting.bargain(cp=cp, cdn=cdn).rounds)
    return row


def warm_thin_row(count: int, workers: Threads) -> Row:
    """The next night of a thin deal: follow rates move by up to 10%, and 2% of the placement goes."""
    row = Row("warm start, a thin deal at today's prices", [], "cold start", [])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "warm-start.npz")
        for seed in range(count):
            cp, cdn, terms = realistic_tables(seed, thin=True, users=1000)
            Run(ContentProvider.from_tables(**cp), Cdn.from_tables(**cdn), terms, workers).rounds(save=path)
            random = np.random.default_rng(seed)
            cp["users"]["follow_rate"] *= random.uniform(0.9, 1.1, 1000)
            kept = random.random(len(cdn["placement"]["item"])) > 0.02
            cdn["placement"] = {name: column[kept] for name, column in cdn["placement"].items()}
            run = Run(ContentProvider.from_tables(**cp), Cdn.from_tables(**cdn), terms, workers)
            row.rounds.append(run.rounds(load=path))
            row.baseline.append(run.rounds())
    return row


def _warm_rows(count: int, workers: Threads) -> list[Row]:
    rows = [Row(f"warm start, 2% of {change} changed", [], "cold start", []) for change in CHANGES]
    moved = Row("warm start, the discount a fifth lower", [], "cold start", [])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "warm-start.npz")
        for seed, users in enumerate(np.geomspace(100, 10_000, count).round().astype(int).tolist(), 1000):
            terms = Terms(PRICE, np.random.default_rng(seed).uniform(0.1, 0.4))
            Run(*market(seed, users), terms, workers).rounds(save=path)
            runs = [Run(*market(seed, users, change=change), terms, workers) for change in CHANGES]
            runs.append(Run(*market(seed, users), replace(terms, discount=0.8 * terms.discount), workers))
            for run, row in zip(runs, (*rows, moved), strict=True):
                row.rounds.append(run.rounds(load=path))
                row.baseline.append(run.rounds())
    return [*rows, moved]
