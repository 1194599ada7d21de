"""What the savings method gains beside a discount, what noise costs it, and what it leaves open.

`python -m benchmarks.savings` prints the figures of docs/savings.md. The markets are those of benchmarks/lies.py.
"""

import argparse
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks.harness import Row
from benchmarks.lies import DISCOUNT, RANGES, SEEDS, SHARE, chance, honest, top_of_range
from benchmarks.trade import Market
from qpq_protocol import Protection, Terms

_RANGE = RANGES["savings_share"]


def measure(scratch: Path) -> Iterator[Row]:
    """Each row is a figure's median over the markets, and its range."""
    by_profit = [Market(scratch, seed) for seed in SEEDS]
    by_relevance = [Market(scratch, seed, baseline="relevance") for seed in SEEDS]
    for name, markets in (("profit", by_profit), ("relevance", by_relevance)):
        yield from _rows(markets, _against_a_discount, f"Baseline by {name}: ")
    yield from _rows(by_relevance, _reranking, "Baseline by relevance: ")
    for figures in (_noise, _reference, _fewer_gigabytes):
        yield from _rows(by_profit, figures)
    yield from _rows([Market(scratch, seed, requests=1) for seed in SEEDS], _luck, "One request a user: ")


def _rows(
    markets: Sequence[Market], figures: Callable[[Market], dict[str, float]], prefix: str = ""
) -> Iterator[Row]:
    found = [each for each in map(figures, markets) if each]
    for name in found[0]:
        values = np.array([each[name] for each in found])
        yield Row(
            prefix + name,
            f"median {np.median(values):.3g}, from {values.min():.3g} to {values.max():.3g}",
            f"{np.count_nonzero(values < -1e-9)} of {len(values)} negative",
        )


def _against_a_discount(market: Market) -> dict[str, float]:
    discounted, terms = (
        honest(market, Terms(market.price, **DISCOUNT)),
        Terms(market.price, savings_share=_RANGE),
    )
    with market.deal(terms) as deal:
        fair, share = deal.gains(), deal.outcome.savings_share
    if min(*discounted, *fair) <= 0:
        return {}
    (top,) = top_of_range(market, terms)
    return {
        "geometric mean of the gains, over that of a discount of 0.3": np.sqrt(
            np.prod(fair) / np.prod(discounted)
        ),
        "the fair share": share,
        "provider's gain at the top of the range, over its fair one": top.cp / fair.cp,
        "CDN's gain at the top of the range, over its fair one": top.cdn / fair.cdn,
    }


def _reranking(market: Market) -> dict[str, float]:
    """The CDN's gains if the provider drops its baseline for what pays it best, over its profit without a deal."""
    profit = ((market.price - market.costs) * market.sizes * market.usual_plays).sum()
    change = market.best_lists(market.cp_margins) * 1.0 - market.baseline
    alone = (market.rates * change * market.cdn_margins).sum()
    with market.deal(Terms(market.price, **SHARE)) as deal:
        if not deal.outcome.agreed:
            return {}
        broken = deal.broken().cdn
    return {
        "CDN's gain if the provider re-ranks by profit without a deal, over its profit": alone / profit,
        "CDN's gain if it does so under a deal, less that without one": (broken - alone) / profit,
    }


def _noise(market: Market) -> dict[str, float]:
    terms, found = Terms(market.price, **SHARE), {}
    fair = honest(market, terms)
    for part in (0.02, 0.05) if min(fair) > 0 else ():
        noise = Protection(part * market.price, 1, key=np.random.default_rng(market.seed).bytes(32))
        with market.deal(terms, protection=noise) as deal:
            gains = deal.gains()
        found[f"Noise of {part:.0%} of the price: sum of the gains kept"] = sum(gains) / sum(fair)
        found[f"Noise of {part:.0%} of the price: CDN's gain kept"] = gains.cdn / fair.cdn
    return found


def _reference(market: Market) -> dict[str, float]:
    """How large the saving is, and how far a wrong reference moves the rebate."""
    terms, usual = Terms(market.price, **SHARE), market.usual_plays
    with market.deal(terms) as deal:
        if not deal.outcome.agreed:
            return {}
        plays, rebate = market.plays(deal.lists), deal.rebate(deal.traffic(deal.lists))
    cost = (usual * market.sizes * market.costs).sum()
    found = {"The saving, over the cost of all deliveries": rebate / terms.savings_share / cost}
    drift = np.random.default_rng(market.seed).lognormal(0, 0.2, len(market.sizes))
    for name, metered in (
        ("under a deal", plays),
        ("before each title's plays drifted by 20%", usual * drift),
    ):
        with market.deal(terms, observed=market.deliveries(metered)) as deal:
            paid = deal.rebate(deal.traffic(deal.lists)) / rebate
        found[f"The rebate's error with a reference metered {name}, over the true rebate"] = abs(paid - 1)
    return found


def _fewer_gigabytes(market: Market) -> dict[str, float]:
    """The provider serves its baseline, and sends a tenth fewer GB a play: of all titles, or of those not cached."""
    found, true = {}, market.deliveries(market.usual_plays)
    with market.deal(Terms(market.price, **SHARE)) as deal:
        if min(fair := deal.gains()) <= 0:
            return {}
        for name, cut in (("all", 0.1), ("uncached", 0.1 * (true["cache"] == "origin"))):
            rebate = deal.rebate(true | {"gigabytes": (1 - cut) * true["gigabytes"]})
            lost = (cut * true["gigabytes"] * (market.price - market.costs.ravel())).sum()
            found[f"10% fewer GB of {name} titles: rebate, over the CDN's fair gain"] = rebate / fair.cdn
            found[f"10% fewer GB of {name} titles: CDN's lost margin, over its fair gain"] = lost / fair.cdn
    return found


def _luck(market: Market) -> dict[str, float]:
    terms = Terms(market.price, **SHARE)
    if min(fair := honest(market, terms)) <= 0:
        return {}
    (luck,) = chance(market, terms)
    return {"rebate by chance, over the CDN's fair gain": luck.cp / fair.cdn}


def main() -> None:
    argparse.ArgumentParser("python -m benchmarks.savings", description=__doc__).parse_args()
    with tempfile.TemporaryDirectory(prefix="qpq-savings-") as scratch:
        for row in measure(Path(scratch)):
            print(row, flush=True)


if __name__ == "__main__":
    main()
