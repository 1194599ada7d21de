"""Files that release 0.3.0 wrote: the savings method, and a signature that was copied. They are never regenerated."""

import json
import shutil
from pathlib import Path

import pytest

from qpq_protocol import Policy, Ranker, settle, verify
from qpq_protocol.audit.result import load_private, load_result
from qpq_protocol.cli.main import main

STORED = Path(__file__).parent / "v3"
CHECKED = {
    "mediated/cp": {"blocks.bin", "policy.csv", "ranker.json"},
    "mediated/cdn": {"blocks.bin"},
    "mediated/mediator": {"blocks.bin"},
    "served/cp": {"blocks.bin", "policy.csv", "ranker.json"},
    "copied/cdn": {"forecast.csv", "demand.csv"},
}


def trust(node):
    return {role: (STORED / node).with_name(f"{role}.pem") for role in ("cp", "cdn")}


@pytest.mark.parametrize("node", CHECKED)
def test_every_file_verifies_and_gives_a_report(node, tmp_path):
    verified = verify(STORED / node, trust(node))
    assert set(verified.checked) == {"audit.jsonl", "agreement.json", *CHECKED[node]}
    assert verified.outcome == verify(STORED / node / "agreement.json", trust(node)).outcome
    assert load_result(STORED / node).agreed
    folder = shutil.copytree(STORED / node, tmp_path / "copy")
    assert main(["report", str(folder), "--out", str(tmp_path / "page.html")]) == 0


@pytest.mark.parametrize("node", ["mediated/cp", "mediated/cdn", "mediated/mediator", "served/cp"])
def test_deliveries_are_settled(node):
    """The reference is 200 GB at 0.22 and 600 at 0.01, so all 800 from the edge save 42."""
    traffic = {"zone": ["north"], "item": ["c"], "cache": ["hit"], "gigabytes": [800]}
    owed = settle(STORED / node, traffic, trust=trust(node))
    assert (owed.saving, owed.rebate) == pytest.approx((42, 42 * load_result(STORED / node).savings_share))


def test_the_rule_and_the_order_are_served():
    folder = STORED / "served/cp"
    assert Ranker.load(folder).rank("north", ["a", "c"], [2.0, 1.9], 2, ignore_window=True) == ["c", "a"]
    assert Policy.load(folder).sample("ann", best_first=True) == ["c"]


def test_the_count_of_answers_and_the_copied_signature_are_read():
    assert load_private(STORED / "served/cp/answer.json", "answer.json")["partner"] == "partner"
    records = map(json.loads, (STORED / "copied/cdn/audit.jsonl").read_text().splitlines())
    assert [record["kind"] for record in records][-2:] == ["copied-signature", "seal"]
