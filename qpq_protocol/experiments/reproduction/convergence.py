"""Scenario I, solved by DCR with the paper's fixed penalties: observations 5 and 6."""

import math
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from qpq_protocol.bargaining.central.search import Solution
from qpq_protocol.bargaining.distributed.consensus import Consensus
from qpq_protocol.bargaining.distributed.local import FastSolver
from qpq_protocol.bargaining.distributed.pace import Arithmetic
from qpq_protocol.bargaining.distributed.simulation import play
from qpq_protocol.bargaining.distributed.stopping import Verdict
from qpq_protocol.bargaining.joint import JointMarket
from qpq_protocol.compute.workers import Threads
from qpq_protocol.experiments.measures import Cell, write_records
from qpq_protocol.experiments.plots import panels, percents
from qpq_protocol.experiments.reproduction.study import TERMS, Comparison, Study, listed
from qpq_protocol.outcome import share

_ROUNDS = 50
_PENALTIES = {"0.003": 0.003, "0.01": 0.01, "adaptive": None}
_PAPERS_GAPS = {3: "under 1%", 20: "under 0.1%", _ROUNDS: "0.03%, 0.14%"}
_PAPERS_GAINS = {2: "17.67%, 11.65%", 15: "16.79%, 11.63%", 30: "16.81%, 11.63%"}


class _Point(NamedTuple):
    """How close the two sides' proposals are to the fair policy after one round."""

    round: int
    primal_residual: float
    objective_error: float
    """The distance from the best log product, with each party scored at its own proposal."""
    suboptimality: float
    """The paper's gap: that error as a share of the best log product, which depends on the currency unit."""
    shortfall: float
    """The share of the best product that the provider's proposal misses. It is 1 unless both gain from it."""
    cp_gain: float | None
    cdn_gain: float | None
    """The CDN's gain. Like the provider's, it is taken at the party's own proposal, as in the paper."""


def by_round(study: Study, stem: Path) -> list[Comparison]:
    with Threads() as workers:
        market = JointMarket.of(study.provider, study.cdn, TERMS, workers)
        best, _ = market.solve()
        if not best.agreed:
            return [
                Comparison(number, "DCR at a discount of 30%", "converges", "no deal") for number in (5, 6)
            ]
        runs = {name: _run(market, best, penalty) for name, penalty in _PENALTIES.items()}
        central = [*map(share, (best.cp_gain, best.cdn_gain), market.baseline_utilities())]

    records: list[dict[str, Cell]] = [
        {"penalty": name, **p._asdict()} for name, run in runs.items() for p in run
    ]
    write_records(stem.with_suffix(".csv"), records)
    with panels(stem.with_suffix(".png"), "DCR round by round, at a discount of 30%", 1, 3) as grid:
        for name, run in runs.items():
            rounds, residuals, _, suboptimalities, shortfalls, *_ = zip(*run, strict=True)
            for axes, values in zip(
                grid, (residuals, percents(suboptimalities), percents(shortfalls)), strict=True
            ):
                axes.semilogy(rounds, values, label=f"Penalty {name}", nonpositive="mask")
        labels = ("Primal residual", "The paper's suboptimality gap (%)", "Shortfall of the Nash product (%)")
        for axes, label in zip(grid, labels, strict=True):
            axes.set(xlabel="Round", ylabel=label)

    low, high, adaptive = runs.values()
    gains = {f"DCR round {k}": [low[k - 1].cp_gain, low[k - 1].cdn_gain] for k in _PAPERS_GAINS} | {
        "CCR": central
    }
    table: list[dict[str, Cell]] = [
        {"method": k, "cp_gain": cp, "cdn_gain": cdn} for k, (cp, cdn) in gains.items()
    ]
    write_records(stem.with_name("dcr_gains.csv"), table)

    def both(field: str, number: int, style: str) -> str:
        return ", ".join(format(getattr(run[number - 1], field), style) for run in (low, high))

    papers = (*_PAPERS_GAINS.values(), "16.84%, 11.63%")
    objective = -math.log(best.cp_gain * best.cdn_gain)
    return [
        Comparison(5, "best objective, by which the gap is divided", "not given", f"{objective:.2g}"),
        *(
            Comparison(
                5, f"gap after {k} rounds, at penalties 0.003, 0.01", paper, both("suboptimality", k, ".2%")
            )
            for k, paper in _PAPERS_GAPS.items()
        ),
        *(
            Comparison(
                5, f"objective's error after {k} rounds", "not given", both("objective_error", k, ".2g")
            )
            for k in _PAPERS_GAPS
        ),
        Comparison(
            5, "primal residual at the end", "0.006, under 0.004", both("primal_residual", _ROUNDS, ".2g")
        ),
        Comparison(5, "rounds that the adaptive penalty ran", "not tried", str(len(adaptive))),
        *(
            Comparison(6, f"gains of provider, CDN: {name}", paper, listed(pair, 2))
            for (name, pair), paper in zip(gains.items(), papers, strict=True)
        ),
    ]


def _run(market: JointMarket, best: Solution, penalty: float | None) -> list[_Point]:
    """Play the paper's 50 rounds. The adaptive penalty stops sooner if it certifies the default tolerance."""
    terms, sizes = replace(market.terms, fixed_penalty=penalty), market.provider.catalogue.sizes
    cp, cdn = market.problems()
    consensus = Consensus(market.blocks, sizes, terms, arithmetic=Arithmetic.ANCHORED)
    rounds = play(FastSolver(cp), FastSolver(cdn), consensus, terms)
    product, discount, points = best.cp_gain * best.cdn_gain, terms.reference_discount, []
    for played in islice(rounds, _ROUNDS):
        cp_gain, cdn_gain = cp.gain(played.cp.policy, discount), cdn.gain(played.cdn.policy, discount)
        error = abs(math.log(cp_gain * cdn_gain / product)) if min(cp_gain, cdn_gain) > 0 else math.nan
        common = max(cp_gain, 0) * max(cdn.gain(played.cp.policy, discount), 0)
        points.append(
            _Point(
                played.judgement.round,
                played.step.primal_residual,
                error,
                error / (abs(math.log(product)) or math.nan),
                1 - common / product,
                share(cp_gain, cp.baseline_utility),
                share(cdn_gain, cdn.baseline_utility),
            )
        )
        if penalty is None and played.judgement.verdict is Verdict.AGREE:
            break
    return points
