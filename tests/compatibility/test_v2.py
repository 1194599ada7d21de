"""Files that release 0.2.0 wrote: DCR with and without a restart, and a mediated tariff. They are never regenerated."""

import shutil
from pathlib import Path

import pytest

from qpq_protocol import Policy, VerificationError, settle, verify
from qpq_protocol.audit.result import load_result
from qpq_protocol.bargaining.distributed import consensus
from qpq_protocol.cli.main import main
from tests.compatibility.test_v1 import GAINS
from tests.deals import csv_rows
from tests.peers import Stage

STORED = Path(__file__).parent / "v2"
CHECKED = {
    "dcr/cp": {"forecast.csv", "policy.csv"},
    "dcr/cdn": {"forecast.csv", "demand.csv"},
    "tariff/cp": {"totals.csv", "policy.csv"},
    "tariff/cdn": {"totals.csv"},
    "tariff/mediator": {"totals.csv"},
}


def trust(node):
    return {role: (STORED / node).with_name(f"{role}.pem") for role in ("cp", "cdn")}


@pytest.mark.parametrize("node", CHECKED)
def test_every_file_verifies(node):
    verified = verify(STORED / node, trust(node))
    assert set(verified.checked) == {"audit.jsonl", "blocks.bin", "agreement.json", *CHECKED[node]}
    assert verified.outcome == verify(STORED / node / "agreement.json", trust(node)).outcome
    assert load_result(STORED / node).gains.cp == pytest.approx(GAINS["cp"], rel=0.01)


@pytest.mark.parametrize("node", ["restarted/cp", "restarted/cdn"])
def test_rulings_after_a_restart_verify_by_the_anchored_arithmetic_alone(node, monkeypatch):
    assert "blocks.bin" in verify(STORED / node, trust(node)).checked
    monkeypatch.setattr(consensus, "calls_for_restart", lambda *_: False)
    with pytest.raises(VerificationError, match="ruling"):
        verify(STORED / node, trust(node))


@pytest.mark.parametrize("node", CHECKED)
def test_a_report_is_made(node, tmp_path):
    folder = shutil.copytree(STORED / node, tmp_path / "copy")
    assert main(["report", str(folder), "--out", str(tmp_path / "page.html")]) == 0
    assert f"{load_result(folder).gains.cp:.1%}" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize("method", ["dcr", "tariff"])
def test_the_policy_is_served(method):
    assert len(set(Policy.load(STORED / method / "cp/policy.csv").sample("u0"))) == 5


@pytest.mark.parametrize("node", CHECKED)
def test_traffic_is_settled(node):
    forecast = csv_rows(STORED / "dcr/cdn/forecast.csv")
    row = max(forecast, key=lambda row: float(row["discounted_requests"]))
    traffic = {"zone": [row["zone"]], "item": [row["item"]], "requests": [10], "discounted": [4]}
    rebate = settle(STORED / node, traffic, trust=trust(node)).rebate
    assert rebate == pytest.approx(0.11 * 0.3 * 4 * float(row["size"]))


def test_the_committed_gain_opens():
    opened = verify(STORED / "dcr/cp", trust("dcr/cp"), gain_opening=STORED / "dcr/cdn/gain-opening.json")
    assert opened.opened_gain.gain == load_result(STORED / "dcr/cdn").money.cdn


def test_the_warm_start_is_used(stage):
    outcome, _ = stage.negotiate(cp={"warm_start": STORED / "dcr/cp"})
    cold, _ = Stage(stage.folder / "cold").negotiate()
    assert outcome.rounds < cold.rounds
