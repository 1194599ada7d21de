"""What a job that runs unattended is told."""

import json
from datetime import UTC, datetime

import pytest

from qpq_protocol import Limits, Mediator, Terms, TransportError
from qpq_protocol.cli import mediate
from qpq_protocol.market.model import Role
from qpq_protocol.protocol.party import Party
from qpq_protocol.protocol.rules import Rule
from tests.deals import command, trusting
from tests.node.test_resumption import MESSAGES, interrupt
from tests.node.test_signed import NO_RECEIPT, days_later
from tests.peers import ANY_PORT, free_address


def test_a_third_party_compiles_before_it_listens(stage, monkeypatch, capsys):
    steps, listen = [], Mediator.listen
    monkeypatch.setattr(mediate, "compile_for", lambda _: steps.append("compile"))
    monkeypatch.setattr(Mediator, "listen", lambda *args: steps.append("listen") or listen(*args))
    words = "--listen", ANY_PORT, "--identity", stage.cert("mediator").parent, "--out", stage.out("mediator")
    command(capsys, "mediate", *words, *trusting(stage), "--timeout", 0.01)
    assert steps == ["compile", "listen"]


def test_a_deal_that_is_finished_after_its_window_does_not_pass_for_a_current_one(stage, monkeypatch, capsys):
    def again(*words):
        status, out, _ = command(capsys, *stage.flags("cp"), "--connect", free_address(), *words)
        return status, json.loads(out)

    interrupt(stage, monkeypatch, Role.CDN, MESSAGES - 1, limits=NO_RECEIPT)
    status, result = again("--timeout", 0.1, "--reuse-result")
    assert (status, "has ended" in str(result["notes"])) == (0, False)
    days_later(monkeypatch, 2)
    status, result = again("--timeout", 0.1)
    assert (status, "has ended" in str(result["notes"])) == (0, True)
    status, result = again("--timeout", 0.1, "--reuse-result")
    assert (status, "has ended" in result["reason"]) == (2, True)


def test_a_bad_proxy_is_refused_before_the_tables_are_read(stage, capsys):
    words = "--connect", free_address(), "--proxy", "socks5://127.0.0.1:1", "--data", "gone"
    status, _, err = command(capsys, *stage.flags("cp"), *words)
    assert (status, "a proxy must be given as http://" in err) == (2, True)


def test_a_failed_night_whose_retry_met_nobody_is_followed_by_a_cold_start(stage):
    stage.negotiate(cdn={"terms": Terms(0.2, 0.3)})
    with pytest.raises(TransportError):
        stage.peer("cp").negotiate(free_address(), timeout=0.01)
    assert [path.name for path in stage.out("cp").iterdir()] == ["failed-1"]
    outcome, _ = stage.negotiate(cp={"warm_start": stage.out("cp"), "out": stage.out("tonight")})
    assert "started cold" in outcome.notes[0]


def test_the_side_whose_clock_is_ahead_is_shown_its_own_time(stage, monkeypatch):
    terms, began = Party._terms, datetime.now(UTC).replace(microsecond=0)
    monkeypatch.setattr(Party, "_terms", lambda party, now: terms(party, now + 1200 * (party.role == "cdn")))
    _, error = stage.negotiate(cdn={"limits": Limits(clock_skew=3600)})
    _, _, shown = str(error).partition(f"clocks differ too much (R{Rule.CLOCK.number}): this side's shows ")
    assert began <= datetime.fromisoformat(f"{shown[:19]}Z") <= datetime.now(UTC)
