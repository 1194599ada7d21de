import json
import shutil
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from qpq_protocol import Identity, InputError, Terms, VerificationError, settle
from qpq_protocol.limits import Limits
from qpq_protocol.settlement.traffic import read_traffic
from qpq_protocol.tables.ids import unescape
from qpq_protocol.tables.writer import write_table
from tests.deals import HOSTILE, TERMS, both, command, csv_rows, negotiated, small_market, trusting
from tests.markets import random_market
from tests.peers import Stage


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return negotiated(tmp_path_factory.mktemp("small"))


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    market = random_market(3, users=60, weights=True, sizes=True)
    stage = negotiated(tmp_path_factory.mktemp("large"), market, Terms(0.11, (0.1, 0.4)))
    stage.provider = market[0]
    return stage


def settled(stage, role="cp", **columns):
    return settle(stage.out(role), columns, trust=both(stage))


def simulated(stage, seed, volume, adopting=1.0):
    """Draw each user's requests, as a service would that serves the policy for a share of the time."""
    rng, policy, catalogue = np.random.default_rng(seed), stage.outcomes[0].policy, stage.provider.catalogue
    (block,) = stage.provider.blocks
    public, rows, owed = block.public, [], 0.0
    for user, name in enumerate(block.user_ids):
        shares = policy[name]
        for at in range(public.offsets[user], public.offsets[user + 1]):
            item, old = catalogue.items[public.items[at]], public.baseline[at]
            share = adopting * shares.get(item, 0) + (1 - adopting) * old
            if count := int(rng.poisson(volume * public.rates[user] * share)):
                rows.append((catalogue.zones[public.zones[user]], item, count, 0 if old else count))
                owed += 0 if old else count * catalogue.sizes[public.items[at]]
    columns = dict(zip(("zone", "item", "requests", "discounted"), zip(*rows, strict=True), strict=True))
    return columns, owed * 0.11 * stage.outcomes[0].discount


def uncounted(columns):
    return {name: values for name, values in columns.items() if name != "discounted"}


def test_pro_rata_pays_for_the_share_of_requests_from_users_whose_baseline_lacks_the_item(small):
    found = settled(small, zone=["north"] * 3, item=["c", "a", "unknown"], requests=[800, 150, 50])
    assert found.method == "pro_rata"
    assert found.discounted_gigabytes == pytest.approx(800 * 100 / 400 * 2)
    assert found.rebate == pytest.approx(400 * 0.15)
    assert found.expected_rebate == pytest.approx(140 * 2 * 0.15)
    assert (found.requests, found.unagreed_requests) == (1000, 200)
    assert found.strayed == pytest.approx(0.2)


def test_counted_requests_earn_only_where_the_policy_has_discounted_ones(small):
    found = settled(small, zone=["north"] * 2, item=["c", "a"], requests=[800, 150], discounted=[10, 150])
    assert (found.method, found.rebate) == ("counted", pytest.approx(10 * 2 * 0.15))
    assert any("150 requests are marked as discounted" in note for note in found.notes)


def test_delivered_gigabytes_replace_the_agreed_sizes(small):
    row = {"zone": ["north"], "item": ["c"], "requests": [800]}
    assert settled(small, **row, gigabytes=[1000]).discounted_gigabytes == pytest.approx(250)
    assert settled(small, **row, gigabytes=[1000], discounted=[80]).discounted_gigabytes == pytest.approx(100)
    assert any("is it in GB" in note for note in settled(small, **row, gigabytes=[1e12]).notes)


def test_unlisted_zones_fall_under_the_wildcard_and_a_table_without_zones_is_settled_by_item(small):
    assert settled(small, zone=["south"], item=["c"], requests=[7]).discounted_gigabytes == pytest.approx(14)
    assert settled(small, item=["c"], requests=[44]).discounted_gigabytes == pytest.approx(28)


def test_a_table_of_the_wildcard_zone_alone_earns_what_those_rows_do_beside_others(small):
    north, rest, together = (
        settled(small, zone=zones, item=["c"] * len(zones), requests=[44] * len(zones)).discounted_gigabytes
        for zones in (["north"], ["*"], ["north", "*"])
    )
    assert (north, rest, together) == pytest.approx((22, 88, 110))


