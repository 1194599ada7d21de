"""Files that version 1 of each format wrote. They are never regenerated."""

import shutil
from pathlib import Path

import pytest

from qpq_protocol import Policy, verify
from qpq_protocol.audit.result import load_result
from qpq_protocol.cli.main import main
from tests.peers import Stage

STORED = Path(__file__).parent / "v1"
TRUST = [STORED / "cp.pem", STORED / "cdn.pem"]
GAINS = {"cp": 0.4070226 / 2.6802608, "cdn": 0.1614926 / 1.59823076}  # Those of the case `ties`.


@pytest.mark.parametrize(("role", "table"), [("cp", "policy.csv"), ("cdn", "demand.csv")])
def test_the_log_the_agreement_and_the_transcript_verify(role, table):
    verified = verify(STORED / role, TRUST)
    assert set(verified.checked) == {"audit.jsonl", "blocks.bin", "agreement.json", "forecast.csv", table}
    assert verified.outcome == verify(STORED / role / "agreement.json", TRUST).outcome
    assert verified.outcome.gains.cp == pytest.approx(GAINS["cp"], rel=0.01)
    assert getattr(load_result(STORED / role).gains, role) == pytest.approx(GAINS[role], rel=0.01)


def test_the_committed_gain_opens():
    opened = verify(STORED / "cp", TRUST, gain_opening=STORED / "cdn/gain-opening.json").opened_gain
    assert opened.gain == load_result(STORED / "cdn").money.cdn


def test_the_policy_is_served():
    assert len(set(Policy.load(STORED / "cp/policy.csv").sample("u0"))) == 5


@pytest.mark.parametrize("role", ["cp", "cdn"])
def test_a_report_is_made(role, tmp_path):
    folder = shutil.copytree(STORED / role, tmp_path / role)
    assert main(["report", str(folder), "--out", str(tmp_path / "page.html")]) == 0
    assert f"{load_result(folder).gains.cp:.1%}" in (tmp_path / "page.html").read_text()


def test_the_warm_start_is_used(stage):
    outcome, _ = stage.negotiate(cp={"warm_start": STORED / "cp"})
    cold, _ = Stage(stage.folder / "cold").negotiate()
    assert outcome.rounds < min(cold.rounds, load_result(STORED / "cp").rounds)
