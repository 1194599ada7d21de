import csv
import json
import sys

import pytest

from qpq_protocol.cli.main import main
from qpq_protocol.experiments.sweeps import sweep
from qpq_protocol.market.terms import Terms
from tests.markets import CASES, PRICE, VARIANTS, random_market

pytestmark = pytest.mark.slow


def qpq_sweep(case, *flags):
    market = ["--cp", CASES / case / "cp", "--cdn", CASES / case / "cdn", "--price", PRICE]
    return main(["sweep", *map(str, (*market, *flags))])


@pytest.mark.parametrize("shape", VARIANTS.values(), ids=VARIANTS)
def test_the_negotiated_discount_is_as_good_as_the_best_of_a_fine_sweep(shape):
    result = sweep(*random_market(2, **shape), Terms(PRICE, (0.05, 0.45)), 81)
    best = max(row.cp_money * row.cdn_money for row in result.rows)
    assert best * (1 - 1e-12) <= result.negotiated.cp_money * result.negotiated.cdn_money < best * 1.01


def test_the_command_writes_a_table_and_a_plot_once(tmp_path, capsys):
    flags = ("--discount", "0.1:0.5", "--steps", 5, "--out", tmp_path, "--json")
    assert qpq_sweep("ties", *flags) == 0
    printed = json.loads(capsys.readouterr().out)["rows"]
    with (tmp_path / "sweep.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    assert [row["discount"] for row in rows] == ["0.1", "0.2", "0.3", "0.4", "0.5"]
    assert [row["no_deal"] for row in rows] == ["", "", "", "", "cdn_cannot_gain"]
    assert [float(row["cp_gain"]) for row in rows] == [row["cp_gain"] for row in printed]
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")
    assert qpq_sweep("ties", *flags) == 2


def test_without_matplotlib_the_table_is_still_written(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert qpq_sweep("toy", "--discount", "0.1:0.5", "--out", tmp_path) == 0
    printed = capsys.readouterr()
    assert "'plot' extra" in printed.err
    assert "Negotiated" in printed.out
    assert [path.name for path in tmp_path.iterdir()] == ["sweep.csv"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--discount", 0.3), "needs a discount range"),
        (("--discount", "0.1:0.3", "--steps", 10**9), "steps must be"),
    ],
)
def test_a_sweep_that_cannot_work_is_refused(capsys, flags, message):
    assert qpq_sweep("toy", *flags) == 2
    assert message in capsys.readouterr().err
