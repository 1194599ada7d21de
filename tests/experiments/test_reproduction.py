"""Each observation states what its table holds, and the tables hold what CVXPY finds."""

import io
import json
import math
from contextlib import redirect_stdout
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from qpq_protocol import Terms
from qpq_protocol.bargaining.caching import search as caching
from qpq_protocol.cli.main import main
from qpq_protocol.experiments.scenarios import Completion, movielens
from tests.reference import solve_reference

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("reproduction")]

FIGURES = ("discount", "cache_size", "revenue_range", "convergence", "caching")


class Reproduction:
    """One run of the command, on made-up ratings."""

    def __init__(self, folder):
        rng = np.random.default_rng(0)
        rated = np.argwhere(rng.random((12, 100)) < 0.4)
        lines = (f"{user},{film},{rng.integers(1, 11) / 2}" for user, film in rated)
        self.ratings, self.out = folder / "ratings.csv", folder / "out"
        self.ratings.write_text("\n".join(["userId,movieId,rating", *lines]))
        self.command = ["reproduce", str(self.ratings), "--out", str(self.out), "--json"]
        with pytest.MonkeyPatch.context() as patch, redirect_stdout(io.StringIO()) as printed:
            patch.setattr(caching, "_MOST_TRIALS", 10)
            assert main(self.command) == 0
        self.findings = json.loads(printed.getvalue())["findings"]

    def table(self, name, **where):
        rows = pd.read_csv(self.out / f"{name}.csv")
        for column, value in where.items():
            rows = rows[rows[column] == value]
        assert len(rows)
        return rows.reset_index(drop=True)

    def observed(self, number):
        return {each["measure"]: each["here"] for each in self.findings if each["observation"] == number}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return Reproduction(tmp_path_factory.mktemp("reproduction"))


def shown(*shares, style="z.1%"):
    return ", ".join(format(share, style) for share in shares)


def test_a_ratings_file_gives_every_figure_and_table_and_all_eight_observations(run):
    assert {finding["observation"] for finding in run.findings} == set(range(1, 9))
    assert json.loads((run.out / "findings.json").read_text())["findings"] == run.findings
    tables = {f"{name}.csv" for name in (*FIGURES, "dcr_gains", "related_work")} | {"findings.json"}
    assert {path.name for path in run.out.iterdir()} == tables | {f"{name}.png" for name in FIGURES}
    assert run.table("convergence").shortfall.iloc[-1] == pytest.approx(0, abs=1e-4)
    assert main(run.command) == 2


@pytest.mark.parametrize(
    ("table", "where", "changes"),
    [
        ("discount", {"discount": 0.1}, {}),
        ("discount", {"discount": 0.3}, {}),
        ("cache_size", {"discount": 0.2, "cache_size": 0.1}, {"cache_size": 0.1}),
        ("revenue_range", {"discount": 0.3, "highest_revenue": 0.4}, {"revenue": (0.1, 0.4)}),
        (
            "caching",
            {"discount": 0.2, "network": "one cache", "method": "CCR"},
            {"caches": 1, "cache_size": 0.05},
        ),
    ],
)
def test_a_tables_row_is_the_optimum_of_the_market_that_it_names(run, table, where, changes):
    scenario = movielens(Completion.fit(run.ratings), **changes)
    best = solve_reference(scenario.provider(), scenario.cdn(), Terms(0.11, where["discount"]))
    (row,) = run.table(table, **where).itertuples()
    assert (row.cp_money, row.cdn_money) == pytest.approx((best.cp_gain, best.cdn_gain), rel=1e-3)


def test_observation_1_gives_the_largest_gains_and_where_they_cross(run):
    rows = run.table("discount")
    deals = rows[rows.no_deal.isna()].itertuples()
    ((before, after),) = [
        (a, b) for a, b in pairwise(deals) if (a.cp_gain - a.cdn_gain) * (b.cp_gain - b.cdn_gain) < 0
    ]
    assert run.observed(1) == {
        "largest gain of the CDN": shown(rows.cdn_gain.max()),
        "largest gain of the provider": shown(rows.cp_gain.max()),
        "largest total gain": shown(rows.total_gain.max()),
        "discounts between which the gains cross": f"{before.discount:.0%} to {after.discount:.0%}",
        # At half the price, a cached item outside the baseline earns the CDN less than the origin does.
        "discounts without a deal": "50%",
    }


def test_observation_2_gives_the_hit_rates_and_the_lowest_qualities(run):
    rows = run.table("discount")
    (baseline,) = rows[rows.no_deal.notna()].hit_rate
    assert baseline < rows.hit_rate.max()
    assert run.observed(2) == {
        "hit rate: baseline, best": shown(baseline, rows.hit_rate.max()),
        "lowest overall quality": shown(rows.quality.min()),
        "lowest quality for one user": shown(rows.worst_quality.min()),
    }


