"""The recipes for access logs, on logs written as their vendors write them."""

import gzip
import json
from datetime import datetime, timedelta
from pathlib import Path
from urllib.parse import quote

import pyarrow as pa
import pytest

from qpq_protocol import Limits
from qpq_protocol.market.deliveries import Deliveries
from qpq_protocol.settlement.traffic import read_traffic
from tests.deals import csv_rows
from tests.examples import logs
from tests.examples.logs import START, STATES, Request

FILM = 'Amélie, "2" 100%'
# Whether it is a hit, seconds from the start, zone, URL, status and bytes.
LINES = [
    (False, -5, "FRA", "/titles/007/0.ts?play=a&rec=new", 200, 1_000),
    (False, 5, "FRA", "/titles/007/1.ts?play=a&rec=new", 200, 2_000),
    (True, 10, "FRA", "/titles/007/0.ts?play=b&rec=new", 200, 10_000),
    (True, 10, "FRA", "/titles/007/0.ts?rec=old&play=c", 200, 20_000),
    (True, 15, "FRA", "/titles/007/0.ts?play=b&rec=new", 206, 40_000),
    (False, 16, "FRA", "/titles/007/1.ts?play=b&rec=new", 503, 150),
    (False, 20, "AMS", f"/titles/{quote(FILM)}/0.ts?play=d&rec=new", 200, 3_000_000_000),
    (True, 25, "AMS", f"/titles/{quote(FILM)}/0.ts?play=e", 200, 500_000),
    (True, 30, "AMS", "/favicon.ico", 200, 99),
    (True, 31, "AMS", "/titles/007/0.ts?play=f&rec=new", 200, 0),
    (False, 60, "AMS", "/titles/007/0.ts", 200, 7),
]
HIT, MISS = Request("HIT"), Request("MISS")
vendors = pytest.mark.parametrize("vendor", STATES)


def sample(vendor):
    hit, miss = (states.split()[0] for states in STATES[vendor])
    return [vendor(Request(hit if is_hit else miss, *rest)) for is_hit, *rest in LINES]


def packed(*lines):
    return gzip.compress("".join(f"{line}\n" for line in lines).encode())


@pytest.fixture
def make(run):
    """Makes `out.csv` from some lines, or from the files that `logs` names. Returns the report."""

    def make(vendor, lines, table="deliveries", **settings):
        Path("log").write_text("".join(f"{line}\n" for line in lines), "utf-8")
        Path("out.csv").unlink(missing_ok=True)
        words = [f"{name}={value}" for name, value in ({"logs": "log"} | settings).items()]
        return run(
            "query.py", getattr(vendor, "__name__", vendor), table, "--set", *words, "--out", "out.csv"
        )

    return make


def column(name):
    return [row[name] for row in csv_rows(Path("out.csv"))]


def seconds():
    return [(datetime.fromisoformat(time) - START).total_seconds() for time in column("time")]


def sizes():
    return [round(float(gigabytes) * 1e9) for gigabytes in column("gigabytes")]


@vendors
def test_a_log_becomes_deliveries_and_every_line_is_accounted_for(make, vendor):
    report = make(vendor, sample(vendor), start=f"{START:%F}", end=f"{START + timedelta(minutes=1):%FT%TZ}")
    assert list(csv_rows(Path("out.csv"))[0]) == ["zone", "item", "cache", "gigabytes", "time"]
    assert list(zip(*map(column, ["zone", "item", "cache"]), sizes(), seconds(), strict=True)) == [
        ("FRA", "007", "miss", 2_000, 5),
        ("FRA", "007", "hit", 30_000, 10),
        ("FRA", "007", "hit", 40_000, 15),
        ("AMS", FILM, "miss", 3_000_000_000, 20),
        ("AMS", FILM, "hit", 500_000, 25),
    ]
    assert report.splitlines() == [
        "Read 11 lines and 3,000,573,256 bytes.",
        "Used 6 lines and 3,000,572,000 bytes.",
        "Dropped 1 line and 1,000 bytes: before start. The first is at log, line 1.",
        "Dropped 1 line and 150 bytes: HTTP status not 200 or 206. The first is at log, line 6.",
        "Dropped 1 line and 99 bytes: URL does not match title=^/titles/([^/?]+)/. The first is at log, line 9.",
        "Dropped 1 line and 0 bytes: no bytes. The first is at log, line 10.",
        "Dropped 1 line and 7 bytes: from end on. The first is at log, line 11.",
    ]


