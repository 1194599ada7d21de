"""Tables as warehouses and databases export them load as the clean ones do."""

import gzip
import io
import json
import sys
import zipfile

import pandas as pd
import pyarrow as pa
import pytest

from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.schema import CACHES, ITEMS, USERS
from qpq_protocol.preflight.cdn import read_catalogue
from qpq_protocol.tables import textfile
from qpq_protocol.tables.reader import read_table
from tests.market.sample import CP, contents, refusal, write


def frame(text):
    return pd.read_csv(
        io.StringIO(text), dtype={"user": str, "item": str}, keep_default_na=False, na_values=[""]
    )


def halves(text):
    header, first, *rest = text.splitlines(keepends=True)
    return header + first, header + "".join(rest)


def parquet(text):
    return frame(text).to_parquet()


def zstd(content):
    return pa.compress(content, "zstd", asbytes=True)


def json_lines(text):
    """Without the keys of empty cells, as Spark writes it, and with an unused key whose type varies."""
    rows = [row.dropna().to_dict() for _, row in frame(text).iterrows()]
    return "".join(json.dumps(row | {"tags": [{}, 1, "x"][n % 3]}) + "\r\n\n" for n, row in enumerate(rows))


def workbook(**sheets):
    content = io.BytesIO()
    with pd.ExcelWriter(content) as book:
        for name, text in sheets.items():
            frame(text).to_excel(book, sheet_name=name, startrow=2, index=False)
    return content.getvalue()


def psql(text, ruler=""):
    header, *rows = text.replace(",", " | " if ruler else "|").splitlines()
    return "\n".join([header, *filter(None, [ruler]), *rows, f"({len(rows)} rows)", "", ""])


