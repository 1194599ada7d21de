"""A cell that has a type keeps it, and one whose value is unknown is refused."""

import io
import json
import zipfile
from datetime import UTC, date, datetime
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.schema import CANDIDATES, ITEMS, PLACEMENT, POLICY, USERS
from qpq_protocol.settlement.traffic import read_traffic
from qpq_protocol.tables import archive, frames
from qpq_protocol.tables.reader import read_table

USER = {"user": ["a", "b"], "follow_rate": [1, 1], "slots": [1, 1]}


def workbook(folder, columns, edits=(), merge=None):
    """`edits` are replacements in the saved XML, for what openpyxl does not write."""
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in (list(columns), *zip(*columns.values(), strict=True)):
        book.active.append(row)
    if merge:
        book.active.merge_cells(merge)
    book.save(content)
    with zipfile.ZipFile(content) as saved, zipfile.ZipFile(folder / "t.xlsx", "w") as edited:
        for name in saved.namelist():
            text = saved.read(name).decode().replace(" />", "/>").replace("<v></v>", "<v/>")
            for old, new in edits:
                text = text.replace(old, new)
            edited.writestr(name, text)
    return folder / "t.xlsx"


def records(columns):
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def json_lines(folder, columns):
    (folder / "t.jsonl").write_text("\n".join(map(json.dumps, records(columns))))
    return folder / "t.jsonl"


SOURCES = {
    "workbook": workbook,
    "JSON Lines": json_lines,
    "lists": lambda _, columns: columns,
    "records": lambda _, columns: records(columns),
    "NumPy": lambda _, columns: {name: np.array(cells, object) for name, cells in columns.items()},
    "pandas": lambda _, columns: pd.DataFrame(columns, dtype=object),
    "Polars": lambda _, columns: pl.DataFrame(columns, dict.fromkeys(columns, pl.Object)),
}
each_source = pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)


@each_source
def test_a_number_beside_text_keeps_its_value(source, tmp_path, monkeypatch):
    monkeypatch.setattr(frames, "BATCH_ROWS", 2)
    columns = {"item": [1, "b", 3.0, "d", 5], "size": ["1,54", 2.115, 3, None, "2.115"]}
    rows = read_table(source(tmp_path, columns), ITEMS)
    assert rows.names("item") == ["1", "b", "3", "d", "5"]
    assert rows["size"].tolist() == [1.54, 2.115, 3, 1, 2115]


@each_source
@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"item": ["a", "b"], "size": [0.5, "1,234"]}, "'1,234' could be a fraction or thousands"),
        ({"item": ["a", "b"], "size": [2.5, True]}, "'True' is not a positive number"),
        ({"item": ["a", 1.1]}, "'1.1' is neither text nor"),
        ({"item": [1, True]}, "'True' is neither text nor"),
        ({"item": ["a", "#N/A"]}, "column item: .*'#N/A'"),
        ({"item": ["a", "b"], "size": [1, "#DIV/0!"]}, "column size: .*'#DIV/0!'"),
    ],
)
def test_a_cell_that_would_be_guessed_at_is_refused(source, columns, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_table(source(tmp_path, columns), ITEMS)


@pytest.mark.parametrize("size", [Decimal("2.115"), np.float64(2.115)])
def test_other_types_of_number_keep_their_values_too(size, tmp_path):
    pq.write_table(pa.table({"item": ["a"], "size": [size], "popularity": ["0,5"]}), tmp_path / "t")
    assert read_table(tmp_path / "t", ITEMS)["size"].tolist() == [2.115]
    assert read_table({"item": ["a", "b"], "size": [size, "1,5"]}, ITEMS)["size"].tolist() == [2.115, 1.5]


def test_a_matrix_may_mix_numbers_with_text():
    provider = ContentProvider.from_arrays(
        [["1,54", 2.115]] * 2, follow_rate=1, slots=1, item_ids=[7, "x"], user_ids=["u", 1]
    )
    assert provider.blocks[0].revenue.tolist() == [1.54, 2.115] * 2
    assert (provider.catalogue.items, provider.blocks[0].user_ids) == (("7", "x"), ("u", "1"))
    with pytest.raises(InputError, match=r"at \[0, 1\], column revenue"):
        ContentProvider.from_arrays(np.ma.array([[1, 2]], mask=[[0, 1]]), follow_rate=1, slots=1)


def test_times_may_be_of_several_types(tmp_path):
    moment = datetime(2027, 1, 31, 9, tzinfo=UTC)
    times = [moment.replace(tzinfo=None), "2027-01-31T10:00+01:00", int(moment.timestamp())]
    path = workbook(tmp_path, {"item": ["a"] * 3, "requests": [1] * 3, "time": times})
    assert read_traffic(path, None, Limits()).times.tolist() == [moment.timestamp()] * 3


@pytest.mark.parametrize(
    ("column", "cells"),
    [
        ("weight", ["1,5", float("nan")]),
        ("weight", ["1,5", Decimal("NaN")]),
        ("weight", pd.Series([2.0, np.nan], dtype=object)),
        ("weight", np.ma.array([2.0, 3.0], mask=[0, 1])),
        ("zone", [1.0, np.nan]),
        ("zone", ["eu", date(2027, 1, 2)]),
        ("user", ["a", pd.NaT]),
    ],
)
def test_an_unknown_value_is_neither_a_default_nor_an_id(column, cells):
    with pytest.raises(InputError, match=f"row 1, column {column}"):
        read_table(USER | {column: cells}, USERS)


def test_nan_still_means_empty_text_and_no_floor():
    columns = {
        "zone": ["eu", np.nan],
        "weight": pd.Series(["1,5", np.nan], dtype=object),
        "min_relevance": ["50%", np.nan],
    }
    rows = read_table(USER | columns, USERS)
    assert (rows.names("zone"), rows["weight"].tolist()) == (["eu", "*"], [1.5, 1])
    assert rows["min_relevance"].tolist() == [0.5, -np.inf]
    joined = pd.DataFrame({"user": "u", "item": ["a", "b"], "revenue": 1, "baseline": [True, np.nan]})
    assert read_table(joined, CANDIDATES)["baseline"].tolist() == [True, False]


@pytest.mark.parametrize("error", ["#N/A", "#REF!", "#NV", "Err:502"])
def test_a_spreadsheets_error_is_no_id_in_a_text_file(error, tmp_path):
    (tmp_path / "t.csv").write_text(f"user,item,probability\nu,#Alive,1\nu,{error},1\n")
    with pytest.raises(InputError, match=r"^[^\n]*row 3, column item: .* is a spreadsheet's error[^\n]*$"):
        read_table(tmp_path / "t.csv", ITEMS)
    assert read_table(tmp_path / "t.csv", POLICY).names("item") == ["#Alive", error]


CALCULATED = (' fullCalcOnLoad="1"', "")


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"weight": [2, "=1+1"]}, {}, "row 3, column weight: the cell D3 has a formula"),
        ({"zone": ["=A2", "=A3"]}, {"edits": [CALCULATED]}, "row 2, column zone: the cell D2 has a formula"),
        ({"weight": [2, "=1+1"]}, {"edits": [("<v/>", "<v>0</v>")]}, "the cell D3 has a formula"),
        ({name: [1, "=1"] for name in USER}, {}, "row 3, column user: the cell A3 has a formula"),
        ({'="weight"': [2, 3]}, {}, "row 1: the cell D1 has a formula"),
        ({"zone": ["eu", "#REF!"]}, {"edits": [("#REF!", "#NEW!")]}, "the cell D3 holds the error '#NEW!'"),
        ({"zone": ["eu", None]}, {"merge": "D2:D3"}, "row 3, column zone: the cell D3 is merged"),
    ],
)
def test_a_workbooks_cell_without_a_value_is_named(columns, options, message, tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "_PIECE_BYTES", 7)
    with pytest.raises(InputError, match=message):
        read_table(workbook(tmp_path, USER | columns, **options), USERS)


