import gzip

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from qpq_protocol.limits import MAX_BLOCK_CANDIDATES, Limits
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.provider import ContentProvider
from tests.market.sample import CDN, CP, refusal, write

EDITS = [
    ("candidates", "revenue", "income", "candidates.csv: the column revenue is missing"),
    ("candidates", "relevance", "Revenue", "the column revenue appears more than once"),
    ("candidates", "1.125", "NaN", "candidates.csv, row 3, column revenue: 'NaN' is not a number"),
    ("candidates", "1.125", "1e99", "row 3, column revenue: '1e99' is beyond 1e+15"),
    ("candidates", "1.125", "", "row 3, column revenue: the cell is empty"),
    ("candidates", "0.75", "", "row 5, column relevance: the cell is empty"),
    ("candidates", "1.125", "1,125", "row 3: the header has 5 cells and this row has 6"),
    ("candidates", "NA,1e5", "NA,Amélie", "row 6: duplicate of row 5: user 'NA' with item 'Amélie'"),
    ("candidates", "NA,1e5", "Bob,1e5", "row 5, column user: 'Bob' is not in users.csv"),
    ("candidates", "007", "7", "row 3, column item: '7' has no size in items.csv"),
    ("candidates", "007", "", "row 3, column item: the cell is empty"),
    ("candidates", "007", "é" * 257, "row 3, column item: 'ééé"),
    ("candidates", "007", '"007', "row 3: a quotation mark is never closed"),
    ("candidates", "0.5,0", "0.5,1", "row 2, column baseline: user 'José' has 3 baseline items but 2 slots"),
    ("candidates", "0.5,0", "0.5,0.5", "row 3, column baseline: '0.5' is not 0 or 1"),
    ("candidates", "relevance", "score", "user 'José' has a floor, but candidates.csv gives no relevance"),
    (
        "users",
        "0.828,2",
        "0.828,4",
        "users.csv, row 3, column slots: user 'José' has 4 slots but 3 candidates",
    ),
    ("users", "0.828,2", "0.828,1.5", "row 3, column slots: '1.5' is not a whole number"),
    ("users", "0.828,2", "0.828,0", "row 3, column slots: '0' is not a whole number from 1 up"),
    ("users", "0.828", "82.8", "row 3, column follow_rate: '82.8' is not a number from 0 to 1"),
    ("users", "1757", "-1", "row 2, column weight"),
    ("users", "0.4", "0.7", "row 3, column min_relevance: user 'José' cannot reach 0.7"),
    ("users", "0.4\n", "0.4\n\nNA,x,1,1,1,\n", "row 5: duplicate of row 2: user 'NA'"),
    ("users", "0.4\n", "0.4\nidle,x,1,1,1,\n", "user 'idle' has 1 slots but 0 candidates"),
    ("items", "1.25", "-1.25", "items.csv, row 2, column size: '-1.25' is not a positive number"),
    ("items", "4,4\n", "4,4\nTotal,7.875,8\n", "items.csv, row 6: this is a total"),
    ("links", "metro,origin,0.05\n", "", "links.csv, row 2, column zone: 'metro' has no origin cost"),
    ("links", "0.01", "-0.01", "links.csv, row 3, column cost"),
    ("links", "near", "far", "links.csv, row 3: duplicate of row 2"),
    ("placement", "near", "far", "placement.csv, row 3: duplicate of row 2"),
    ("placement", "near", "Near", "row 2, column cache: 'Near' is spelt differently in links.csv"),
    ("caches", "8", "inf", "caches.csv, row 3, column capacity"),
]


