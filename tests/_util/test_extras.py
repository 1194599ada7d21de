import sys

import pytest

from qpq_protocol import InputError
from qpq_protocol.cli.main import main
from tests.peers import CASES


def test_a_cluster_without_dask_names_the_extra(stage, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"'dask' extra.*'\.\[dask\]'"):
        stage.peer("cdn", cluster=object())


def test_figures_without_matplotlib_name_the_extra(tmp_path, monkeypatch, capsys):
    for name in ["matplotlib", "matplotlib.figure", *(m for m in sys.modules if m.startswith("matplotlib."))]:
        monkeypatch.setitem(sys.modules, name, None)
    assert main(["reproduce", str(CASES / "ratings.csv"), "--out", str(tmp_path / "figures")]) == 2
    assert "'plot' extra" in capsys.readouterr().err
