"""Scenario I, solved centrally: observations 1 to 4."""

from itertools import pairwise
from pathlib import Path

import numpy as np

from qpq_protocol.experiments.comparisons import compare
from qpq_protocol.experiments.measures import Cell, write_records
from qpq_protocol.experiments.plots import CDN_COLOUR, CP_COLOUR, panels, percents, plot_sweep
from qpq_protocol.experiments.reproduction.study import TERMS, Comparison, Study, listed
from qpq_protocol.experiments.sweeps import at_discounts

_DISCOUNTS = [step / 20 for step in range(1, 11)]
# The paper's text gives only the ends of these two series.
_CACHE_SIZES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.3)
_HIGHEST_REVENUES = (0.2, 0.4, 0.6, 0.8, 1.0)


def by_discount(study: Study, stem: Path) -> list[Comparison]:
    rows = at_discounts(study.provider, study.cdn, TERMS, _DISCOUNTS)
    baseline = compare(study.provider, study.cdn, TERMS)["baseline"]
    write_records(stem.with_suffix(".csv"), [row._asdict() for row in rows])
    plot_sweep(stem.with_suffix(".png"), rows, baseline=baseline)

    def column(name: str) -> list[float]:
        return [getattr(row, name) or 0.0 for row in rows]

    deals = [row for row in rows if not row.no_deal]
    leads = [(row.discount, (row.cp_gain or 0) > (row.cdn_gain or 0)) for row in deals]
    crossings = [f"{a:.0%} to {b:.0%}" for (a, before), (b, after) in pairwise(leads) if before != after]
    return [
        Comparison(1, "largest gain of the CDN", "32%", listed([max(column("cdn_gain"))])),
        Comparison(1, "largest gain of the provider", "20%", listed([max(column("cp_gain"))])),
        Comparison(1, "largest total gain", "15%", listed([max(column("total_gain"))])),
        Comparison(
            1, "discounts between which the gains cross", "25% to 30%", ", ".join(crossings) or "none"
        ),
        Comparison(
            1,
            "discounts without a deal",
            "near 50%",
            listed([r.discount for r in rows if r.no_deal], 0) or "none",
        ),
        Comparison(
            2, "hit rate: baseline, best", "42%, 100%", listed([baseline.hit_rate, max(column("hit_rate"))])
        ),
        Comparison(2, "lowest overall quality", "96%", listed([min(column("quality"))])),
        Comparison(2, "lowest quality for one user", "83%", listed([min(column("worst_quality"))])),
    ]


def by_cache_size(study: Study, stem: Path) -> list[Comparison]:
    discounts = (0.1, 0.2, 0.3, 0.4)
    cdns = (study.variant(cache_size=size).cdn() for size in _CACHE_SIZES)
    grid = [at_discounts(study.provider, cdn, TERMS, discounts) for cdn in cdns]
    records: list[dict[str, Cell]] = [
        {"cache_size": size, **row._asdict()}
        for size, rows in zip(_CACHE_SIZES, grid, strict=True)
        for row in rows
    ]
    write_records(stem.with_suffix(".csv"), records)
    findings = []
    with panels(stem.with_suffix(".png"), "Gains against the size of the caches", 1, 2, sharey=True) as sides:
        for axes, name, field in zip(sides, ("provider", "CDN"), ("cp_gain", "cdn_gain"), strict=True):
            for discount, rows in zip(discounts, zip(*grid, strict=True), strict=True):
                gains = [getattr(row, field) for row in rows]
                axes.plot(percents(_CACHE_SIZES), percents(gains), "o-", label=f"Discount {discount:.0%}")
                if discount == TERMS.discount:
                    measure = f"gain of the {name} with caches of {listed(_CACHE_SIZES, 0)}"
                    findings.append(Comparison(3, measure, "falls", listed(gains)))
            axes.set(xlabel="Each cache's share of the catalogue (%)", ylabel=f"Gain of the {name} (%)")
    return findings


def by_revenue_range(study: Study, stem: Path) -> list[Comparison]:
    providers = (study.variant(revenue=(0.1, high)).provider() for high in _HIGHEST_REVENUES)
    rows = [at_discounts(provider, study.cdn, TERMS, [TERMS.reference_discount])[0] for provider in providers]
    records: list[dict[str, Cell]] = [
        {"highest_revenue": high, **row._asdict()} for high, row in zip(_HIGHEST_REVENUES, rows, strict=True)
    ]
    write_records(stem.with_suffix(".csv"), records)
    cp, cdn = [row.cp_gain for row in rows], [row.cdn_gain for row in rows]
    with panels(stem.with_suffix(".png"), "Gains at a discount of 30%", 1, 1) as (axes,):
        places = np.arange(len(rows))
        axes.bar(places - 0.2, percents(cp), 0.4, color=CP_COLOUR, label="Provider")
        axes.bar(places + 0.2, percents(cdn), 0.4, color=CDN_COLOUR, label="CDN")
        axes.set_xticks(places, [f"0.1 to {high:g}" for high in _HIGHEST_REVENUES])
        axes.set(xlabel="Range of the provider's revenue per request", ylabel="Gain (%)", axisbelow=True)
    return [
        Comparison(4, "gain of the provider as revenues widen", "22%, then falls", listed(cp)),
        Comparison(4, "gain of the CDN as revenues widen", "changes less", listed(cdn)),
    ]