@vendors
def test_logs_of_segments_become_plays_and_meters(make, vendor):
    lines, head = sample(vendor), [logs.cloudfront_header()] * (vendor is logs.cloudfront)
    (folder := Path("date=1999-01-01/time=03")).mkdir(parents=True)  # A folder's name is no field.
    (folder / "0.gz").write_bytes(packed(*head, *lines[::3]) + packed(*head, *lines[1::3]))
    (folder / "1.gz").write_bytes(packed(*head, *lines[2::3]))
    assert "Warning" not in make(vendor, [], "traffic", logs="*/*/*.gz")
    traffic = read_traffic("out.csv", (START, end := START + timedelta(minutes=1)), Limits())
    ids = (traffic.zones[at] for at in traffic.zone_index), (traffic.items[at] for at in traffic.item_index)
    assert sorted(zip(*ids, traffic.requests, traffic.discounted, traffic.gigabytes, strict=True)) == [
        ("AMS", FILM, 1, 1, 3),
        ("FRA", "007", 1, 0, 2e-5),
        ("FRA", "007", 1, 1, 5e-5),
    ]
    assert (traffic.rows_outside, traffic.reading.notes) == (1, ())
    make(vendor, [], "observed", logs="*/*/*.gz", start=f"{START:%F}", end=end.isoformat())
    observed = Deliveries.load("out.csv")
    assert (observed.zones, observed.gigabytes.tolist()) == (["AMS", "FRA"], [3.0005, 7.2e-5])


@vendors
def test_each_cache_status_is_a_hit_or_a_miss_and_an_unknown_one_is_refused(make, vendor):
    hits, misses = (states.split() for states in STATES[vendor])
    lines = [vendor(Request(state, second)) for second, state in enumerate([*hits, *misses, "HITCH"])]
    with pytest.raises(SystemExit, match=f"unknown cache status HITCH in 1 line .* log, line {len(lines)}"):
        make(vendor, lines)
    assert [path.name for path in Path().iterdir()] == ["log"]
    make(vendor, lines, statuses="HITCH:miss")
    assert column("cache") == ["hit"] * len(hits) + ["miss"] * (len(misses) + 1)


@vendors
def test_the_logs_of_other_vendors_are_refused(make, vendor):
    alike = {logs.nginx, logs.varnish} if vendor in (logs.nginx, logs.varnish) else {vendor}
    with pytest.raises(
        SystemExit, match=r"(?s)Used 0 .*log, line 1 is in another format: .* no .*no line was used"
    ):
        make(vendor, [line for other in STATES if other not in alike for line in sample(other)], "traffic")


@pytest.mark.parametrize(
    ("vendor", "line"),
    [
        (
            "cloudfront",
            logs.cloudfront(Request("Miss"), **{"x-edge-detailed-result-type": "OriginShieldHit"}),
        ),
        ("akamai", logs.akamai(Request("0"), breadcrumbs="//BC/%5Ba=192.0.2.7,c=g%5D,%5Ba=192.0.2.8,c=c%5D")),
        ("media_cdn", logs.media_cdn(Request("hit, miss"))),
        ("nginx", logs.nginx(Request("MISS HIT"))),
    ],
    ids=lambda value: value[:10],
)
def test_a_parents_hit_is_a_miss_until_the_parent_has_a_name(make, vendor, line):
    assert "1,000 bytes from a parent cache count as misses" in make(vendor, [line])
    assert column("cache") == ["miss"]
    assert "Warning" not in make(vendor, [line], parent="regional")
    assert column("cache") == ["regional"]


def test_a_request_that_passed_akamais_parent_came_from_the_origin(make):
    make("akamai", [logs.akamai(Request("0"), breadcrumbs="//BC/%5Bc=g%5D,%5Bc=c%5D,%5Bc=o%5D")], parent="p")
    assert column("cache") == ["miss"]


