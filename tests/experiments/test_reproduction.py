import csv
import json

import numpy as np
import pytest

from qpq_protocol.bargaining.caching import search as caching
from qpq_protocol.cli.main import main

FIGURES = ("discount", "cache_size", "revenue_range", "convergence", "caching")


def test_a_ratings_file_gives_every_figure_and_table_and_all_eight_observations(
    tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(caching, "_MOST_TRIALS", 10)
    rng = np.random.default_rng(0)
    rated = np.argwhere(rng.random((12, 100)) < 0.4)
    lines = (f"{user},{film},{rng.integers(1, 11) / 2}" for user, film in rated)
    (tmp_path / "ratings.csv").write_text("\n".join(["userId,movieId,rating", *lines]))
    command = ["reproduce", str(tmp_path / "ratings.csv"), "--out", str(tmp_path / "out"), "--json"]

    assert main(command) == 0
    findings = json.loads(capsys.readouterr().out)["findings"]
    assert {finding["observation"] for finding in findings} == set(range(1, 9))
    tables = {f"{name}.csv" for name in (*FIGURES, "dcr_gains", "related_work")} | {"findings.json"}
    assert {path.name for path in (tmp_path / "out").iterdir()} == tables | {
        f"{name}.png" for name in FIGURES
    }
    with (tmp_path / "out/convergence.csv").open() as stream:
        last = list(csv.DictReader(stream))[-1]
    assert float(last["shortfall"]) == pytest.approx(0, abs=1e-4)
    assert main(command) == 2
