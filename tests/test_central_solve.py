import csv
import json

import pytest

from qpq_protocol.central_solve import solve
from qpq_protocol.cli.main import main
from qpq_protocol.errors import InputError
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.policy import Policy
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.terms import Terms
from tests.markets import CASES, PRICE, load_case, random_tables

TOY = Terms(0.5, 0.3)


def qpq_solve(case, *flags):
    return main(
        ["solve", "--cp", str(CASES / case / "cp"), "--cdn", str(CASES / case / "cdn"), *map(str, flags)]
    )


def test_the_command_writes_the_policy_and_the_demand(tmp_path, capsys):
    assert qpq_solve("toy", "--price", 0.5, "--discount", 0.3, "--out", tmp_path, "--json") == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["status"], result["rounds"], result["gap"]) == ("agreed", 0, 0)
    assert result["gains"]["cp"] == pytest.approx(0.2)
    assert json.loads((tmp_path / "result.json").read_text())["gains"] == result["gains"]
    assert not (tmp_path / "placement.csv").exists()
    policy = Policy.load(tmp_path)
    with (tmp_path / "demand.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    assert sum(float(row["requests"]) for row in rows) == pytest.approx(2)
    assert {row["item"] for row in rows} == {item for user in policy for item in policy[user]}


def test_no_deal_exits_with_3_and_still_writes_a_policy(tmp_path, capsys):
    assert qpq_solve("no-deal", "--price", 0.11, "--discount", 0.3, "--out", tmp_path) == 3
    assert "No deal" in capsys.readouterr().out
    assert set(Policy.load(tmp_path).probabilities) == {1}


def test_an_earlier_result_is_refused_before_anything_is_written(tmp_path):
    (tmp_path / "policy.csv").write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        solve(*load_case("toy"), TOY, out=tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("minimums", "reason"),
    [
        ({"min_gain_cp": 0.21}, "cp_declined"),
        ({"min_gain_cdn": 0.22}, "cdn_declined"),
        ({"min_gain_cp": 0.19, "min_gain_cdn": 0.21}, "converged"),
    ],
)
def test_a_party_walks_away_below_its_minimum_gain(minimums, reason):
    outcome = solve(*load_case("toy"), TOY, **minimums)
    assert outcome.reason == reason
    assert (outcome.money == (0, 0)) == (reason != "converged")


def test_the_command_passes_a_minimum_gain_on(capsys):
    assert qpq_solve("toy", "--price", 0.5, "--discount", 0.3, "--min-gain-cdn", 0.5, "--json") == 3
    assert json.loads(capsys.readouterr().out)["reason"] == "cdn_declined"


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        (TOY, {"min_gain_cp": float("nan")}, "min_gain_cp must be a share"),
        (TOY, {"min_gain_cdn": -0.1}, "min_gain_cdn must be a share"),
        (Terms(5, 0.3), {"min_gain_cp": 0.1}, "min_gain_cp cannot work"),
        (TOY, {"caching_method": "best"}, "alternating or admm"),
        (TOY, {"caching_method": "admm"}, "without caching"),
        (Terms(0.5, 0.3, caching=True), {}, "caches table"),
    ],
)
def test_options_that_cannot_work_are_refused_by_name(tmp_path, terms, options, message):
    with pytest.raises(InputError, match=message):
        solve(*load_case("toy"), terms, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_ids_that_the_parties_spell_differently_are_pointed_out():
    provider, cdn = random_tables(0)
    cdn["placement"]["item"] = [item.upper() for item in cdn["placement"]["item"]]
    outcome = solve(ContentProvider.from_tables(**provider), Cdn.from_tables(**cdn), Terms(PRICE, 0.3))
    assert any("does not match the provider's" in note for note in outcome.notes)