def test_hourly_totals_that_the_window_cuts_through_are_remarked_on():
    table = {"item": ["c", "c"], "requests": [1, 2], "time": ["2030-01-31 18:00", "2030-01-31 19:00"]}
    for minute, requests, remarked in ((0, [1, 2], False), (20, [2], True)):
        start = datetime(2030, 1, 31, 18, minute, tzinfo=UTC)
        found = read_traffic(table, (start, start + timedelta(days=1)), Limits())
        assert found.requests.tolist() == requests
        assert any("cuts through one of those hours" in note for note in found.reading.notes) == remarked


@pytest.mark.parametrize("gigabytes", ["1 234,125", "1\xa0234,125", "1'234,125", "1 234.125", "1.234,125"])
def test_grouped_digits_before_three_decimals_are_not_read_as_more_thousands(small, tmp_path, gigabytes):
    (path := tmp_path / "traffic.csv").write_text(f"item;requests;gigabytes\nc;700;{gigabytes}\n", "utf-8")
    assert settle(small.out("cp"), path, trust=both(small)).gigabytes == 1234.125


def test_an_unlisted_zone_earns_nothing_without_a_wildcard_and_a_misspelt_one_is_named(large):
    columns, _ = simulated(large, 0, 1)
    found = settled(large, **columns | {"zone": [zone.upper() for zone in columns["zone"]]})
    assert (found.rebate, found.strayed) == (0, pytest.approx(1))
    assert any("'ZONE000'" in note and "'zone000'" in note for note in found.notes)


def test_both_sides_get_the_same_digits_in_any_order_of_rows_and_any_format(large, tmp_path):
    columns = uncounted(simulated(large, 1, 10)[0])
    order = np.random.default_rng(0).permutation(len(columns["item"]))
    pq.write_table(pa.table(columns).take(order), tmp_path / "traffic.parquet")
    assert settle(large.out("cdn"), tmp_path / "traffic.parquet", trust=both(large)) == settled(
        large, **columns
    )


def test_the_rebate_and_the_drift_match_requests_drawn_user_by_user(large):
    columns, owed = simulated(large, 2, 100)
    assert settled(large, **columns).rebate == pytest.approx(owed, rel=1e-12)
    found = settled(large, **uncounted(columns))
    assert found.rebate == pytest.approx(owed, rel=2e-3)
    assert found.adoption == pytest.approx(1, abs=0.01)
    assert not any("does not look like" in note for note in found.notes)


def test_sparse_traffic_strays_as_far_as_chance_predicts(large):
    runs = [settled(large, **simulated(large, seed, 0.05)[0]) for seed in range(20)]
    strayed, by_chance, adoption = np.mean(
        [(r.strayed, r.strayed_by_chance, r.adoption) for r in runs], axis=0
    )
    assert by_chance > 0.05
    assert strayed == pytest.approx(by_chance, rel=0.1)
    assert adoption == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("adopting", [0, 0.5])
def test_a_provider_that_keeps_serving_its_baseline_is_found_out(large, adopting):
    found = settled(large, **uncounted(simulated(large, 4, 100, adopting)[0]))
    assert found.adoption == pytest.approx(adopting, abs=0.01)
    assert found.strayed > 10 * found.strayed_by_chance
    assert any("does not look like the agreed policy" in note for note in found.notes)


