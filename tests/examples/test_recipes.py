"""The recipes, on logs and lists written as their sources write them."""

import gzip
import json
import runpy
import sys
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path
from urllib.parse import quote

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from qpq_protocol import Cdn, ContentProvider, Limits, Policy, Terms, solve
from qpq_protocol.market.deliveries import Deliveries
from qpq_protocol.settlement.traffic import read_traffic
from tests.deals import csv_rows

RECIPES = Path(__file__).parents[2] / "examples/recipes"
START, WEST = datetime(2031, 5, 1, tzinfo=UTC), timezone(timedelta(hours=-7))
FILM = quote('Amélie, "2"')
# Seconds from the start, zone, URL, status and bytes.
LINES = [
    (-5, "FRA", "/titles/007/0.ts?play=a&rec=new", 200, 1_000),
    (5, "FRA", "/titles/007/1.ts?play=a&rec=new", 200, 2_000),
    (10, "FRA", "/titles/007/0.ts?play=b&rec=new", 200, 10_000),
    (10, "FRA", "/titles/007/0.ts?rec=old&play=c", 200, 20_000),
    (15, "FRA", "/titles/007/0.ts?play=b&rec=new", 206, 40_000),
    (16, "FRA", "/titles/007/1.ts?play=b&rec=new", 503, 150),
    (20, "AMS", f"/titles/{FILM}/0.ts?play=d&rec=new", 200, 3_000_000_000),
    (25, "AMS", f"/titles/{FILM}/0.ts?play=e", 200, 500_000),
    (30, "AMS", "/favicon.ico", 200, 99),
    (60, "AMS", "/titles/007/0.ts", 200, 7),
]


def cloudfront(time, zone, url, status, size):
    path, _, marks = url.partition("?")
    fields = f"{time:%F}", f"{time:%T}", f"{zone}56-P1", size, "192.0.2.1", "GET", "cdn.example", path, status
    return "\t".join(map(str, [*fields, "-", '"Player', marks or "-", "-", "Hit", *"-" * 19]))


def jsonl(time, zone, url, status, size):
    fields = {"EdgeStartTimestamp": f"{time:%FT%TZ}", "EdgeColoCode": zone, "ClientRequestURI": url}
    return json.dumps(fields | {"EdgeResponseStatus": status, "EdgeResponseBytes": size, "RayID": "1"})


def nginx(time, zone, url, status, size):
    stamp = f"{time.astimezone(WEST):%d/%b/%Y:%T %z}"
    return f'192.0.2.1 - - [{stamp}] "GET {url} HTTP/1.1" {status} {size} "-" "Player \\x22a, b\\x22 [1]" {zone} HIT'


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a recipe's script in this process, and in a folder of its own."""
    pytest.importorskip("duckdb", reason="needs duckdb")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(RECIPES)

    def run(script, *words):
        monkeypatch.setattr(sys, "argv", [script, *words])
        runpy.run_path(str(RECIPES / script), run_name="__main__")

    return run


def write_logs(form, lines=LINES):
    text = [form(START + timedelta(seconds=line[0]), *line[1:]) + "\n" for line in lines]
    head = "#Version: 1.0\n#Fields: date time x-edge-location sc-bytes ...\n" * (form is cloudfront)
    for part in range(2):
        Path(f"log-{part}.gz").write_bytes(gzip.compress((head + "".join(text[part::2])).encode()))


