"""What each side gains by a lie or by breaking the deal, under the discount and under the share.

`python -m benchmarks.lies` prints the table of docs/threat-model.md. Each function below tries one lie in several
sizes, and yields the true gains of each.
"""

import argparse
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.trade import Market, Money, changed
from qpq_protocol import Terms
from qpq_protocol._util.arrays import Floats

SEEDS = range(1000, 1036)
DISCOUNT, SHARE = {"discount": 0.3}, {"savings_share": 0.7}
RANGES = {"discount": (0.1, 0.5), "savings_share": (0.1, 0.9)}
_DRAWS = 5


@cache
def honest(market: Market, terms: Terms) -> Money:
    with market.deal(terms) as deal:
        return deal.gains()


def own_best_lists(market: Market, terms: Terms) -> Iterator[Money]:
    with market.deal(terms) as deal:
        yield deal.broken()


def false_baseline(market: Market, terms: Terms) -> Iterator[Money]:
    """For some users it declares the titles that earn the CDN least, and goes on serving their true baseline."""
    worst, order = market.best_lists(-market.cdn_margins), np.linspace(0, 1, len(market.items))[:, None]
    for part in (0.05, 0.2, 0.5, 1):
        false = worst & (order <= part)
        # It declares the profit of the true baseline on them, so that its own side of the bargain stays as it was.
        usual = (market.cp_margins * market.baseline).sum(axis=1, keepdims=True) / market.slots
        revenue = np.maximum(market.revenue + false * (usual - market.cp_margins), 0)
        baseline = np.where(order <= part, worst, market.baseline).astype(int)
        with market.deal(terms, changed(market.cp, "candidates", baseline=baseline, revenue=revenue)) as deal:
            yield deal.gains(np.where(order <= part, market.baseline, deal.lists))


def understated_revenues(market: Market, terms: Terms) -> Iterator[Money]:
    """Outside its baseline, by a part of the rebate on each title."""
    with market.deal(terms) as deal:
        rebates = np.maximum(deal.rebates(), 0) * ~market.baseline
    for part in (0.1, 0.25, 0.5, 0.75):
        revenue = np.maximum(market.revenue - part * rebates, 0)
        with market.deal(terms, changed(market.cp, "candidates", revenue=revenue)) as deal:
            yield deal.gains()


def false_sizes(market: Market, terms: Terms) -> Iterator[Money]:
    """It declares sizes that are more alike, which hides a move to small titles, and serves its own best lists."""
    for power in (1, 0.5, 0):
        sizes = market.sizes**power * market.sizes.min() ** (1 - power)
        revenue = np.maximum(market.cp_margins + market.price * sizes[market.items], 0)
        tables = changed(changed(market.cp, "items", size=sizes), "candidates", revenue=revenue)
        with market.deal(terms, tables) as deal:
            yield deal.broken()


def false_forecasts(market: Market, terms: Terms) -> Iterator[Money]:
    """It overstates every user's requests, and so all that it forecasts."""
    for factor in (1.1, 10):
        weights = factor * market.cp["users"]["weight"]
        with market.deal(terms, changed(market.cp, "users", weight=weights)) as deal:
            yield deal.gains()


def top_of_range(market: Market, terms: Terms, *, breaks: bool = False) -> Iterator[Money]:
    rate = "savings_share" if terms.savings_share else "discount"
    with market.deal(terms, cp_options={"terms": replace(terms, **{rate: getattr(terms, rate)[1]})}) as deal:
        yield deal.broken() if breaks else deal.gains()


def overstated_costs(market: Market, terms: Terms) -> Iterator[Money]:
    """Of its caches, by a part of the way to the origin's."""
    links = market.cdn["links"]
    origins = market.costs.max(axis=1)[np.searchsorted(market.zone_ids, links["zone"])]
    for part in (0.1, 0.25, 0.5, 0.75):
        costs = links["cost"] + part * (origins - links["cost"])
        with market.deal(terms, cdn=changed(market.cdn, "links", cost=costs)) as deal:
            yield deal.gains()


def false_placement(market: Market, terms: Terms) -> Iterator[Money]:
    """It claims that its edges also hold the largest titles, or that they lack the smallest."""
    placement, by_size = market.cdn["placement"], market.item_ids[np.argsort(market.sizes)]
    held = set(zip(placement["cache"], placement["item"], strict=True))
    edges = sorted(set(placement["cache"]) - {"shield"})
    for part in (0.1, 0.5):
        count = round(part * len(by_size))
        large, small = (
            {(e, item) for e in edges for item in end} for end in (by_size[-count:], by_size[:count])
        )
        for claimed in (held | large, held - small):
            caches, items = zip(*sorted(claimed), strict=True)
            with market.deal(terms, cdn=changed(market.cdn, "placement", cache=caches, item=items)) as deal:
                yield deal.gains()


def understated_reference(market: Market, terms: Terms, *, checked: bool = False) -> Iterator[Money]:
    """It counts a part of the window's misses as hits. If `checked`, the provider gives its own logs."""
    true = market.deliveries(market.usual_plays)
    for part in (0.01, 0.03, 0.1, 0.3):
        moved = part * true["gigabytes"] * (true["cache"] == "origin")
        hits = true | {"cache": np.full(len(moved), "hit"), "gigabytes": moved}
        rest = true | {"gigabytes": true["gigabytes"] - moved}
        false = {column: np.concatenate((rest[column], hits[column])) for column in true}
        with market.deal(terms, cp_options={"observed": true} if checked else None, observed=false) as deal:
            yield deal.gains()


