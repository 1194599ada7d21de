import csv

import numpy as np
import pytest

from qpq_protocol.market.schema import POLICY
from qpq_protocol.tables import writer
from qpq_protocol.tables.ids import escape
from qpq_protocol.tables.reader import read_table
from qpq_protocol.tables.writer import Coded, write_table
from tests.market.sample import HOSTILE


@pytest.mark.parametrize("odd", ["plain-1", "-1", *HOSTILE[:12]])
def test_every_cell_is_written_whether_its_column_repeats_or_not(odd, tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "_CSV_ROWS", 300)
    random, names = np.random.default_rng(0), ["a", odd, "b"]
    codes, unique = random.integers(0, 3, 602), random.random(602)
    repeating = random.choice([1.0, 0.0, -0.0, np.nan, 0.1], 602)
    write_table(tmp_path / "t.csv", list("abcd"), [[Coded(names, codes), repeating, unique, codes]])
    with (tmp_path / "t.csv").open(newline="", encoding="utf-8") as file:
        _, *rows = csv.reader(file)
    spelling = {"1.0": "1", "0.0": "0", "-0.0": "-0", "nan": "", "0.1": "0.1"}
    assert [(a, b, float(c), int(d)) for a, b, c, d in rows] == [
        (escape(names[code]), spelling[str(few)], many, code)
        for code, few, many in zip(codes, repeating, unique, strict=True)
    ]


def test_a_policy_keeps_the_id_that_databases_write_for_an_empty_cell(tmp_path):
    write_table(tmp_path / "policy.csv", ["user", "item", "probability"], [[["\\N"], ["item"], np.ones(1)]])
    assert read_table(tmp_path / "policy.csv", POLICY).names("user") == ["\\N"]