def test_observation_3_gives_the_gains_by_cache_size(run):
    rows, sizes = run.table("cache_size", discount=0.3), "1%, 2%, 5%, 10%, 20%, 30%"
    assert shown(*rows.cache_size, style=".0%") == sizes
    assert run.observed(3) == {
        f"gain of the provider with caches of {sizes}": shown(*rows.cp_gain),
        f"gain of the CDN with caches of {sizes}": shown(*rows.cdn_gain),
    }


def test_observation_4_shows_the_providers_gain_falling_as_revenues_widen(run):
    rows = run.table("revenue_range")
    assert rows.highest_revenue.is_monotonic_increasing and rows.cp_gain.is_monotonic_decreasing
    assert run.observed(4) == {
        "gain of the provider as revenues widen": shown(*rows.cp_gain),
        "gain of the CDN as revenues widen": shown(*rows.cdn_gain),
    }


def test_observation_5_gives_the_distance_from_the_optimum_by_round(run):
    (best,) = run.table("discount", discount=0.3).itertuples()
    objective = -math.log(best.cp_money * best.cdn_money)

    def after(rounds):
        """The rows of the two fixed penalties, and their errors as worked out again from the gains."""
        rows = pd.concat(run.table("convergence", penalty=q, round=rounds) for q in ("0.003", "0.01"))
        return rows, np.log(rows.cp_gain * rows.cdn_gain / (best.cp_gain * best.cdn_gain)).abs()

    expected = {
        "best objective, by which the gap is divided": f"{objective:.2g}",
        "primal residual at the end": shown(*after(50)[0].primal_residual, style=".2g"),
        "rounds that the adaptive penalty ran": str(len(run.table("convergence", penalty="adaptive"))),
    }
    for rounds in (3, 20, 50):
        rows, errors = after(rounds)
        assert [*rows.objective_error] == pytest.approx([*errors], abs=1e-12)
        gaps = shown(*rows.objective_error / abs(objective), style=".2%")
        expected[f"gap after {rounds} rounds, at penalties 0.003, 0.01"] = gaps
        expected[f"objective's error after {rounds} rounds"] = shown(*rows.objective_error, style=".2g")
    assert run.observed(5) == expected


def test_observation_6_shows_the_gains_of_dcr_nearing_those_of_ccr(run):
    rows = {f"DCR round {k}": run.table("convergence", penalty="0.003", round=k) for k in (2, 15, 30)}
    rows["CCR"] = run.table("discount", discount=0.3)
    gains = {method: (row.cp_gain[0], row.cdn_gain[0]) for method, row in rows.items()}
    assert math.dist(gains["DCR round 30"], gains["CCR"]) < math.dist(gains["DCR round 2"], gains["CCR"])
    assert {row.method: (row.cp_gain, row.cdn_gain) for row in run.table("dcr_gains").itertuples()} == gains
    assert run.observed(6) == {
        f"gains of provider, CDN: {method}": shown(*pair, style=".2%") for method, pair in gains.items()
    }


def test_observation_7_sets_caching_against_recommendations_alone(run):
    expected = {}
    for network in ("one cache", "nine caches"):
        alone, joint = (run.table("caching", network=network, method=name) for name in ("CCR", "CCRCache"))
        assert (joint.cp_money * joint.cdn_money >= alone.cp_money * alone.cdn_money).all()
        best, base = joint.loc[joint.cdn_money.idxmax()], alone.cdn_money[0] / alone.cdn_gain[0]
        largest = shown(best.cdn_gain, best.cdn_money / base)
        expected[f"{network}: largest gain of the CDN, on all and on recommended requests"] = largest
        for side, money in (("CDN", "cdn_money"), ("provider", "cp_money")):
            kept = (joint[money] >= alone[money]).sum()
            expected[f"{network}: discounts where the {side} does no worse"] = f"{kept} of 8"
    assert run.observed(7) == expected


def test_observation_8_shows_that_only_the_bargain_pays_the_provider(run):
    expected = {}
    for network in ("one cache", "nine caches"):
        rows = run.table("related_work", network=network).set_index("scheme")
        assert rows.cp_gain["aggregate_profit"] <= 0 < rows.cp_gain["bargain"]
        for scheme in ("aggregate_profit", "bargain"):
            gains = shown(rows.cp_gain[scheme], rows.cdn_gain[scheme])
            expected[f"{network}: gains from {scheme.replace('_', ' ')}"] = gains
    assert run.observed(8) == expected
