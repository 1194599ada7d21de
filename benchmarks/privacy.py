"""What protection hides, what it costs in gain, and what it adds to a negotiation's time.

Run it as `python benchmarks/privacy.py [RATINGS] [--plot FILE.png]`. Without ratings, the market is synthetic.
"""

import argparse
import json
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from qpq_protocol import Cdn, ContentProvider, Identity, Peer, Protection, Terms, solve
from qpq_protocol._util.extras import import_extra
from qpq_protocol.compute.workers import Threads
from qpq_protocol.experiments.scenarios import Completion, movielens, synthetic
from qpq_protocol.leak_analysis import leakage
from qpq_protocol.leak_analysis.measure import measure
from qpq_protocol.leak_analysis.rehearsal import rehearse
from qpq_protocol.market.model import Role

PublicMarket = tuple[ContentProvider, Cdn]
Row = dict[str, float]

TERMS = Terms(0.11, 0.3)
SCALE = 0.002
SCALES = (0.0, 0.0005, 0.001, SCALE, 0.004, 0.008)
NIGHTS = 30
FLOORS = {"cp_gain_kept": 0.95, "cdn_gain_kept": 0.95, "pooled_error_over_whole_copy": 1.0}
"""The least that each figure may be, with noise of scale SCALE on both sides."""
TARGETS = {"time_ratio_lists": 1.2, "time_ratio_catalogue": 1.2}
"""The most that each figure may be."""


def measure_privacy(ratings: str | Path | None = None) -> tuple[Row, list[Row]]:
    """The single figures, and a row for each scale of noise."""
    model = Completion.fit(ratings) if ratings else None
    lists, catalogue = (
        (scenario.provider(), scenario.cdn())
        for count in (50, 6000)
        for scenario in [
            movielens(model, candidates=count) if model else synthetic(100, items=6000, candidates=count)
        ]
    )
    rows = [trade_off(lists, scale) for scale in SCALES]
    figures = {name: rows[SCALES.index(SCALE)][name] for name in ("cp_gain_kept", "cdn_gain_kept")}
    figures |= plain_exposure(catalogue) | pooled(lists)
    for name, market in (("lists", lists), ("catalogue", catalogue)):
        figures |= {f"{figure}_{name}": value for figure, value in timing(market).items()}
    return figures, rows


def trade_off(market: PublicMarket, scale: float, draws: int = 20) -> Row:
    """Means over draws of the noise, with both sides protected. A draw without a deal keeps nothing."""
    exact, found = solve(*market, TERMS).money, []
    for draw in range(draws if scale else 1):
        shown = tuple(_protection(scale, draw).noisy_copy(party) for party in market) if scale else market
        with Threads() as workers:
            views = [rehearse(role, *shown, TERMS, "relative", workers) for role in (Role.CP, Role.CDN)]
        cp, cdn = (
            measure(party, [view], copy, scale)
            for party, view, copy in zip(market, views, shown, strict=True)
        )
        signed = min(cp.gain or 0, cdn.gain or 0) > 0
        revenues, links, pairs = (
            cp.amounts["revenue_differences"],
            cdn.amounts["link_savings"],
            cdn.cached["pairs"],
        )
        found.append(
            {
                "cp_gain_kept": cp.gain / exact.cp if signed else 0.0,
                "cdn_gain_kept": cdn.gain / exact.cdn if signed else 0.0,
                "revenues_exact": revenues.inferred.within[-1] / revenues.count,
                "revenue_error": revenues.inferred.error,
                "revenue_error_guessed": revenues.guessed.error,
                "links_exact": links.inferred.within[-1] / links.count,
                "links_within_1_percent": links.inferred.within[0] / links.count,
                "links_within_1_percent_guessed": links.guessed.within[0] / links.count,
                "cached_pairs_found": pairs.confident.right / pairs.count,
            }
        )
    return {"scale": scale} | {name: statistics.fmean(row[name] for row in found) for name in found[0]}


def plain_exposure(market: PublicMarket) -> Row:
    cp, cdn = (leakage(own, against=other, terms=TERMS) for own, other in (market, market[::-1]))
    pairs = cdn.cached["pairs"]
    return {
        "plain_revenues_pinned": cp.pinned,
        "plain_revenues_exact": cp.amounts["revenue_differences"].inferred.within[-1],
        "plain_revenues_exact_guessed": cp.amounts["revenue_differences"].guessed.within[-1],
        "plain_links_exact": cdn.amounts["link_savings"].inferred.within[-1],
        "plain_cached_pairs": pairs.count,
        "plain_cached_pairs_right": pairs.confident.right,
        "plain_cached_pairs_wrong": pairs.confident.wrong,
        "plain_cached_items": cdn.cached["items"].count,
        "plain_cached_items_right": cdn.cached["items"].confident.right,
        "plain_gain_error": max(abs(report.inferred_gain / report.gain - 1) for report in (cp, cdn)),
    }