@pytest.mark.parametrize(("table", "old", "new", "message"), EDITS, ids=range(len(EDITS)))
def test_a_bad_table_is_refused_with_the_place(table, old, new, message, tmp_path):
    party, tables = (ContentProvider, CP) if table in CP else (Cdn, CDN)
    assert message in refusal(write(tmp_path, tables, **{table: tables[table].replace(old, new)}), party)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "has no users.csv"),
        (b"", "users.csv is empty"),
        (b"user,follow_rate,slots\n", "users.csv has no rows"),
        (b"PK\x03\x04rest", "users.csv is a workbook"),
        (bytes(range(256)), "the column user is missing"),
        (gzip.compress(CP["users"].encode())[:-9], "damaged gzip"),
        (CP["users"].encode("utf-16")[:-1], "damaged"),
        (CP["users"].encode() + "Noël,x,1,1,1,\n".encode("cp1252"), "line 4: the text is damaged, or mixes"),
        ("user,follow_rate,slots\nЖди,1,1\n".encode("cp1251"), "unknown code page"),
        (b"user,follow_rate,slots\n" + b"x" * (2 << 20), "the limit for a row"),
        (b"user,follow_rate,slots\n" + b"x\n" * 5000, "reading stopped here"),
        (gzip.compress(b"a,1,1\n" * (1 << 20)) * 500, "the limit for gzip"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused(content, message, tmp_path):
    assert message in refusal(write(tmp_path, CP, users=content))


def test_problems_of_all_tables_come_at_once_and_are_capped(tmp_path):
    rows = "".join(f"NA,x{n},oops,1,0\n" for n in range(100))
    users, items = CP["users"].replace("0.6", "6"), "size\n1\n"
    lines = refusal(write(tmp_path, CP, candidates=CP["candidates"] + rows, users=users, items=items)).split(
        "\n"
    )
    assert [line.split(".")[0] for line in lines[:7]] == ["users", "items", *["candidates"] * 5]
    assert lines[7:] == ["and 95 more bad values in column revenue of candidates.csv"]


@pytest.mark.parametrize(
    ("in_users", "in_candidates", "cause"),
    [
        ("{}.0", "{}", "floats"),
        ("{}", "{}.0", "floats"),
        ("00{}", "{}", "the same"),
        ("U{}", "u{}", "the same"),
    ],
)
def test_ids_that_two_tables_spell_differently_get_one_error(in_users, in_candidates, cause, tmp_path):
    users = "user,follow_rate,slots\n" + "".join(f"{in_users.format(n)},1,1\n" for n in range(1, 9))
    candidates = "user,item,revenue\n" + "".join(f"{in_candidates.format(n)},a,1\n" for n in range(1, 9))
    (line,) = refusal(write(tmp_path, {"users": users, "candidates": candidates})).splitlines()
    assert line.startswith(
        f"candidates.csv, row 2, column user: '{in_candidates.format(1)}' is not in users.csv, "
        f"which has '{in_users.format(1)}', and likewise for 7 more users."
    )
    assert cause in line


def test_a_total_of_ids_is_no_cache(tmp_path):
    placement = "cache,item\nnear,101\nfar,102\nTotal,203\n"
    assert "row 4: this is a total" in refusal(write(tmp_path, CDN, placement=placement), Cdn)


def test_a_floor_at_the_very_best_is_reachable_despite_rounding():
    provider = ContentProvider.from_arrays(
        [[1, 1, 1]], relevance=[[0.7, 0.1, 0.0]], follow_rate=1, slots=2, min_relevance=0.4
    )
    assert provider.blocks[0].floors[0] == 0.7 + 0.1 < 0.8


@pytest.mark.parametrize(
    ("limit", "size"), [("max_users", 2), ("max_candidates", 5), ("max_items", 4), ("max_zones", 2)]
)
def test_a_market_at_a_limit_loads_and_one_past_it_is_refused_by_name(limit, size, tmp_path):
    ContentProvider.load(write(tmp_path, CP), limits=Limits(**{limit: size}))
    assert f"the limit {limit}" in refusal(tmp_path, limits=Limits(**{limit: size - 1}))


def test_long_files_are_refused_before_their_cells_are_read(tmp_path):
    limits = Limits(max_candidates=5)
    write(tmp_path, CP, candidates="no header\n" * 100_000)
    assert "max_candidates" in refusal(tmp_path, limits=limits)
    pq.write_table(pa.table({"no header": range(6)}), tmp_path / "candidates.parquet")
    assert "keep one" in refusal(tmp_path)
    (tmp_path / "candidates.csv").unlink()
    assert "max_candidates" in refusal(tmp_path, limits=limits)


def test_one_user_cannot_outgrow_a_block(tmp_path):
    rows = "".join(f"NA,{n},1\n" for n in range(MAX_BLOCK_CANDIDATES + 1))
    assert "the limit for one user" in refusal(write(tmp_path, CP, candidates="user,item,revenue\n" + rows))


def test_files_that_would_be_misread_or_missed_are_refused(tmp_path):
    assert "does not exist" in refusal(tmp_path / "nowhere")
    (write(tmp_path, CP, items=None) / "items.xls").touch()
    assert "save it as items.csv" in refusal(tmp_path)
    (tmp_path / "items.xls").rename(tmp_path / "items.xlsx")
    assert "items.xlsx is not an Excel workbook" in refusal(tmp_path)
    (tmp_path / "items.xlsx").rename(tmp_path / "items.parquet")
    assert "items.parquet is not a Parquet file" in refusal(tmp_path)
