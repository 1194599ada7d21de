"""Nothing is ignored in silence, and clean tables draw no remark."""

import pickle
from dataclasses import replace

import pytest

from qpq_protocol.limits import Limits
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.schema import ITEMS
from qpq_protocol.settlement.traffic import read_traffic
from qpq_protocol.tables.reader import read_table
from tests.market.sample import CDN, CP, write


def notes(folder, party=ContentProvider):
    return [note.replace(f"{folder}/", "") for note in party.load(folder).reading.notes]


def test_clean_tables_are_recorded_without_a_note(tmp_path):
    for name in ("cp.toml", "README.md", ".DS_Store"):
        (tmp_path / name).touch()
    provider = ContentProvider.load(write(tmp_path, CP, items=CP["items"].replace("size", "Size GB")))
    assert provider.reading.notes == ()
    assert [str(table).replace(f"{tmp_path}/", "") for table in provider.reading.tables] == [
        "5 rows from candidates.csv",
        "2 rows from users.csv",
        "4 rows from items.csv; 'Size GB' as size",
    ]
    assert pickle.loads(pickle.dumps(replace(provider, blocks=[]))).reading == provider.reading
    cdn = Cdn.load(write(tmp_path / "cdn", CDN, caches=None))
    assert ([table.rows for table in cdn.reading.tables], cdn.reading.notes) == ([4, 4], ())


def test_the_defaults_of_a_minimal_market_make_one_note():
    provider = ContentProvider.from_tables(
        {"user": ["u"], "item": ["a"], "revenue": [1]}, {"user": ["u"], "follow_rate": [1], "slots": [1]}
    )
    assert provider.reading.notes == (
        "By default, every user is in the zone * (no zone in the users table); every user makes 1 request "
        "(no weight in the users table); every item is 1 GB (no items table).",
    )


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        (
            {"items": None, "items_20270131": CP["items"]},
            ["should it be called items?", "every item is 1 GB"],
        ),
        (
            {"items": None, "items-01-31-2027": CP["items"]},
            ["should it be called items?", "every item is 1 GB"],
        ),
        ({"items-0": "item\nx\n", "prices": ""}, ["'items-0.csv', 'prices.csv'"]),
        (
            {"items": CP["items"].replace("size", "length")},
            [
                "'length' is not used, and there is no column size",
                "every item is 1 GB (no size in items.csv)",
            ],
        ),
        (
            {"items": "item,gb,bytes\nAmélie,1,2\n007,1,2\n1e5,1,2\n"},
            ["'gb' is taken for size, and not 'bytes'"],
        ),
        ({"items": CP["items"].replace("1.25", "")}, ["size is empty in 1 of 4 rows, and is 1 there"]),
        (
            {"items": CP["items"] + "007.0,1,1\n1E5,1,1\n"},
            ["'007' and '007.0' count as two items, and 1 more pair"],
        ),
        (
            {"users": CP["users"].replace("Zürich", "Metro")},
            ["'Metro' and 'metro' count as two zones (100% of the requests)"],
        ),
        (
            {"users": CP["users"].replace(",0.4", ",")},
            ["the column min_relevance is empty, so there is no floor"],
        ),
        ({"users": CP["users"].encode("cp1252")}, ["read as Windows-1252"]),
        ({"users": CP["users"].replace("\n", ",spare\n")}, []),
    ],
)
def test_what_could_change_the_result_is_noted(changed, expected, tmp_path):
    found = notes(write(tmp_path, CP, **changed))
    assert len(found) == len(expected), found
    assert all(part in note for part, note in zip(expected, found, strict=True)), found


def test_a_cdn_has_notes_too_and_no_id_reaches_the_log(tmp_path, caplog):
    caplog.set_level("DEBUG")
    write(tmp_path, CDN, placement="cache,item,fraction\nnear,secret,0.5\nfar,SECRET,1\n")
    (tmp_path / "old").mkdir()
    assert notes(tmp_path, Cdn) == [
        f"Not read in {tmp_path}: 'old/'.",
        "placement.csv: 'secret' and 'SECRET' count as two items.",
        "placement.csv: the column 'fraction' is not used, and there is no column share.",
    ]
    assert "secret" not in caplog.text.lower()


def test_two_spellings_in_the_traffic_come_with_their_share():
    table = {"zone": ["eu", "EU", "us"], "item": ["a"] * 3, "requests": [1, 2, 9], "GB": [1] * 3}
    assert read_traffic(table, None, Limits()).reading.notes == (
        "the traffic table: 'eu' and 'EU' count as two zones (25% of the requests).",
    )


def test_one_shard_of_several_is_noted(tmp_path):
    write(tmp_path, {"ids-000": "item,size\na,1\n", "ids-001": "item,size\nb,1\n"})
    (note,) = read_table(tmp_path / "ids-000.csv", ITEMS).reading().notes
    assert "is one of 2 shards" in note
