"""Line charts as PNG files. They use no global state of Matplotlib's, and need no display."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol._util.extras import import_extra
from qpq_protocol._util.files import new_file
from qpq_protocol.experiments.measures import Measures

CP_COLOUR, CDN_COLOUR, NEUTRAL = "#0072b2", "#d55e00", "#555555"


def require_matplotlib() -> ModuleType:
    return import_extra("matplotlib.figure", "plot")


@contextmanager
def panels(path: Path, title: str, rows: int, columns: int, *, sharey: bool = False) -> Iterator[list[Any]]:
    """Yield a grid's axes, row by row, and then save the figure with a legend wherever a line has a label."""
    figure = require_matplotlib().Figure(figsize=(5 * columns, 0.4 + 3.4 * rows), layout="constrained")
    figure.suptitle(title)
    grid = list(figure.subplots(rows, columns, squeeze=False, sharey=sharey).flat)
    yield grid
    for axes in grid:
        axes.grid(alpha=0.3)
        axes.spines[["top", "right"]].set_visible(False)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="small")
    with new_file(path) as stream:
        figure.savefig(stream, format="png", dpi=130)


def percents(shares: Iterable[float | None]) -> Floats:
    """Shares as percentages. None becomes NaN, which leaves a gap in a line."""
    return 100 * np.array(list(shares), float)


def draw_gains(axes: Any, rows: Sequence[Measures], suffix: str = "", style: str = "o-") -> None:
    discounts, size = percents(row.discount for row in rows), 4 if len(rows) <= 30 else 0
    for name, colour, gains in (
        ("Provider", CP_COLOUR, [row.cp_gain for row in rows]),
        ("CDN", CDN_COLOUR, [row.cdn_gain for row in rows]),
    ):
        axes.plot(discounts, percents(gains), style, color=colour, markersize=size, label=name + suffix)
    axes.set(xlabel="Discount (%)", ylabel="Gain on the profit without a deal (%)")


def plot_sweep(
    path: Path,
    rows: Sequence[Measures],
    *,
    negotiated: Measures | None = None,
    baseline: Measures | None = None,
    varied: str = "Discount",
) -> None:
    """Gains, their total, the hit rate and the quality against the discount, as in the paper's Scenario I."""
    discounts = percents(row.discount for row in rows)
    line = {"color": NEUTRAL, "marker": "o", "markersize": 4 if len(rows) <= 30 else 0}
    rated = rows[0].quality is not None
    with panels(path, f"The bargain at each {varied.lower()}", 2, 2) as (gains, total, hits, quality):
        draw_gains(gains, rows)
        total.plot(discounts, percents(row.total_gain for row in rows), **line)
        total.set(ylabel="Total gain (%)")
        hits.plot(discounts, percents(row.hit_rate for row in rows), **line)
        hits.set(ylabel="Cache hit rate (%)", ylim=(0, 105))
        if rated:
            worst, best = percents(r.worst_quality for r in rows), percents(r.best_quality for r in rows)
            quality.plot(discounts, percents(row.quality for row in rows), label="All users", **line)
            quality.fill_between(
                discounts, worst, best, color=NEUTRAL, alpha=0.15, label="Worst to best user"
            )
        else:
            quality.text(0.5, 0.5, "No relevances given", ha="center", transform=quality.transAxes)
        quality.set(ylabel="Quality of recommendations (%)")
        if baseline:
            for axes, level in ((hits, baseline.hit_rate), (quality, baseline.quality)):
                axes.axhline(percents([level])[0], color=NEUTRAL, linestyle="--", label="Baseline")
        failed = discounts[[bool(row.no_deal) for row in rows]]
        if len(failed):
            gains.plot(failed, np.zeros(len(failed)), "kx", label="No deal")
        for axes in (gains, total, hits, quality):
            axes.set(xlabel=f"{varied} (%)")
            if negotiated and not negotiated.no_deal:
                label = f"Negotiated {varied.lower()}" if axes is gains else None
                axes.axvline(percents([negotiated.discount])[0], color=NEUTRAL, linestyle=":", label=label)