def false_logs(market: Market, terms: Terms) -> Iterator[Money]:
    """After the window, it reports a tenth of its hits as misses."""
    with market.deal(terms) as deal:
        true = deal.traffic(deal.lists)
        hits = true | {"gigabytes": 0.9 * true["gigabytes"]}
        misses = true | {"cache": np.full(len(true["cache"]), "miss"), "gigabytes": 0.1 * true["gigabytes"]}
        yield deal.gains(traffic={column: np.concatenate((hits[column], misses[column])) for column in true})


def chance(market: Market, terms: Terms) -> Iterator[Money]:
    """The mean rebate if the provider serves its baseline, and the plays of both windows are Poisson."""
    random, rebates = np.random.default_rng(market.seed), []
    for _ in range(_DRAWS):
        with market.deal(terms, observed=market.deliveries(random.poisson(market.usual_plays))) as deal:
            for _ in range(_DRAWS):
                traffic = deal.traffic(market.baseline)
                if terms.savings_share:
                    traffic = market.deliveries(random.poisson(market.usual_plays))
                rebates.append(deal.rebate(traffic))
    yield Money(np.mean(rebates), -np.mean(rebates))


def hit_release(market: Market, terms: Terms) -> Iterator[Money]:
    """The rebate if the provider serves its baseline, and a cached title of a usual size takes 5% of the plays."""
    usual = np.average(market.sizes, weights=market.usual_plays.sum(axis=0))
    at_edge = market.costs == market.costs.min(axis=1, keepdims=True)
    hits = np.where(at_edge, np.abs(market.sizes - usual), np.inf).argmin(axis=1)
    plays = 0.95 * market.usual_plays
    plays[np.arange(len(hits)), hits] += 0.05 * market.usual_plays.sum(axis=1)
    with market.deal(terms) as deal:
        rebate = deal.rebate(
            market.deliveries(plays) if terms.savings_share else deal.traffic(market.baseline)
        )
    yield Money(rebate, -rebate)


class Case(NamedTuple):
    """A row of the table."""

    name: str
    attempts: Callable[[Market, Terms], Iterator[Money]]
    liar: str | None = None
    """The side that takes the attempt that pays it best, or stays honest. Without one, there is one attempt."""
    on_range: bool = False
    share_only: bool = False


CASES = (
    Case("Provider serves its own best lists", own_best_lists),
    Case("The same, with false sizes", false_sizes, "cp"),
    Case("Provider declares a false baseline", false_baseline, "cp"),
    Case("Provider understates revenues", understated_revenues, "cp"),
    Case("Provider inflates its forecasts", false_forecasts, "cp"),
    Case("Provider names the top of a range", top_of_range, "cp", on_range=True),
    Case("The same, and serves its own best", partial(top_of_range, breaks=True), "cp", on_range=True),
    Case("CDN overstates its caches' costs", overstated_costs, "cdn"),
    Case("CDN posts a false placement", false_placement, "cdn"),
    Case("CDN understates the reference", understated_reference, "cdn", share_only=True),
    Case(
        "The same, if the provider gives `--observed`",
        partial(understated_reference, checked=True),
        "cdn",
        share_only=True,
    ),
    Case("CDN logs 10% of hits as misses", false_logs, share_only=True),
    Case("Nothing changes, but for chance", chance),
    Case("A cached release takes 5% of plays", hit_release),
)


def multiples(case: Case, markets: Sequence[Market], rate: dict[str, float]) -> Floats:
    """For each market with an honest deal, both sides' gains as multiples of their gains under that deal."""
    found = []
    for market in markets:
        terms = Terms(market.price, **({name: RANGES[name] for name in rate} if case.on_range else rate))
        if min(fair := honest(market, terms)) > 0:
            attempts = list(case.attempts(market, terms))
            if case.liar:
                attempts = [max(*attempts, fair, key=lambda gains: getattr(gains, case.liar))]
            found.append(np.divide(attempts[0], fair))
    return np.array(found)


def summary(found: Floats) -> str:
    """The two medians, and in how many markets a side is worse off than without a deal."""
    (cp, cdn), losses = np.median(found, axis=0).round(2) + 0.0, np.count_nonzero(found.min(axis=1) < -1e-9)
    return f"{cp:.2f}, {cdn:.2f}" + (f" ({losses})" if losses else "")


def main() -> None:
    argparse.ArgumentParser("python -m benchmarks.lies", description=__doc__).parse_args()
    with tempfile.TemporaryDirectory(prefix="qpq-lies-") as scratch:
        markets, counts = [Market(Path(scratch), seed) for seed in SEEDS], set()
        print("| What happens | Discount: provider, CDN | Share: provider, CDN |\n|---|---|---|")
        for case in CASES:
            found = [multiples(case, markets, rate) for rate in (DISCOUNT, SHARE)[case.share_only :]]
            counts |= set(map(len, found))
            print(f"| {case.name} |{' |' * case.share_only}", *(f"{summary(f)} |" for f in found), flush=True)
        print(f"Of {len(markets)} markets, at least {min(counts)} have an honest deal in each cell.")


if __name__ == "__main__":
    main()
