"""The right files make up a table, whether a folder, a folder inside it or a pattern names them."""

import gzip
import json
from datetime import UTC, datetime

import dask.dataframe as dd
import pandas as pd
import pytest

from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.schema import ITEMS
from qpq_protocol.settlement.traffic import read_traffic
from qpq_protocol.tables import sources, textfile
from qpq_protocol.tables.reader import read_table
from tests.market.sample import CP, write
from tests.tables.test_exports import store

GOOD, STALE = "item,size\ngood,1\n", "item,size\nstale,1\n"
NEW, OLD = "k=1/part-tid-2-a.csv", "k=1/part-tid-1-a.csv"


def manifest(*names):
    return json.dumps({"entries": [{"url": f"s3://bucket/out/{name}"} for name in names]})


def commit(added, removed=()):
    return json.dumps({"added": [name[4:] for name in added], "removed": [name[4:] for name in removed]})


def batch(*names):
    entries = ({"path": f"file:///lake/out/{name.replace('=', '%3D')}", "action": "add"} for name in names)
    return "\n".join(["v1", *map(json.dumps, entries)])


RECORDS = {
    "Redshift": {"manifest": manifest(NEW)},
    "Redshift, in the partition": {"k=1/manifest": manifest(NEW)},
    "Athena": {"query-manifest.csv": f"s3://bucket/out/{NEW}\n"},
    "a failed job": {"k=1/_started_1": "", "k=1/_started_2": "", "k=1/_committed_2": commit([NEW])},
    "an overwrite": {"k=1/_committed_1": commit([OLD]), "k=1/_committed_2": commit([NEW], [OLD])},
    "a stream": {"_spark_metadata/0": batch(), "_spark_metadata/1": batch(NEW)},
    "a compacted stream": {"_spark_metadata/8": batch(OLD), "_spark_metadata/9.compact": batch(NEW)},
}
PATHS = ["t", "t/k=1", "t/*", "t/**/*.csv", "t/k=1/part-*", "*/k=1/*.csv"]


def read(path):
    rows = read_table(path, ITEMS)
    return [rows.names("item")[code] for code in rows["item"]], " ".join(rows.record.guesses)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("record", RECORDS)
def test_the_writers_record_decides(record, path, tmp_path):
    store(tmp_path / "t", {NEW: GOOD, OLD: STALE} | RECORDS[record])
    items, notes = read(tmp_path / path)
    assert items == ["good"]
    assert "not read" in notes
    assert OLD[4:] in notes
    (tmp_path / "t" / NEW).unlink()
    with pytest.raises(InputError, match=f"lists parts that are not there: '.*{NEW[4:]}'"):
        read(tmp_path / path)


def test_a_manifest_is_matched_by_whole_path(tmp_path):
    store(tmp_path, {"k=1/0": GOOD, "k=2/0": STALE, "0": STALE, "manifest": manifest("k=1/0")})
    assert read(tmp_path)[0] == ["good"]
    with pytest.raises(InputError, match="lists none of '0'"):
        read(tmp_path / "k=2")
    store(tmp_path, {"manifest": manifest("k=1/0", "k=3/0")})
    with pytest.raises(InputError, match="not there: 'k=3/0'"):
        read(tmp_path)
    assert read(tmp_path / "k=1") == (["good"], "")


def test_a_manifest_speaks_only_for_its_own_folder_and_table(tmp_path):
    store(tmp_path, {"a/0": GOOD, "a/manifest": manifest("0"), "b/0": "item,size\nmore,1\n"})
    assert read(tmp_path) == (["good", "more"], "")
    store(tmp_path, {"a/x-0": "item\nother\n"})
    assert read(tmp_path / "a/x-*") == (["other"], "")


def test_a_part_whose_commit_was_cleaned_away_is_read_with_a_note(tmp_path):
    items, notes = read(store(tmp_path, {NEW: GOOD, OLD: STALE, "k=1/_committed_2": commit([NEW])}))
    assert items == ["stale", "good"]
    assert f"no commit in their folder lists them: '{OLD}'" in notes


@pytest.mark.parametrize("name", ["_committed_1", "_spark_metadata/0", "_metadata", "manifest"])
def test_a_damaged_record_is_refused(name, tmp_path):
    content = "PAR1" if name == "_metadata" else manifest("0")[:-5]
    with pytest.raises(InputError, match=name.partition("/")[0]):
        read(store(tmp_path, {"0": GOOD, name: "v1\n" * name.endswith("0") + content}))


@pytest.mark.parametrize("path", ["", "k=1", "*/*.parquet"])
def test_dasks_summary_decides_unless_it_is_from_another_run(path, tmp_path):
    def export(items, parts, summary):
        frame = dd.from_pandas(pd.DataFrame({"item": list(items), "k": 1}), npartitions=parts)
        frame.to_parquet(tmp_path, partition_on="k", write_metadata_file=summary)

    export("abc", 3, True)
    export("xy", 1, True)
    items, notes = read(tmp_path / path)
    assert (items, notes.count(".parquet'")) == (["x", "y"], 2)
    export("pqr", 1, False)
    with pytest.raises(InputError, match="has 3 rows, but the table's _metadata says 2"):
        read(tmp_path / path)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("_temporary/0/task/part-9.csv", "unfinished export"),
        ("metadata/00001-a.gz.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
    ],
)
def test_a_table_that_cannot_be_read_is_refused_under_any_name(name, message, path, tmp_path):
    store(tmp_path / "t", {NEW: GOOD, name: STALE})
    with pytest.raises(InputError, match=message):
        read(tmp_path / path)