def pooled(market: PublicMarket) -> Row:
    """The error in revenue differences after many nights, and what it would be if each night had a new key."""
    provider, cdn = market
    report = leakage(provider, against=cdn, terms=TERMS, protection=_protection(SCALE, 0), nights=NIGHTS)
    kept = report.amounts["revenue_differences"]
    copies = [_protection(SCALE, night).noisy_copy(provider) for night in range(NIGHTS)]
    with Threads() as workers:
        views = [rehearse(Role.CP, copy, cdn, TERMS, "relative", workers) for copy in copies]
    fresh, one = (
        measure(provider, some, copies[0], SCALE).amounts["revenue_differences"]
        for some in (views, views[:1])
    )
    return {
        "one_night_error": one.inferred.error,
        "pooled_error": kept.inferred.error,
        "whole_copy_error": kept.whole_copy.error,
        "pooled_error_over_whole_copy": kept.inferred.error / kept.whole_copy.error,
        "pooled_error_with_new_keys": fresh.inferred.error,
    }


def timing(market: PublicMarket, runs: int = 15) -> Row:
    """Median seconds over loopback TLS, from tables in memory to the signed outcome, the noise included."""
    identities = [Identity.generate(name) for name in ("cp", "cdn")]
    seconds: tuple[list[float], list[float]] = [], []
    for run in range(runs + 1):
        for times, protection in zip(seconds, (None, _protection(SCALE, run)), strict=True):
            with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(1) as pool:
                start = time.perf_counter()
                cp, cdn = (
                    Peer(
                        party,
                        TERMS,
                        identity=own,
                        trust=other.certificate,
                        out=Path(folder, own.name),
                        protection=protection,
                    )
                    for party, own, other in zip(market, identities, identities[::-1], strict=True)
                )
                with cdn.listen("127.0.0.1:0") as listener:
                    accepted = pool.submit(listener.accept, timeout=60)
                    if not (cp.negotiate(listener.address).agreed and accepted.result().agreed):
                        raise RuntimeError("no deal ends a negotiation early, so its time says nothing")
                    times.append(time.perf_counter() - start)
    plain, protected = (statistics.median(times[1:]) for times in seconds)
    return {"plain_seconds": plain, "protected_seconds": protected, "time_ratio": protected / plain}


def plot(rows: list[Row], path: Path) -> None:
    figure = import_extra("matplotlib.figure", "plot").Figure(figsize=(9, 3.6), layout="constrained")
    panels = (
        ("Provider", "cp_gain_kept", "revenue_error", 1, "Error in its revenue differences (money)"),
        ("CDN", "cdn_gain_kept", "links_within_1_percent", 100, "Link savings found to within 1% (%)"),
    )
    for axes, (title, kept, exposed, factor, label) in zip(figure.subplots(1, 2), panels, strict=True):
        points = [(factor * row[exposed], 100 * row[kept]) for row in rows]
        axes.plot(*zip(*points, strict=True), "o-")
        for row, point in zip(rows, points, strict=True):
            name = f"{row['scale']:g}" if row["scale"] else "no noise"
            axes.annotate(name, point, (2, 5), textcoords="offset points", rotation=40, fontsize=9)
        guessed = factor * rows[0][f"{exposed}_guessed"]
        axes.axvline(guessed, color="grey", linestyle=":", label="guessed without negotiating")
        axes.set(title=f"{title}, by scale of noise", xlabel=label, ylabel="Gain kept (%)")
        axes.locator_params(nbins=5)
        if factor > 1:
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter("{x:g}")
        axes.margins(0.15, 0.25)
        axes.legend(loc="lower left" if factor == 1 else "lower right", frameon=False)
    figure.savefig(path, dpi=100)


def _protection(scale: float, draw: int) -> Protection:
    return Protection(scale, 1, key=np.random.default_rng(draw).bytes(32))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ratings", nargs="?", help="MovieLens's ratings.csv")
    parser.add_argument("--plot", type=Path, metavar="FILE.png")
    args = parser.parse_args()
    figures, rows = measure_privacy(args.ratings)
    print(json.dumps({"figures": figures, "rows": rows}, indent=2))
    if args.plot:
        plot(rows, args.plot)