@pytest.mark.parametrize(
    ("vendor", "line", "settings"),
    [
        (logs.cloudflare, logs.cloudflare(MISS, ClientRequestSource="edgeWorkerFetch"), {}),
        (logs.akamai, logs.akamai(Request("0"), isMidgress="1"), {}),
        (logs.fastly, logs.fastly(MISS, fastly_is_edge=False), {}),
        (logs.media_cdn, logs.media_cdn(MISS, backendLatency="0.1s"), {}),
        (logs.nginx, logs.nginx(MISS) + " shield", {}),
        (logs.nginx, logs.nginx(MISS) + " tier=mid", {"shield": "top, mid"}),
        (logs.varnish, logs.varnish(MISS._replace(zone="IAD")), {"shield": "IAD"}),
        (logs.trafficserver, logs.trafficserver(MISS).replace("2.1 ", "2.9 "), {"shield": "192.0.2.9"}),
    ],
    ids=range(8),
)
def test_the_cdns_own_requests_are_not_counted_again(make, vendor, line, settings):
    viewer = vendor(Request(STATES[vendor][1].split()[0], url="/titles/shield/0.ts"))
    assert "Dropped 1 line and 1,000 bytes: from a shield" in make(vendor, [viewer, line], **settings)
    assert (column("item"), sizes()) == (["shield"], [1_000])


def test_a_response_that_the_viewer_broke_off_keeps_its_cache(make):
    make("cloudfront", [logs.cloudfront(Request("Error"), **{"x-edge-response-result-type": "Hit"})])
    assert column("cache") == ["hit"]
    routes = enumerate(["NONE/-", "DIRECT/origin.example"])
    make(
        "trafficserver", [logs.trafficserver(Request("ERR_CLIENT_ABORT", at), route) for at, route in routes]
    )
    assert column("cache") == ["hit", "miss"]


def test_a_status_that_does_not_say_who_served_is_a_miss_with_a_warning(make):
    lines = [logs.cloudflare(Request("unknown")), logs.cloudflare(Request("hit", 1))]
    assert "count as misses, since the cache status unknown" in make("cloudflare", lines)
    assert column("cache") == ["miss", "hit"]


def test_cloudfronts_fields_are_those_of_the_last_header_or_of_the_json(make):
    chosen, hit = (
        "sc-bytes cs-uri-stem timestamp(ms) sc-status x-edge-result-type x-edge-location",
        Request("Hit"),
    )
    lines = [
        logs.cloudfront_header(),
        logs.cloudfront(hit),
        logs.cloudfront_header(chosen),
        logs.cloudfront(hit, chosen, **{"timestamp(ms)": f"{START.timestamp() * 1000 + 1500:.0f}"}),
        json.dumps(logs.cloudfront_fields(hit._replace(second=2))),
    ]
    Path("log-without-header").write_text(logs.cloudfront(hit._replace(second=3)))
    make("cloudfront", lines, logs="log*")
    assert (seconds(), sizes(), column("zone")) == ([0, 1, 2, 3], [1_000] * 4, ["FRA"] * 4)


@pytest.mark.parametrize("name", ["cloudflare", "jsonl"])
def test_unix_times_are_read_in_any_unit(make, name):
    stamps = [
        (int(START.timestamp()) + at + 1) * 1000**at - 1 for at in range(4)
    ]  # Just before a second ends.
    make(name, [logs.cloudflare(Request("hit"), EdgeStartTimestamp=stamp) for stamp in stamps])
    assert seconds() == [0, 1, 2, 3]


def test_the_words_after_the_combined_format(make):
    endings = {
        '"198.51.100.1, 198.51.100.2" east HIT': ("east", "hit"),
        '"198.51.100.1" HIT': ("*", "hit"),
        '"HIT" east MISS': ("east", "miss"),
        '"shield" east HIT': ("east", "hit"),
        '2001:db8::1 0.003 rt=0.1 cache="HIT"': ("*", "hit"),
        '"-" "STALE"': ("*", "hit"),
        "east 0.003 -": ("east", "miss"),
        "7 HIT MISS": ("7", "hit"),
    }
    make("nginx", [f"{logs.combined(Request('', at))} {ending}" for at, ending in enumerate(endings)])
    assert list(zip(column("zone"), column("cache"), strict=True)) == list(endings.values())


def test_nginxs_main_format_has_no_zone(make):
    line = logs.combined(Request("", url=r"/titles/Am\xC3\xA9lie/0.ts")) + ' "198.51.100.1"'
    assert "No zone in 1 line" in make("nginx", [line], "observed")
    assert (column("zone"), column("item")) == (["*"], ["Amélie"])
    assert "No zone" not in make("nginx", [line], "observed", zone="east")
    assert column("zone") == ["east"]


