"""What a party is told beside its gain."""

import json
import math
from dataclasses import replace

import cvxpy
import pyarrow as pa
import pyarrow.csv
import pytest

from qpq_protocol import Cdn, ContentProvider, Protection, solve
from qpq_protocol.bargaining.advice import on_gain_alone
from qpq_protocol.bargaining.central.reference import Candidates, run_solver
from qpq_protocol.cli.main import main
from qpq_protocol.cli.summary import describe
from qpq_protocol.compute.workers import Threads
from qpq_protocol.outcome import Gains
from qpq_protocol.preflight.noise import SUGGESTED, stake
from tests.bargaining.test_central import dense_policy
from tests.peers import TERMS
from tests.realistic import realistic_market, realistic_tables
from tests.tariff_deals import true_gains

SHAPE = {"users": 150, "candidates": 10, "cohorts": False, "price": 0.005}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A market with flat revenues, unequal sizes and no column baseline."""
    folder = tmp_path_factory.mktemp("market")
    *parties, _ = realistic_tables(0, revenue="flat", baseline="none", discount=0.3, **SHAPE)
    for role, tables in zip(("cp", "cdn"), parties, strict=True):
        (folder / role).mkdir()
        for name, table in tables.items():
            pyarrow.csv.write_csv(pa.table(table), folder / role / f"{name}.csv")
    return folder


@pytest.fixture
def run(folder, capsys):
    def run(command, *words):
        data = ("--cp", folder / "cp", "--cdn", folder / "cdn")
        if command == "check":
            data = ("--data", folder / words[0], "--role")
        assert main([command, "--json", "--price=0.005", "--discount=0.3", *map(str, (*data, *words))]) in (
            0,
            3,
        )
        return json.loads(capsys.readouterr().out)

    return run


@pytest.mark.parametrize("floors", [False, True])
def test_the_gain_alone_is_the_best_that_cvxpy_finds_without_a_discount(floors):
    *market, terms = realistic_market(2, baseline="relevance", floors=floors, **SHAPE)
    table = Candidates.of(market[0])
    policy = cvxpy.Variable(len(table.items))
    profit = table.rates * (table.revenue - terms.price * table.sizes)
    problem = cvxpy.Problem(cvxpy.Maximize(profit @ (policy - table.baseline)), table.constraints(policy))
    assert run_solver(problem)
    assert solve(*market, terms).details["cp_gain_alone"] == pytest.approx(problem.value, 1e-6)


def test_both_traps_of_the_default_baseline_are_told_until_it_is_by_profit(run):
    for said in (run("solve")["notes"], run("check", "cp")["warnings"]):
        assert "--baseline profit" in " ".join(said) and "the lowest ids" in " ".join(said)
    for said in (
        run("solve", "--baseline=profit")["notes"],
        run("check", "cp", "--baseline=profit")["warnings"],
    ):
        assert "re-ranking" not in " ".join(said)


@pytest.mark.parametrize("method", ["dcr", "tariff"])
def test_only_the_provider_hears_what_it_could_get_alone_and_how_fragile_its_gain_is(stage, folder, method):
    market = ContentProvider.load(folder / "cp"), Cdn.load(folder / "cdn")
    terms = replace(TERMS, price=0.005)
    cp, cdn = stage.negotiate(market, terms, method=method, cdn={"exact_costs": method == "tariff"})
    assert cp.details == pytest.approx(solve(*market, terms).details, 0.02) and not cdn.details
    assert "the lowest ids" in " ".join(cp.notes)
    assert ("less than it could get alone" in " ".join(cp.notes)) == (
        cp.money.cp < cp.details["cp_gain_alone"]
    )


@pytest.mark.parametrize("seed", range(3))
def test_at_the_break_even_share_the_gain_is_gone(seed):
    *market, terms = realistic_market(seed, baseline="profit", revenue="cents", **SHAPE)
    outcome = solve(*market, terms)
    table, policy = dense_policy(market[0], outcome.policy)
    lost = outcome.details["break_even_share"] * (1 - table.baseline)
    profit = table.rates * (
        table.revenue - terms.price * (1 - outcome.discount * (1 - table.baseline)) * table.sizes
    )
    assert profit @ (policy * (1 - lost) - table.baseline) == pytest.approx(0, abs=1e-9 * outcome.money.cp)
    assert "fewer plays of the swapped-in titles" in " ".join(outcome.notes)


@pytest.mark.parametrize("role", ["cp", "cdn"])
def test_check_warns_of_noise_that_would_drown_the_deal_and_suggests_a_scale(run, role, tmp_path):
    def check(scale):
        words = "--baseline=profit" if role == "cp" else "--epsilon=1", f"--noise-key={tmp_path / 'key'}"
        found = run("check", role, f"--protect={scale}", "--epsilon=1", *words)
        return [warning for warning in found["warnings"] if "drown" in warning]

    (warning,) = check(0.002)
    assert not check(warning.split("epsilon) of ")[1].split()[0])


@pytest.mark.parametrize("side", [0, 1])
def test_the_suggested_noise_costs_little(side):
    for seed in range(5):
        *market, terms = realistic_market(100 + seed, users=400)
        noisy, scale = list(market), SUGGESTED * stake(market[side], terms, Threads(1))
        noisy[side] = Protection(scale, 1, key=bytes(32)).noisy_copy(market[side])
        gains = true_gains(*market, terms.price, solve(*noisy, terms))
        assert math.prod(gains) > 0.9 * math.prod(solve(*market, terms).money)


def test_check_says_what_it_read_and_names_a_file_that_it_did_not(run, folder):
    (stray := folder / "cdn" / "capacity.csv").write_text("cache,capacity\n")
    found, solved = run("check", "cdn"), run("solve")
    stray.unlink()
    assert f"rows from {folder / 'cdn' / 'links.csv'}" in found["facts"]["links table"]
    assert "capacity.csv" in " ".join(found["warnings"]) and "capacity.csv" in " ".join(solved["notes"])


def test_a_deal_at_the_round_limit_says_so_first_with_the_share_that_it_may_miss(stage):
    cp, _ = stage.negotiate(terms=replace(TERMS, max_rounds=3))
    missed = 100 * (1 - math.exp(-cp.gap))
    assert cp.reason == "round_limit" and cp.agreed
    assert describe(cp)[0].startswith(f"Stopped at the round limit: this deal may miss up to {missed:.3g}%")


def test_thin_gains_wide_gaps_and_large_amounts_are_written_out():
    *market, terms = realistic_market(2, baseline="relevance", **SHAPE)
    outcome = replace(solve(*market, terms), gains=Gains(8e-5, 0.024), gap=9.0)
    text = "\n".join(describe(outcome))
    assert "+0.008% on its profit" in text and "+2.4% on its profit" in text and "within 100% of" in text
    assert "would gain 2,850,649.29 by" in on_gain_alone(market[0], 2850649.29)
