"""A traffic row falls inside the window or outside it, however its time is written."""

from datetime import UTC, datetime, timedelta, timezone

import pyarrow as pa
import pytest

from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.settlement.traffic import read_traffic

START, END = datetime(2027, 1, 31, 9, tzinfo=UTC), datetime(2027, 2, 1, 9, tzinfo=UTC)
TICK = timedelta(microseconds=1)
TIMES = [START - TICK, START, END - TICK, END]
WEST = timezone(timedelta(hours=-8))


def spelt(form, zone=UTC):
    return [f"{time.astimezone(zone):{form}}" for time in TIMES]


def unix(digits):
    return [(time - datetime.fromtimestamp(0, UTC)) // TICK * 10**digits // 10**6 for time in TIMES]


FORMS = {
    "Snowflake": {"time": spelt("%F %T.%f %z", WEST)},
    "Snowflake in UTC": {"time": spelt("%F %T.%f Z")},
    "BigQuery": {"timestamp": spelt("%F %T UTC")},
    "PostgreSQL": {"time": spelt("%F %T-08", WEST)},
    "Go": {"time": spelt("%F %T +0000 UTC")},
    "nginx": {"time_local": spelt("[%d/%b/%Y:%T %z]", WEST)},
    "HTTP": {"time": spelt("%a, %d %b %Y %T GMT")},
    "milliseconds": {"time": unix(3)},
    "microseconds as text": {"time": list(map(str, unix(6)))},
    "nanoseconds": {"EdgeStartTimestamp": unix(9)},
    "nanoseconds as floats": {"time": list(map(float, unix(9)))},
    "fractional seconds": {"time": [time.timestamp() for time in TIMES]},
    "CloudFront": {"date": spelt("%F"), "time": spelt("%T")},
    "typed date and time": {"date": [t.date() for t in TIMES], "time": [t.time() for t in TIMES]},
    "a time of day with an offset": {"date": spelt("%F", WEST), "time": spelt("%T%z", WEST)},
    "date and hour": {"dt": spelt("%Y%m%d"), "hour": [time.hour for time in TIMES]},
    "a compact hour": {"dt": spelt("%Y%m%d%H")},
    "a compact hour as a number": {"hour": list(map(int, spelt("%Y%m%d%H")))},
    "a compact hour under the name time": {"time": spelt("%Y%m%d%H")},
    "a compact hour, and the hour again": {"dt": spelt("%Y%m%d%H"), "hour": spelt("%H")},
    "compact minutes": {"dt": spelt("%Y%m%d%H%M")},
    "compact seconds": {"ts": spelt("%Y%m%d_%H%M%S")},
    "an hour after a dash": {"dt": spelt("%F-%H")},
    "four columns": {"year": spelt("%Y"), "month": spelt("%m"), "day": spelt("%d"), "hour": spelt("%H")},
    "a column hour of whole times": {"hour": pa.array(TIMES, pa.timestamp("us"))},
    "the time beats a partition's day": {
        "time": spelt("%FT%TZ"),
        "dt": ["2001-01-01"] * 4,
        "day": ["Mon"] * 4,
    },
}


def traffic(columns):
    return read_traffic({"item": ["a"] * 4, "requests": [1, 2, 4, 8], **columns}, (START, END), Limits())


@pytest.mark.parametrize("form", FORMS)
def test_a_time_falls_on_the_right_side_of_each_end(form):
    found = traffic(FORMS[form])
    assert (found.requests.tolist(), found.rows_outside) == ([2, 4], 2)


@pytest.mark.parametrize(
    "time",
    [
        "09:00:00",
        "01/02/2027 09:00",
        "2027-01-31 09:00 PST",
        "2027-01-31 -0800",
        "1.80139E+12",
        "46418.375",
        1.5,
    ],
)
def test_a_time_that_could_be_misread_is_refused(time):
    with pytest.raises(InputError, match="row 0, column time"):
        traffic({"time": [time] * 4})


def test_ten_digits_that_are_no_hour_are_unix_time_only_in_a_column_of_times():
    digits = [2026122005, 2026122024, 1800000000, 2026122005]
    table = {"item": ["a"] * 4, "requests": [1] * 4, "time": digits}
    assert read_traffic(table, None, Limits()).times.tolist() == digits
    with pytest.raises(InputError, match="row 1, column date: '2026122024'"):
        traffic({"dt": digits})


def test_a_row_without_a_time_is_refused_unless_no_row_has_one():
    with pytest.raises(InputError, match="row 3, column time: the cell is empty"):
        traffic({"time": [*unix(0)[:3], None]})
    for columns in ({"time": [None] * 4}, {"time": [""] * 4}, {"time": [float("nan")] * 4}):
        assert traffic(columns).rows_outside is None


def test_a_column_that_does_not_tell_the_time_is_noted():
    found = traffic({"hour": [1, 2, 3, 4]})
    assert found.rows_outside is None
    assert "the column 'hour' is not used" in found.reading.notes[0]


def test_the_day_may_stand_in_a_folders_name_and_a_cut_day_is_noted(tmp_path):
    for day, requests in (("2027-01-31", 1), ("2027-02-01", 2), ("2027-02-02", 4)):
        (tmp_path / f"dt={day}").mkdir()
        (tmp_path / f"dt={day}" / "log").write_text(
            f"zone,item,plays,sc-bytes\neu,a,{requests},396270000000\n"
        )
    cut = read_traffic(tmp_path, (START, END), Limits())
    assert (cut.requests.tolist(), cut.gigabytes.tolist()) == ([2], [396.27])
    assert "the window cuts through one of those days" in cut.reading.notes[0]
    whole = read_traffic(tmp_path, (START.replace(hour=0), END.replace(hour=0)), Limits())
    assert (whole.requests.tolist(), whole.reading.notes) == ([1], ())