def store(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def shards(pattern, encode=str):
    return lambda text: {pattern.format(n): encode(part) for n, part in enumerate(halves(text))}


EXPORTS = {
    "BigQuery shards": shards("-{:012}.csv"),
    "Snowflake shards": shards("_0_{}_0.csv.gz", lambda text: gzip.compress(text.encode())),
    "Redshift shards": shards("{:04}_part_00"),
    "Beam shards": shards("-{:05}-of-00002.jsonl", json_lines),
    "Athena parts": shards("/20270131_0000{}_abcde", parquet),
    "Spark parts": lambda t: (
        shards(".csv/part-{}.csv")(t) | {".csv/_SUCCESS": "", ".csv/.x.crc": "1", ".csv/z": ""}
    ),
    "a manifest": lambda text: (
        shards("/{}.parquet", parquet)(text)
        | {"/stale.parquet": parquet(text)}
        | {"/manifest": json.dumps({"entries": [{"url": f"s3://bucket/{n}.parquet"} for n in range(2)]})}
    ),
    "two suffixes": lambda text: {".snappy.parquet": parquet(text)},
    "joined parts": lambda text: {".csv": "".join(halves(text))},
    "joined parts with marks": lambda text: {".csv": b"".join(p.encode("utf-8-sig") for p in halves(text))},
    "joined zstd frames": lambda text: {".csv.zst": b"".join(zstd(p.encode()) for p in halves(text))},
    "JSON Lines": lambda text: {".json.gz": gzip.compress(json_lines(text).encode())},
    "a workbook": lambda text: {".xlsx": workbook(Notes="by\nAnn\n", Data=text)},
    "a workbook beside": lambda text: {".csv": text, ".xlsx": "not read"},
    "an index in CSV": lambda text: {".csv": frame(text).to_csv()},
    "an index in Parquet": lambda text: {".parquet": frame(text).set_index(text[:4]).to_parquet()},
    "nulls": lambda text: {".txt": frame(text).to_csv(sep="\t", index=False, na_rep=r"\N")},
    "psql": lambda text: {".csv": psql(text)},
    "aligned psql": lambda text: {".csv": psql(text, "------+-----")},
    "other names": lambda t: {
        ".csv": t.replace("user", "userId").replace("item", "CONTENT_ID").replace("size", "GB")
    },
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return contents(ContentProvider.load(write(tmp_path_factory.mktemp("clean"), CP)))


@pytest.mark.parametrize("export", EXPORTS)
def test_an_export_loads_as_the_clean_tables(export, clean, tmp_path):
    files = {
        name + end: content for name, text in CP.items() for end, content in EXPORTS[export](text).items()
    }
    provider = ContentProvider.load(store(tmp_path, files))
    assert contents(provider) == clean
    assert [table.rows for table in provider.reading.tables] == [5, 2, 4]


def test_folders_names_give_columns_which_stay_text(tmp_path):
    files = {
        "users/zone=007/slots=2/0.parquet": parquet("user,follow_rate\na,1\n"),
        "users/zone=__HIVE_DEFAULT_PARTITION__/slots=1/0.parquet": parquet("user,follow_rate\nb,1\n"),
        "users/zone=eu%2Fwest/slots=3/0.csv": "user,follow_rate\nc,1\n",
    }
    rows = read_table(store(tmp_path, files) / "users", USERS)
    assert (rows.names("zone"), rows["slots"].tolist()) == (["007", "*", "eu/west"], [2, 1, 3])


def test_a_range_index_of_pandas_is_a_column_in_a_file_and_in_arrow(tmp_path):
    sizes = pd.DataFrame({"size": [1.5, 2.0, 3.0]}, pd.RangeIndex(10, 16, 2, name="item"))
    sizes.to_parquet(tmp_path / "items.parquet", row_group_size=2)
    for source in (tmp_path / "items.parquet", pa.table(sizes)):
        assert read_table(source, ITEMS).names("item") == ["10", "12", "14"]
    with pytest.raises(InputError, match="item is missing"):
        read_table(pa.table(sizes).slice(1), ITEMS)


@pytest.mark.parametrize(
    ("header", "cells", "size"),
    [
        ("bytes", "1540000000", 1.54),
        ("Size (MB)", "1540", 1.54),
        ("size_gib", "1", 1.073741824),
        ("bytes,size", "7,1.54", 1.54),
    ],
)
def test_a_size_in_another_unit_is_converted_and_the_exact_name_wins(header, cells, size, tmp_path):
    path = store(tmp_path, {"items.csv": f"item,{header}\na,{cells}\n"}) / "items.csv"
    assert read_table(path, ITEMS)["size"].tolist() == [size]


def test_a_delta_table_gives_its_current_rows_or_names_the_extra(tmp_path, monkeypatch):
    from deltalake import write_deltalake

    path = tmp_path / "caches.parquet"
    for caches in (["old", "older"], ["b", "a"]):
        rows = pa.table({"cache": caches, "capacity": [1.0, 2.0]})
        write_deltalake(path, rows, mode="overwrite", partition_by=["cache"])
    rows = read_table(path, CACHES)
    assert (rows.names("cache"), rows["capacity"].tolist()) == (["a", "b"], [2, 1])
    with pytest.raises(InputError, match="the limit max_zones"):
        read_table(path, CACHES, Limits(max_zones=1))
    with pytest.raises(InputError, match="only as a whole"):
        read_table(path / "cache=old", CACHES)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match="is a Delta table, and this needs the 'delta' extra"):
        read_table(path, CACHES)


def test_a_workbook_names_its_extra(tmp_path, monkeypatch):
    store(write(tmp_path, CP, items=None), {"items.xlsx": workbook(items=CP["items"])})
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert "items.xlsx is a workbook, and this needs the 'excel' extra" in refusal(tmp_path)


def _zip_bomb():
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(24 << 20))
    return content.getvalue()