@pytest.mark.parametrize("form", [cloudfront, jsonl, nginx])
def test_logs_of_segments_become_plays_and_meters(run, form):
    write_logs(form)
    run("query.py", form.__name__, "traffic", "--set", "logs=log-*.gz", "--out", "traffic.csv")
    traffic = read_traffic("traffic.csv", (START, end := START + timedelta(minutes=1)), Limits())
    ids = (traffic.zones[at] for at in traffic.zone_index), (traffic.items[at] for at in traffic.item_index)
    assert sorted(zip(*ids, traffic.requests, traffic.discounted, traffic.gigabytes, strict=True)) == [
        ("AMS", 'Amélie, "2"', 1, 1, 3),
        ("FRA", "007", 1, 0, 2e-5),
        ("FRA", "007", 1, 1, 5e-5),
    ]
    assert (traffic.rows_outside, traffic.reading.notes) == (1, ())
    window = f"start={START:%F}", f"end={end.isoformat()}"
    run("query.py", form.__name__, "observed", "--set", "logs=log-*.gz", *window, "--out", "observed.csv")
    observed = Deliveries.load("observed.csv")
    assert (observed.zones, observed.gigabytes.tolist()) == (["AMS", "FRA"], [3.0005, 7.2e-5])


@pytest.mark.parametrize(
    ("form", "lines", "words"),
    [
        (jsonl, LINES, "in another format|Could not"),
        (nginx, [(0, "FRA", "/titles/1/0.ts?rec=new", 200, 1)] * 2, "no play="),
    ],
)
def test_a_log_in_another_format_or_without_plays_is_refused(run, form, lines, words):
    write_logs(form, lines)
    with pytest.raises(SystemExit, match=words):
        run("query.py", "nginx", "traffic", "--set", "logs=log-*.gz", "--out", "traffic.csv")


@pytest.mark.parametrize("source", ["spark", "batch"])
@pytest.mark.parametrize(("revenue", "of_the_half"), [("subscription", 0.02), ("advertising", 0.0656)])
def test_nested_lists_become_candidates_with_todays_list_as_the_baseline(run, source, revenue, of_the_half):
    lists = {1: {item: 10.0 - item for item in range(7)}, 2: {item: item + 1.0 for item in range(6)}}
    if source == "spark":
        nested = [
            [{"movieId": item, "rating": score} for item, score in own.items()] for own in lists.values()
        ]
        pq.write_table(pa.table({"userId": list(lists), "recommendations": nested}), "lists")
    else:
        outputs = {
            u: {"recommendedItems": list(map(str, own)), "scores": [*own.values()]}
            for u, own in lists.items()
        }
        jobs = ({"input": {"userId": str(u)}, "output": outputs.get(u), "error": None} for u in (1, 2, 3))
        Path("lists").write_text("\n".join(map(json.dumps, jobs)))
    Path("titles.csv").write_text("item,hours,royalty\n" + "".join(f"{item},2,0.01\n" for item in range(7)))
    run("query.py", source, revenue, "--set", "lists=lists", "titles=titles.csv", "--out", "candidates.csv")
    users = {"user": [1, 2], "follow_rate": [1, 1], "slots": [5, 5]}
    baseline = Policy.baseline(ContentProvider.from_tables("candidates.csv", users))
    assert [sorted(baseline[user]) for user in "12"] == [list("01234"), list("12345")]
    rows = {(row["user"], row["item"]): row for row in csv_rows(Path("candidates.csv"))}
    assert (len(rows), float(rows["1", "5"]["relevance"])) == (13, 0.5)
    assert float(rows["1", "5"]["revenue"]) == pytest.approx(of_the_half)


@pytest.mark.parametrize("revenue", ["subscription", "advertising"])
def test_a_real_recommenders_lists_lead_to_a_deal(run, revenue):
    pytest.importorskip("implicit", reason="needs implicit")
    run("als.py", revenue, "--out", "als")
    provider = ContentProvider.load("als/cp")
    assert provider.reading.notes == ()
    baseline = Policy.baseline(provider)
    same_genre = [int(item[5:]) % 5 == int(user[5:]) % 5 for user in baseline for item in baseline[user]]
    assert sum(same_genre) > 0.9 * len(same_genre)
    links = {"zone": ["*", "*"], "cache": ["edge", "origin"], "cost": [0.001, 0.006]}
    cdn = Cdn.from_tables(links, {"cache": ["edge"] * 50, "item": [f"item-{item}" for item in range(50)]})
    assert solve(provider, cdn, Terms(0.01, 0.2)).agreed
