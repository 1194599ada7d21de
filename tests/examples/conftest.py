import runpy
import sys
from pathlib import Path

import pytest

RECIPES = Path(__file__).parents[2] / "examples/recipes"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a recipe's script in this process and in a folder of its own, and returns its report."""
    pytest.importorskip("duckdb", reason="needs duckdb")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(RECIPES)

    def run(script, *words):
        monkeypatch.setattr(sys, "argv", [script, *words])
        runpy.run_path(str(RECIPES / script), run_name="__main__")
        return capsys.readouterr().err

    return run