FIRST, SECOND = halves(CP["items"])
BAD = {
    "shard number 1 is missing": lambda: {"items-0.csv": FIRST, "items-2.csv": SECOND},
    "shard number 2 is missing": lambda: {"items-0-of-3.csv": FIRST, "items-1-of-3.csv": SECOND},
    "shards of two kinds": lambda: {"items-0.csv": FIRST, "items-1.parquet": parquet(SECOND)},
    "1.csv differs from the first part in popularity": lambda: {
        "items/0.csv": FIRST,
        "items/1.csv": "item,size\nx,1",
    },
    "parts that are not there: 'b'": lambda: {
        "items/a": FIRST,
        "items/manifest": '{"entries": [{"url": "b"}]}',
    },
    "unfinished export": lambda: {"items/a": FIRST, "items/_temporary/0/b": SECOND},
    "holds no part": lambda: {"items/_SUCCESS": ""},
    "Iceberg": lambda: {"items/data/a.parquet": parquet(FIRST), "items/metadata/v1.metadata.json": "{}"},
    "cannot read the Delta table": lambda: {"items/a.parquet": parquet(FIRST), "items/_delta_log/x": ""},
    "has 4 rows, but its footer says 5": lambda: {"items.csv": CP["items"] + "(5 rows)\n"},
    "row 2, column item: the cell is empty": lambda: {"items.csv": "item,size\n\\N,1\n"},
    "row 3: the line is not one whole JSON object": lambda: {"items.jsonl": '{"item": 1}\n\n{"item": 2'},
    "row 2: the line is not one": lambda: {"items.jsonl": '{"item": 1}\n{"item":' + "[" * 100_000},
    "this is a JSON array": lambda: {"items.json": '[{"item": 1}]'},
    "column size: holds list": lambda: {"items.jsonl": '{"item": 1, "size": 2}\n{"item": 2, "size": [1]}'},
    "the limit for a row": lambda: {"items.jsonl": '{"item": "' + "x" * (2 << 20)},
    "several sheets that fit": lambda: {"items.xlsx": workbook(a=FIRST, b=SECOND)},
    "items.xlsx, row 4, column size": lambda: {"items.xlsx": workbook(a="item,size\nx,big\n")},
    "the limit for a workbook": lambda: {"items.xlsx": _zip_bomb()},
    "damaged zstd": lambda: {"items.csv.zst": zstd(CP["items"].encode())[:-9]},
    "the limit for zstd": lambda: {"items.csv.zst": zstd(b"\n" * (8 << 20)) * 500},
    "expands more than 200 times": lambda: {
        f"items/{n}.zst": zstd(b"item" + b"\n" * (1 << 20)) for n in range(40)
    },
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_export_is_refused(message, tmp_path):
    assert message in refusal(store(write(tmp_path, CP, items=None), BAD[message]()))


@pytest.mark.parametrize("export", ["BigQuery shards", "Athena parts", "JSON Lines", "a workbook"])
def test_the_limit_on_rows_holds_for_all_parts_together(export, tmp_path):
    files = {f"candidates{end}": content for end, content in EXPORTS[export](CP["candidates"]).items()}
    store(write(tmp_path, CP, candidates=None), files)
    assert "the limit max_candidates" in refusal(tmp_path, limits=Limits(max_candidates=4))


def test_a_key_of_json_may_first_appear_in_any_piece(tmp_path, monkeypatch):
    monkeypatch.setattr(textfile, "PIECE_BYTES", 40)
    lines = ['{"item": "2027-01-31"}', '{"item": 7}', '{"item": 8.0}', '{"size": 2.5, "item": "x"}']
    rows = read_table(store(tmp_path, {"t": "\n".join(lines)}) / "t", ITEMS)
    assert (rows.names("item"), rows["size"].tolist()) == (["2027-01-31", "7", "8", "x"], [1, 1, 1, 2.5])


@pytest.mark.parametrize("path", ["parts", "parts/ids-*.csv", "parts/ids.csv"])
def test_a_path_may_name_a_folder_a_pattern_or_the_stem_of_shards(path, tmp_path):
    store(
        tmp_path, {"parts/ids-0.csv": "item_id\n-------\na\n(1 row)\n", "parts/ids-1.csv": "item_id\n(b)\n"}
    )
    assert read_catalogue(tmp_path / path, Limits()).items == ("(b)", "a")
