"""Scenario II: observations 7 and 8.

The paper states its caching algorithm for one cache, and this scenario for its default of nine. Both are run.
"""

import math
from dataclasses import replace
from pathlib import Path

from qpq_protocol.central_solve import solve
from qpq_protocol.experiments.comparisons import compare
from qpq_protocol.experiments.measures import Cell, Measures, write_records
from qpq_protocol.experiments.plots import NEUTRAL, draw_gains, panels, percents
from qpq_protocol.experiments.reproduction.study import TERMS, Comparison, Study, listed
from qpq_protocol.experiments.sweeps import at_discounts
from qpq_protocol.outcome import share

_DISCOUNTS = [step / 20 for step in range(1, 9)]
_NETWORKS = {"one cache": 1, "nine caches": 9}
_CACHING = replace(TERMS, discount=0.2, caching=True)
_RELATED_WORK = {"aggregate_profit": "-2%, +53%", "bargain": "+12%, +28%"}


def by_discount(study: Study, stem: Path) -> list[Comparison]:
    findings = []
    records: list[dict[str, Cell]] = []
    related: list[dict[str, Cell]] = []
    with panels(stem.with_suffix(".png"), "Recommendations alone (CCR), and with caching", 2, 2) as grid:
        for gains, objective, (network, count) in zip(grid[:2], grid[2:], _NETWORKS.items(), strict=True):
            scenario = study.variant(caches=count, cache_size=0.05)
            provider, cdn = scenario.provider(), scenario.cdn()
            ccr, joint = (at_discounts(provider, cdn, terms, _DISCOUNTS) for terms in (TERMS, _CACHING))
            # Caching adds the direct requests to the CDN's baseline utility. The figure needs one base for both.
            base = solve(provider, cdn, TERMS).baseline_utility.cdn or 0.0
            for method, rows, style in (("CCR", ccr, "o--"), ("CCRCache", joint, "s-")):
                values = [*map(_objective, rows)]
                rebased = [row._replace(cdn_gain=share(row.cdn_money, base)) for row in rows]
                draw_gains(gains, rebased, f", {method}", style)
                objective.plot(percents(_DISCOUNTS), values, style, color=NEUTRAL, markersize=4, label=method)
                records += (
                    {"network": network, "method": method, "objective": value, **row._asdict()}
                    for value, row in zip(values, rows, strict=True)
                )
            gains.set(title=network.capitalize(), ylabel="Gain on the profit from recommendations (%)")
            objective.set(xlabel="Discount (%)", ylabel="-log of the Nash product (lower is better)")
            findings += _against_ccr(network, ccr, joint, base)

            schemes = compare(provider, cdn, _CACHING)
            related += (
                {"network": network, "scheme": name, **row._asdict()} for name, row in schemes.items()
            )
            for name, paper in _RELATED_WORK.items():
                here = listed([schemes[name].cp_gain, schemes[name].cdn_gain])
                findings.append(Comparison(8, f"{network}: gains from {name.replace('_', ' ')}", paper, here))
    write_records(stem.with_suffix(".csv"), records)
    write_records(stem.with_name("related_work.csv"), related)
    return sorted(findings, key=lambda finding: finding.observation)


def _objective(row: Measures) -> float | None:
    return None if row.no_deal else -math.log(row.cp_money * row.cdn_money)


def _against_ccr(network: str, ccr: list[Measures], joint: list[Measures], base: float) -> list[Comparison]:
    best = max(joint, key=lambda row: row.cdn_money)
    largest = listed([best.cdn_gain, share(best.cdn_money, base)])

    def count(field: str) -> str:
        kept = sum(getattr(new, field) >= getattr(old, field) for old, new in zip(ccr, joint, strict=True))
        return f"{kept} of {len(ccr)}"

    return [
        Comparison(
            7, f"{network}: largest gain of the CDN, on all and on recommended requests", "42%", largest
        ),
        Comparison(7, f"{network}: discounts where the CDN does no worse", "all", count("cdn_money")),
        Comparison(7, f"{network}: discounts where the provider does no worse", "all", count("cp_money")),
    ]