@pytest.mark.parametrize(
    "spell",
    [
        lambda times: [time.astimezone(timezone(timedelta(hours=-7))).isoformat() for time in times],
        lambda times: [f"{time:%F %T}" for time in times],
        lambda times: [int(time.timestamp()) for time in times],
        lambda times: pa.array(times, pa.timestamp("ns", "Asia/Tokyo")),
        lambda times: pa.array([time.replace(tzinfo=None) for time in times], pa.timestamp("ms")),
    ],
)
def test_the_window_includes_its_start_and_excludes_its_end(small, spell):
    start, end = (
        time.astimezone(UTC) for time in (small.outcomes[0].valid_from, small.outcomes[0].valid_until)
    )
    tick = timedelta(milliseconds=1)
    times = spell([start - tick, start, end - tick, end])
    found = settled(small, item=["c"] * 4, requests=[1, 10, 100, 1000], time=times)
    assert (found.requests, found.rows_outside_window) == (110, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("item,hits\nc,1\n", "column requests is missing"),
        ("item,requests\nc,-1\n", "row 2, column requests"),
        ("item,requests,discounted\nc,1,1\nc,1,2\n", "row 3, column discounted"),
        ("item,requests,gigabytes\nc,1,1\nc,1,\n", "row 3, column gigabytes"),
        ("item,requests,time\nc,1,03/04/2030\n", "row 2, column time"),
        ("item,requests,time\nc,1,2001-01-01\n", "no row .* within the agreement's window"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(small, tmp_path, text, message):
    (tmp_path / "traffic.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        settle(small.out("cp"), tmp_path / "traffic.csv", trust=both(small))


def test_no_traffic_earns_nothing(small, tmp_path):
    (tmp_path / "traffic.csv").write_text("zone,item,requests\n")
    found = settle(small.out("cp"), tmp_path / "traffic.csv", trust=both(small), out=tmp_path / "lines.csv")
    assert (found.rebate, found.strayed, csv_rows(tmp_path / "lines.csv")) == (0, None, [])
    assert "The table has no rows: is the export complete?" in found.notes


def test_a_changed_or_unsealed_forecast_and_a_stranger_are_refused(small, tmp_path):
    folder, traffic = shutil.copytree(small.out("cp"), tmp_path / "cp"), {"item": ["c"], "requests": [1]}
    with pytest.raises(VerificationError, match="not trusted"):
        settle(folder, traffic, trust=[small.cert("cp"), Identity.generate("cdn").certificate])
    forecast = folder / "forecast.csv"
    forecast.write_text(forecast.read_text().replace(",400,100", ",400,400"))
    with pytest.raises(VerificationError, match=r"forecast\.csv has changed"):
        settle(folder, traffic, trust=both(small))
    (folder / "audit.jsonl").unlink()
    with pytest.raises(InputError, match="seals it"):
        settle(folder, traffic, trust=both(small))


def test_a_third_party_reaches_the_same_figure(tmp_path):
    stage = Stage(tmp_path)
    stage.mediate(small_market(), TERMS, method="ccr")
    cp, mediator = (settled(stage, role, item=["c"], requests=[44]) for role in ("cp", "mediator"))
    assert cp == mediator
    assert cp.rebate == pytest.approx(28 * 0.15)


def test_nothing_is_owed_after_no_deal(tmp_path, capsys):
    stage = negotiated(tmp_path, terms=Terms(0.5, 0.9))
    (traffic := tmp_path / "traffic.csv").write_text("item,requests,discounted\nc,5,5\n")
    words = "settle", stage.out("cdn"), "--traffic", traffic, *trusting(stage)
    status, out, _ = command(capsys, *words)
    assert (status, "no rebate is owed" in out) == (0, True)
    assert command(capsys, *words, "--invoice", "1.50")[0] == 1


@pytest.mark.parametrize(
    ("flags", "status"),
    [(["0.22"], 0), (["0.23"], 0), (["0.21"], 1), (["0.24"], 1), (["0", "--within", "0.5"], 0)],
)
def test_an_invoice_must_be_right_to_half_a_cent(small, tmp_path, capsys, flags, status):
    (traffic := tmp_path / "traffic.csv").write_text("zone,item,requests\nnorth,c,3\n")
    words = "settle", small.out("cdn"), "--traffic", traffic, *trusting(small), "--invoice", *flags
    code, out, _ = command(capsys, *words, "--json")
    assert (code, json.loads(out)["invoice"]["matches"]) == (status, status == 0)
    assert json.loads(out)["rebate"] == pytest.approx(0.225)
    assert ("WRONG" in command(capsys, *words)[1]) == bool(status)


@pytest.mark.parametrize(("item", "zone"), [HOSTILE[1:3], HOSTILE[3:5]])
def test_hostile_ids_settle_and_stay_text(tmp_path, capsys, item, zone):
    stage = negotiated(tmp_path, small_market(c=item, zone=zone))
    traffic, lines = tmp_path / "traffic.csv", tmp_path / "lines.csv"
    write_table(traffic, ("zone", "item", "requests"), [([zone] * 2, [item, item.upper()], np.array([8, 1]))])
    status, out, _ = command(
        capsys, "settle", stage.out("cdn"), "--traffic", traffic, *trusting(stage), "--out", lines
    )
    assert (status, "rebate of 0.60" in out, out.replace("\n", "").isprintable()) == (0, True, True)
    assert {(unescape(r["zone"]), unescape(r["item"]), float(r["rebate"])) for r in csv_rows(lines)} == {
        (zone, item, 0.6),
        (zone, item.upper(), 0),
    }
    for path in (lines, stage.out("cdn") / "forecast.csv"):
        assert all(c.isprintable() and c[0] != "=" for row in csv_rows(path) for c in row.values())
