"""The agreed rule: how quickly it ranks, and how much of the deal a rule from a sample keeps."""

import math
import statistics
import timeit
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks.harness import Row
from qpq_protocol import Cdn, ContentProvider, Outcome, Terms, solve
from qpq_protocol.experiments.scenarios import synthetic
from qpq_protocol.experiments.scenarios.scenario import as_table
from qpq_protocol.experiments.scenarios.traffic import expected_deliveries
from tests.realistic import realistic_tables

_EVERYBODY, _MARKETS, _SAMPLES = 300_000, 8, (1000, 10_000, 100_000)


def measure_rank() -> Iterator[Row]:
    scenario, rng = synthetic(2000), np.random.default_rng(0)
    provider, cdn = scenario.provider(), scenario.cdn()
    ranker = solve(
        provider, cdn, Terms(0.11, savings_share=0.7), observed=as_table(expected_deliveries(provider, cdn))
    ).ranker
    assert ranker
    items = [str(item) for item in rng.choice(provider.catalogue.items, 500, replace=False)]
    revenues = rng.random(500).tolist()

    def plain() -> list[str]:
        scores = np.array(revenues)
        top = np.argpartition(-scores, 10)[:10]
        return [items[place] for place in top[np.argsort(-scores[top])].tolist()]

    ranked = partial(ranker.rank, provider.catalogue.zones[0], items, revenues, 10)
    times = [[timeit.timeit(call, number=2000) * 500 for call in (ranked, plain)] for _ in range(15)]
    ours, theirs = np.median(times, axis=0)
    measured = f"{ours:.0f} \N{MICRO SIGN}s: {ours / theirs:.1f} times the baseline"
    yield Row(
        "`rank`, the top 10 of 500 from lists", measured, f"NumPy's top 10: {theirs:.0f} \N{MICRO SIGN}s"
    )


class _Population:
    """A market of tests/realistic.py, whose users have equal weights, or log-normal ones with this spread."""

    def __init__(self, seed: int, spread: float) -> None:
        shape = {"items": 2000, "candidates": 20, "cohorts": False, "baseline": "profit"}
        self.tables, network, terms = realistic_tables(seed, users=_EVERYBODY, **shape)
        self.rng, self.terms = np.random.default_rng(seed), replace(terms, discount=None, savings_share=0.7)
        self.weights = self.tables["users"]["weight"] = self.rng.lognormal(0, spread, _EVERYBODY)
        self.provider, self.cdn = ContentProvider.from_tables(**self.tables), Cdn.from_tables(**network)
        self.observed = as_table(expected_deliveries(self.provider, self.cdn))
        self.fair = solve(self.provider, self.cdn, self.terms, observed=self.observed)

    def sample(self, size: int, *, by_weight: bool) -> Outcome:
        """The deal on about that many users, drawn evenly or in proportion to their weights."""
        chances = np.minimum(size * (self.weights / self.weights.sum() if by_weight else 1 / _EVERYBODY), 1)
        kept = self.rng.random(_EVERYBODY) < chances
        users = self.tables["users"] | {"weight": self.weights / chances}
        candidates = {
            n: c[np.repeat(kept, len(c) // _EVERYBODY)] for n, c in self.tables["candidates"].items()
        }
        provider = ContentProvider.from_tables(
            candidates, {n: c[kept] for n, c in users.items()}, self.tables["items"]
        )
        return solve(provider, self.cdn, self.terms, observed=self.observed)

    def gains(self, outcome: Outcome) -> tuple[float, float]:
        """Both sides' expected gains if everybody is served by that outcome's rule."""
        assert outcome.ranker and self.fair.ranker
        rule, truth, price = outcome.ranker._rule, self.fair.ranker._rule, self.terms.price
        own = theirs = saving = margin = 0.0
        for block in self.provider.blocks:
            public = block.public
            items, revenue, usual = (
                np.reshape(column, (public.users, -1))
                for column in (public.items, block.revenue, public.baseline)
            )
            for zone in np.unique(public.zones).tolist() if outcome.agreed else ():
                here, place = public.zones == zone, list(rule.zones["zone"]).index(truth.zones["zone"][zone])
                every, change = np.arange(len(truth.items["item"])), -usual[here].astype(float)
                for mix, chance in enumerate(rule.mixes["chance"]):
                    scores = revenue[here] + rule.bonuses(place, mix, every)[items[here]]
                    top = np.argsort(-scores, axis=1, kind="stable")[:, : public.slots[0]]
                    change[np.arange(len(top))[:, None], top] += chance
                plays, reference = public.rates[here, None] * change, truth.zones["reference"][zone]
                gigabytes, costs = (
                    plays * truth.items["size"][items[here]],
                    truth._costs(zone, every)[items[here]],
                )
                own += (plays * revenue[here] - price * gigabytes).sum()
                theirs += ((price - costs) * gigabytes).sum()
                saving += ((reference - costs) * gigabytes).sum()
                margin += (price - reference) * gigabytes.sum()
        rebate = max(0.0, min(0.7 * saving, saving + margin))
        return own + rebate, theirs - rebate


def measure_samples() -> Iterator[Row]:
    for spread, ways in (
        (0.0, {"equal weights": False}),
        (1.5, {"drawn by weight": True, "drawn evenly": False}),
    ):
        found: dict[tuple[str, int], list[Any]] = {}
        for seed in range(_MARKETS):
            market = _Population(seed, spread)
            best = math.prod(money or 0.0 for money in market.fair.money)
            assert math.isclose(math.prod(market.gains(market.fair)), best, rel_tol=1e-4)
            for way, by_weight in ways.items():
                for size in _SAMPLES:
                    outcome = market.sample(size, by_weight=by_weight)
                    cp, cdn = market.gains(outcome)
                    missed = abs((outcome.money.cp or 0.0) - cp)
                    is_covered = missed <= 2 * outcome.details.get("gain_error", 0.0)
                    found.setdefault((way, size), []).append(
                        (max(cp, 0) * cdn / best, missed / abs(cp or 1), is_covered)
                    )
        for (way, size), runs in found.items():
            kept, errors, covered = zip(*runs, strict=True)
            yield Row(
                f"A sample of {size:,}, {way}",
                f"keeps {statistics.median(kept):.2%} of the product, and {min(kept):.2%} at worst",
                f"forecast off by {statistics.median(errors):.1%}; within two errors in {sum(covered)} of {len(runs)}",
            )
