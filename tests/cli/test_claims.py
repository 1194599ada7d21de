"""What the commands say is never more than the reader can know, and never less than `check` would warn of."""

import json
import math
import re
import shutil

import pytest

from qpq_protocol import Cdn, ContentProvider, Protection, Terms, settle, solve
from qpq_protocol.audit.result import load_result
from qpq_protocol.cli.summary import describe
from tests.deals import EVERY_METHOD, by_role, command, negotiated, small_market, trusting
from tests.peers import CASES

UNCHECKED = "s word|cannot check"


@pytest.fixture(scope="module", params=EVERY_METHOD)
def deal(request, tmp_path_factory):
    """A deal whose CDN has a cache without a link."""
    links = {"zone": ["*", "*"], "cache": ["edge", "origin"], "cost": [0.01, 0.22]}
    cdn = Cdn.from_tables(links, {"cache": ["edge", "egde"], "item": ["c", "a"]})
    return negotiated(tmp_path_factory.mktemp("deal"), (small_market()[0], cdn), method=request.param)


def line(text, label):
    return next(each for each in text.splitlines() if label in each)


def test_fairness_is_always_somebodys_word(deal, capsys, tmp_path):
    for outcome in deal.outcomes[:2]:
        assert re.search(UNCHECKED, line("\n".join(describe(outcome)), "Fairness"))
    _, printed, _ = command(capsys, "verify", deal.out("cdn"), *trusting(deal))
    assert re.search(UNCHECKED, line(printed, "Fairness"))
    command(capsys, "report", deal.out("cdn"), *trusting(deal), "--out", tmp_path / "page.html")
    assert re.search(f"Fairness rests on</th><td>[^<]*({UNCHECKED})", (tmp_path / "page.html").read_text())


def test_the_other_sides_gain_is_its_own_word(deal):
    cp, cdn = ("\n".join(describe(outcome)) for outcome in deal.outcomes[:2])
    assert "word" not in line(cp, "Provider")
    assert line(cp, "CDN").endswith(("by its own unchecked word", "by the provider's forecast"))
    assert line(cdn, "Provider").endswith(("by its own unchecked word", "not disclosed"))


def test_a_cache_without_a_link_is_named_to_its_owner_alone(deal):
    cp, cdn = deal.outcomes[:2]
    assert "Warning: some caches in the placement have no link, so they serve nobody: 'egde'." in cdn.notes
    assert "egde" not in "".join(cp.notes)


@pytest.mark.parametrize(
    ("table", "content", "warning"),
    [
        ("cdn/placement.csv", "cache,item\nnowhere,0\n", "have no link"),
        ("cdn/links.csv", "zone,cache,cost\n*,origin,0.2\n*,dear,0.3\n", "cost more than the origin"),
        ("cdn/links.csv", "zone,cache,cost\n*,origin,20\n", "are the two in the same unit"),
        ("cp/items.csv", None, "looks like MB"),
        ("cp/items.csv", None, "the baseline makes no profit"),
    ],
)
def test_solve_warns_of_what_check_warns_of(tmp_path, capsys, table, content, warning):
    data, role = shutil.copytree(CASES / "ties", tmp_path / "data"), table.partition("/")[0]
    items = ContentProvider.load(data / "cp").catalogue.items
    (data / table).write_text(content or "item,size\n" + "".join(f"{item},1500\n" for item in items))
    terms = "--price", 0.11, "--discount", 0.3
    assert warning in command(capsys, "check", "--role", role, "--data", data / role, *terms)[1]
    assert warning in command(capsys, "solve", "--cp", data / "cp", "--cdn", data / "cdn", *terms)[1]


def test_sound_tables_bring_no_warning():
    assert not any("Warning" in note for note in solve(*small_market(), Terms(0.5, 0.3)).notes)


@pytest.mark.parametrize("method", ["dcr", "tariff"])
@pytest.mark.parametrize(("a", "c", "warns"), [(0, 440, False), (180, 260, True)])
def test_counted_traffic_far_from_the_policy_is_a_warning_to_the_cdn(tmp_path, method, a, c, warns):
    """The baseline gives 140 requests to `a`, and the policy none. 180 is an adoption of -29%."""
    stage = negotiated(tmp_path, method=method)
    traffic = {
        "zone": ["north", "north", "*", "*"],
        "item": ["a", "c", "a", "c"],
        "requests": [a * 100 / 140, c - max(40 - a * 40 / 140, 0), a * 40 / 140, max(40 - a * 40 / 140, 0)],
        "discounted": [0, 100, 0, 40 * (not warns)],
    }
    notes = " ".join(settle(stage.out("cdn"), traffic, trust=by_role(stage)).notes)
    assert ("far from the agreed policy" in notes) == ("may pay more than it saves" in notes) == warns


def test_a_program_for_the_first_release_still_finds_the_cost_of_protection(tmp_path):
    stage = negotiated(tmp_path, cdn={"protection": Protection(1e-6, 1, key=bytes(32))})
    for outcome in (stage.outcomes[1], load_result(stage.out("cdn"))):
        assert math.isnan(outcome.details["protection_cost"])
        assert (
            json.loads(json.dumps(outcome.as_json(), allow_nan=False))["details"]["protection_cost"] is None
        )
        assert "rotection cost" not in "".join(describe(outcome))
