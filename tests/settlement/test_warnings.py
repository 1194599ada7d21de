"""What `settle` says of a traffic table that may not mean what it seems to."""

import json

import pytest

from qpq_protocol import settle
from tests.deals import METHODS, by_role, command, negotiated, trusting

FORECAST = {"zone": ["north", "*"], "item": ["c", "c"], "requests": [400, 40]}


@pytest.fixture(scope="module", params=METHODS)
def deal(request, tmp_path_factory):
    return negotiated(tmp_path_factory.mktemp("deal"), method=request.param)


def notes(deal, **columns):
    return "\n".join(settle(deal.out("cdn"), FORECAST | columns, trust=by_role(deal)).notes)


def test_segments_counted_as_plays_are_warned_of_in_the_text_and_the_json(deal, tmp_path, capsys):
    (traffic := tmp_path / "log.csv").write_text(f"zone,item,requests\nnorth,c,{400 * 450}\n*,c,{40 * 450}\n")
    words = "settle", deal.out("cdn"), "--traffic", traffic, *trusting(deal)
    found = json.loads(command(capsys, *words, "--json")[1])
    assert found["volume"] == pytest.approx(450)
    (warning,) = (note for note in found["notes"] if note.startswith("Warning"))
    assert "450 times the forecast" in warning and "segments" in warning
    assert warning in command(capsys, *words)[1]


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({}, None),
        ({"requests": [700, 70]}, None),
        ({"requests": [250, 25], "gigabytes": [200, 20]}, None),
        ({"requests": [40, 4]}, "only 10% of the forecast"),
        ({"requests": [4000, 400], "gigabytes": [800, 80]}, "follows the column gigabytes"),
        ({"gigabytes": [8e11, 8e10]}, "Warning: the column gigabytes is far above"),
        ({"discounted": [100, 40]}, None),
        ({"discounted": [1, 1]}, "marks 0.5% of the traffic, and the forecast 31.8%"),
        ({"discounted": [0.25, 1]}, "Is it a flag or a share"),
        ({"discounted": [400, 40]}, "marks 100.0% of the traffic"),
        ({"gigabytes": [0.8, 0.08]}, "only 0.1% of the requests times the agreed sizes"),
    ],
)
def test_only_a_volume_or_marks_far_from_the_forecast_are_warned_of(deal, columns, words):
    text = notes(deal, **columns)
    assert words in text if words else "Warning" not in text


def test_ids_that_match_nothing_are_named_with_their_share_even_under_a_wildcard(deal):
    zones, items = ["north", "North", "south", "north", "north"], ["c", "c", "c", "C", "gone"]
    text = notes(deal, zone=zones, item=items, requests=[250, 100, 125, 24, 1])
    for sentence in (
        "'North' looks like the agreement's 'north', but does not match it (20% of the requests). Those are settled as",
        "no zone 'south' (25% of the requests). Those are settled as the zone *.",
        "'C' looks like the agreement's 'c', but does not match it (4.8% of the requests). Those earn nothing.",
        "no item 'gone' (0.2% of the requests). Those earn nothing.",
    ):
        assert sentence in text
    assert "agreement" not in notes(deal)


def test_gigabytes_that_belong_to_no_counted_request_are_remarked_on(deal):
    assert "80 GB are in rows without" in notes(
        deal, requests=[400, 0], discounted=[100, 0], gigabytes=[800, 80]
    )


def test_what_the_reader_ignored_or_defaulted_is_shown(deal):
    text = notes(deal, was_discounted=[1, 1])
    assert "'was_discounted' is ignored; did you mean discounted?" in text
    assert "a request takes its item's whole size" in text
    assert settle(deal.out("cp"), FORECAST, trust=by_role(deal)).traffic.startswith("2 rows from")