@pytest.mark.parametrize("path", ["t/data", "t/data/k=1", "t/data/**/*.csv", "link"])
def test_a_folder_inside_an_iceberg_table_is_refused(path, tmp_path):
    store(tmp_path, {f"t/data/{NEW}": GOOD, "t/metadata/v1.metadata.json": "{}", "t/export/0": GOOD})
    (tmp_path / "link").symlink_to(tmp_path / "t/data")
    with pytest.raises(InputError, match="Iceberg"):
        read(tmp_path / path)
    assert read(tmp_path / "t/export")[0] == ["good"]


@pytest.mark.parametrize("pattern", ["**/*.csv", "*/*.csv", "*", "**"])
def test_a_pattern_skips_hidden_folders_and_refuses_a_loop(pattern, tmp_path):
    store(tmp_path, {"a/0.csv": GOOD, "_backup/0.csv": STALE, ".staging/0.csv": STALE})
    assert read(tmp_path / pattern) == (["good"], "")
    assert read(tmp_path / "_backup/*")[0] == ["stale"]
    (tmp_path / "loop").symlink_to(tmp_path)
    with pytest.raises(InputError, match="a link to a folder that holds it"):
        read(tmp_path / pattern)


def test_identical_parts_are_named_unless_they_are_empty_or_in_other_partitions(tmp_path):
    packed = {f"k=3/{time}.gz": gzip.compress(GOOD.encode(), mtime=time) for time in (1, 2)}
    empty = {"k=1/e": "item,size\n", "k=1/f": "item,size\n"}
    alike = {f"k=4/{item}": f"item,size\n{item},1\n" + "z,1\n" * 2000 for item in "ab"}
    assert read(store(tmp_path, {"k=1/a": GOOD, "k=2/a": GOOD} | empty | alike))[1] == ""
    assert "'k=3/1.gz', 'k=3/2.gz' are identical" in read(store(tmp_path, packed))[1]
    assert "'k=1/a', 'k=1/b' are identical" in read(store(tmp_path, {"k=1/b": GOOD}))[1]


def traffic(path):
    window = datetime(2026, 12, 20, tzinfo=UTC), datetime(2026, 12, 21, tzinfo=UTC)
    return read_traffic(path, window, Limits())


@pytest.mark.parametrize("path", ["y/zone=eu/year=2026/month=12", "link", ".", "*/0.csv", "day=20/0.csv"])
def test_the_keys_above_the_named_path_count(path, tmp_path, monkeypatch):
    month = tmp_path / "run=1/y/zone=eu/year=2026/month=12"
    store(month, {f"day={day}/0.csv": f"item,requests,gb\na,{day},1\n" for day in (19, 20, 21)})
    (tmp_path / "run=1/link").symlink_to(month)
    monkeypatch.chdir(tmp_path / "run=1" if path[0] in "yl" else month)
    found = traffic(path)
    assert (found.requests.tolist(), found.zones, found.reading.notes) == ([20], ["eu"], ())


def test_a_key_far_above_is_noted_and_an_inner_key_or_the_files_own_date_beats_it(tmp_path):
    files = {
        "plain/0.csv": "item,requests,gb\na,1,1\n",
        "keyed/dt=2026-12-20/0.csv": "item,requests,gb\na,2,1\n",
        "own/hour=05/0.csv": "item,requests,gb,year,month,day\na,3,1,2026,12,20\n",
    }
    export = store(tmp_path / "date=2026-12-31", files)
    assert "date is taken to be '2026-12-31'" in traffic(export / "plain").reading.notes[0]
    assert traffic(export / "keyed").requests.tolist() == [2]
    assert traffic(export / "own").times.tolist() == [datetime(2026, 12, 20, 5, tzinfo=UTC).timestamp()]


def test_a_partys_folder_is_no_partition(tmp_path):
    folder = write(tmp_path / "zone=eu", CP, users=CP["users"].replace("zone", "town"))
    assert ContentProvider.load(folder).catalogue.zones == ("*",)


def test_a_number_in_a_key_is_not_read_with_the_files_decimal_comma(tmp_path):
    store(tmp_path, {"size=2.115/0.csv": "item;popularity\na;0,5\n"})
    assert read_table(tmp_path, ITEMS)["size"].tolist() == [2.115]


def test_each_of_many_small_parts_is_named_in_an_error(tmp_path):
    store(tmp_path, {f"{n}.csv": f"item,size\na{n},1\nb{n},{'x' if n == 7 else 1}\n" for n in range(9)})
    store(tmp_path, {"9.csv": "size\n1\n"})
    with pytest.raises(InputError, match=r"7.csv, row 3, column size.*\n.*9.csv: the column item is missing"):
        read(tmp_path)


def test_too_many_rows_in_small_parts_are_refused_before_any_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(textfile, "_SPARE_LINES", 0)
    store(tmp_path, {f"{n}.csv": f"item,size\nitem{n},1\n" for n in range(9)})
    assert read_table(tmp_path, ITEMS, Limits(max_items=9)).count == 9
    monkeypatch.delattr(sources, "read_delimited")
    with pytest.raises(InputError, match="more than 8 rows, the limit max_items"):
        read_table(tmp_path, ITEMS, Limits(max_items=8))