def test_titles_zones_caches_and_times_follow_the_settings(make):
    places = [("HIT", 1, "FRA"), ("HIT", 59, "AMS"), ("MISS", 60, "FRA"), ("HIT", 61, "IAD")]
    lines = [logs.nginx(Request(*place, url="/vod/it's/1.ts")) for place in places]
    names = {"title": "^/vod/([^/]+)", "hit": "{zone}'s edge", "miss": "origin", "per": "minute"}
    make("nginx", lines, zones="fra:eu,AMS:eu,*:us", **names)
    assert column("cache") == ["eu's edge", "origin", "us's edge"]
    assert (column("item"), sizes(), seconds()) == (["it's"] * 3, [2_000, 1_000, 1_000], [0, 60, 60])
    assert "no setting zonez" in make("nginx", lines, zones="FRA:eu", zonez="x", **names)
    assert column("zone") == ["AMS", "eu", "IAD", "eu"]


def test_a_few_unreadable_lines_can_be_allowed(make):
    lines = [logs.nginx(HIT), "", logs.nginx(HIT)[:40], "\0\0" + logs.nginx(HIT)]
    with pytest.raises(SystemExit, match=r"log, line 3 is in another format.*unreadable=1"):
        make("nginx", lines)
    assert "Dropped 1 line and 0 bytes: in another format" in make("nginx", lines, unreadable=1)
    assert sizes() == [2_000]


@pytest.mark.parametrize("manifest", ["master.m3u8", "index"])
def test_marks_on_the_manifest_alone_get_a_warning(make, manifest):
    played = [(f"{manifest}?play=a&rec=new", 900), ("0.ts", 10**6), ("0.ts?play=b&rec=old", 10**6)]
    lines = [logs.nginx(Request("HIT", url=f"/titles/1/{name}", size=size)) for name, size in played]
    assert "segments lack their marks, so the GB are too low: 1 of 2 plays" in make("nginx", lines, "traffic")
    assert "Warning" not in make("nginx", lines[::2], "traffic")  # A viewer who left after the manifest.


@pytest.mark.parametrize(
    ("lines", "table", "settings", "words"),
    [
        ([], "observed", {}, "(?s)Read 0 lines.*no line was used"),
        (
            [logs.nginx(HIT)],
            "observed",
            {"title": "^/vod/(.*)"},
            "(?s)does not match title=./vod.*no line was",
        ),
        ([logs.nginx(HIT)], "observed", {"title": "^/titles/"}, "title needs a group in brackets"),
        ([logs.nginx(HIT)], "traffic", {}, "(?s)URL has no rec=.*no line was used"),
        (
            [logs.nginx(Request("HIT", url="/titles/1/0.ts?rec=new"))],
            "traffic",
            {},
            "no play=, at log, line 1",
        ),
        ([logs.nginx(Request(""))], "deliveries", {}, "no cache status in 1 line"),
        ([logs.nginx(Request("-"))], "deliveries", {}, "the log has only -"),
        ([logs.nginx(Request("\x1b[2J"))], "deliveries", {}, r"unknown cache status \\x1b\[2J"),
        ([logs.nginx(Request("HIT", size=1.5))], "deliveries", {}, "in another format"),
        ([logs.nginx(HIT)], "observed", {"title": "^/titles/([^/]+"}, r"missing \)"),
        ([logs.nginx(Request("HIT", url="/titles/%E9/0.ts"))], "observed", {}, "title is not UTF-8"),
        ([logs.nginx(HIT)], "deliveries", {"start": "May"}, "start must be a time"),
        ([logs.nginx(HIT)], "deliveries", {"zones": "FRA:a,fra:b"}, "each key once"),
        ([logs.nginx(HIT)], "deliveries", {"zones": "FRA"}, "zones must have the form"),
        ([logs.nginx(HIT)], "deliveries", {"statuses": "HIT:edge"}, "hit, parent or miss, and not edge"),
    ],
)
def test_a_refusal_names_its_cause_and_writes_nothing(make, lines, table, settings, words):
    with pytest.raises(SystemExit, match=words):
        make("nginx", lines, table, **settings)
    assert [path.name for path in Path().iterdir()] == ["log"]


def test_a_log_of_ones_own_needs_only_five_columns(run):
    from query import query

    log = {"time": [START], "zone": ["east"], "url": ["/titles/1/0.ts"], "status": [200], "bytes": [5]}
    report = query("observed", out=Path("out.csv"), tables={"log": pa.table(log)})
    assert (report[1], column("zone"), sizes()) == ("Used 1 line and 5 bytes.", ["east"], [5])