def test_saved_values_and_unused_cells_of_a_workbook_are_no_fault(tmp_path):
    columns = {"weight": ["=1-1", None], "zone": ["eu", '=""'], "remark": ["=A1", "#N/A"], "by": ["x", None]}
    edits = [CALCULATED, ("1-1</f><v/>", "1-1</f><v>0</v>"), ('r="E3"', 'r="E3" t="str"')]
    rows = read_table(workbook(tmp_path, USER | columns, edits, merge="G2:G3"), USERS)
    assert (rows["weight"].tolist(), rows.names("zone")) == ([0, 1], ["eu", "*"])


def test_a_strict_workbook_is_named_as_such(tmp_path):
    edits = [
        ("schemas.openxmlformats.org/spreadsheetml/2006", "purl.oclc.org/ooxml/spreadsheetml"),
        ("schemas.openxmlformats.org/officeDocument/2006", "purl.oclc.org/ooxml/officeDocument"),
    ]
    with pytest.raises(InputError, match="Strict Open XML workbook: save it as an ordinary"):
        read_table(workbook(tmp_path, USER, edits), USERS)


def test_a_long_workbook_is_refused_before_it_is_loaded(tmp_path, monkeypatch):
    path = workbook(tmp_path, {"item": range(200), "size": [1.5] * 200})
    assert read_table(path, ITEMS, Limits(max_items=200)).count == 200
    monkeypatch.delattr(openpyxl, "load_workbook")
    with pytest.raises(InputError, match="more than 100 rows, the limit max_items"):
        read_table(path, ITEMS, Limits(max_items=100))


@pytest.mark.parametrize("encoding", ["DELTA_LENGTH_BYTE_ARRAY", "DELTA_BYTE_ARRAY"])
def test_ids_may_be_in_any_of_parquets_encodings(encoding, tmp_path):
    table = pa.table({"item": ["ab", "ac"]})
    pq.write_table(table, tmp_path / "t", use_dictionary=False, column_encoding={"item": encoding})
    assert read_table(tmp_path / "t", ITEMS).names("item") == ["ab", "ac"]


@pytest.mark.parametrize("label", ["hit_ratio", "Hit Rate", "byte_hit_ratio"])
def test_a_hit_ratio_is_a_share_and_an_empty_one_is_noted(label):
    rows = read_table({"cache": ["c", "c"], "item": ["a", "b"], label: ["86%", None]}, PLACEMENT)
    assert rows["share"].tolist() == [0.86, 1]
    assert rows.reading().notes == ("the placement table: share is empty in 1 of 2 rows, and is 1 there.",)
