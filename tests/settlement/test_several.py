"""Several agreements and one traffic table: each request is paid once."""

import json
import time
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest

from qpq_protocol import InputError, Terms, settle
from tests.deals import by_role, command, csv_rows, signed, trusting
from tests.peers import Stage

pytestmark = pytest.mark.xdist_group("several")  # Its deals are made once.

START, HOUR = datetime(2031, 5, 1, tzinfo=UTC), timedelta(hours=1)
# In the order of signing: the method, the first hour, the hours, and the discount. The last gives no deal.
DEALS = {
    "day": ("dcr", 0, 10, 0.3),
    "inside": ("tariff", 2, 2, 0.2),
    "across": ("ccr", 8, 4, 0.25),
    "apart": ("dcr", 14, 1, 0.3),
    "again": ("dcr", 14, 1, 0.2),
    "none": ("dcr", 0, 15, 0.9),
}
# Ten plays of 2 GB each hour, all discounted, at a price of 0.5: an hour's rebate is ten times its discount.
HOURLY = {
    "item": ["c"] * 16,
    "requests": [10] * 16,
    "discounted": [10] * 16,
    "time": [(START + hour * HOUR).isoformat() for hour in range(16)],
}


@pytest.fixture(scope="module")
def stage(tmp_path_factory):
    stage = Stage(tmp_path_factory.mktemp("several"))
    with pytest.MonkeyPatch.context() as patch:
        for late, (name, (method, first, hours, discount)) in enumerate(DEALS.items()):
            # No two in the same second. Only the parties' clock moves, or gRPC's own waits would grow.
            clock = SimpleNamespace(time=lambda late=late: time.time() + late)
            patch.setattr("qpq_protocol.node.parties.time", clock)
            terms = Terms(0.5, discount, valid_from=START + first * HOUR, valid_for=hours * HOUR)
            signed(stage, method, terms=terms)
            (stage.folder / "run").rename(stage.folder / name)
    return stage


def settled(stage, names, table=HOURLY, role="cp", **options):
    return settle([stage.folder / name / role for name in names], table, trust=by_role(stage), **options)


def test_the_agreement_that_was_signed_last_pays_for_each_hour(stage, tmp_path):
    found = settled(stage, DEALS, out=tmp_path / "lines.csv")
    assert [each.requests / 10 for each in found.agreements] == [6, 2, 4, 0, 1, 0]
    assert [each.share_of_window for each in found.agreements] == [0.6, 1, 1, 0, 1, 0]
    assert found.rebate == pytest.approx(10 * (6 * 0.3 + 2 * 0.2 + 4 * 0.25 + 0.2))
    assert found.rows_outside_window == 3
    assert "00:00:00 to 2031-05-01 02:00:00 UTC and 2031-05-01 04:00:00 to" in found.agreements[0].notes[0]
    assert "pays for nothing" in found.agreements[3].notes[0]
    lines = {row["negotiation_id"]: float(row["rebate"]) for row in csv_rows(tmp_path / "lines.csv")}
    assert lines == pytest.approx(
        {each.negotiation_id: each.rebate for each in found.agreements if each.rebate}
    )
    assert settled(stage, reversed(DEALS), role="cdn") == found


def test_one_agreement_in_two_folders_is_paid_once(stage, tmp_path, capsys):
    (traffic := tmp_path / "traffic.csv").write_text("item,requests,discounted\nc,10,10\n")
    folders = stage.folder / "day/cp", stage.folder / "day/cdn"
    words = "settle", *folders, "--traffic", traffic, *trusting(stage), "--invoice"
    status, out, _ = command(capsys, *words, 3)
    assert (status, "which is paid once" in out) == (0, True)
    status, out, _ = command(capsys, *words, 6, "--json")
    assert (status, json.loads(out)["rebate"], len(json.loads(out)["agreements"])) == (1, pytest.approx(3), 1)


def test_a_table_without_times_is_taken_only_if_one_agreement_alone_can_pay(stage):
    table = {name: column[:1] for name, column in HOURLY.items() if name != "time"}
    assert settled(stage, ["apart", "again", "none"], table).rebate == pytest.approx(2)
    for names in (["day", "inside"], ["day", "again"]):
        with pytest.raises(InputError, match="needs a column time"):
            settled(stage, names, table)


def test_rows_between_the_windows_and_no_folders_are_refused(stage):
    with pytest.raises(InputError, match="within any agreement's window"):
        settled(stage, ["day", "again"], {name: column[12:13] for name, column in HOURLY.items()})
    with pytest.raises(InputError, match="no folder"):
        settled(stage, [])
