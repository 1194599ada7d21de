import os
import pty
import select
import sys
import threading

import pytest

from qpq_protocol import progress
from qpq_protocol.cli import output
from qpq_protocol.cli.main import main
from qpq_protocol.progress import Activity, activity, under_way
from tests.peers import CASES


@pytest.fixture(autouse=True)
def no_delay(monkeypatch):
    monkeypatch.setattr(output, "_SHOWN_AFTER", 0)
    monkeypatch.setattr(output, "_REDRAW_EVERY", 0.005)


def read_until(screen, text):
    seen = b""
    while text.encode() not in seen:
        assert select.select([screen], [], [], 60)[0], seen
        seen += os.read(screen, 4096)
    return seen.decode()


def as_displayed(written):
    lines = []
    for line in written.split("\n"):
        shown = ""
        for part in line.split("\r"):
            shown = part + shown[len(part) :]
        lines.append(shown.rstrip())
    return lines


def test_a_terminal_shows_the_newest_work_and_is_left_with_only_the_messages(monkeypatch):
    screen, terminal = pty.openpty()
    with os.fdopen(terminal, "w") as stream, os.fdopen(screen, "rb"):
        monkeypatch.setattr(sys, "stderr", stream)
        with output.progress_shown(), activity("Solving"):
            seen = read_until(screen, "Solving: ")
            with activity("Reading \x1b[2J.csv", "rows", 5000) as work:
                assert list(work.counting(["a" * 1000, "b" * 234], len))
                seen += read_until(screen, r"Reading \x1b[2J.csv: 1,234 of 5,000 rows, ")
                output.warn("hello")
                seen += read_until(screen, "hello")
            with activity("long " * 100):
                seen += read_until(screen, "long")
        output.warn("end")
        seen += read_until(screen, "end\r\n")
    assert as_displayed(seen) == ["hello", "end", ""]
    assert max(map(len, seen.split("\r"))) < 80


def test_nothing_follows_the_work_without_a_terminal(capsys):
    before = set(threading.enumerate())
    with output.progress_shown(), activity("Solving"):
        assert set(threading.enumerate()) <= before
        output.warn("hello")
    assert capsys.readouterr() == ("", "hello\n")


def test_failed_work_is_no_longer_under_way():
    with pytest.raises(ZeroDivisionError), activity("Dividing") as work:
        assert work in under_way()
        raise ZeroDivisionError
    assert work not in under_way()


def test_solve_tells_of_its_reading_solving_and_writing(tmp_path, monkeypatch):
    seen = []
    monkeypatch.setattr(progress, "Activity", lambda *fields: seen.append(Activity(*fields)) or seen[-1])
    market = [f"--{role}={CASES / 'ties' / role}" for role in ("cp", "cdn")]
    assert main(["solve", *market, "--price=0.11", "--discount=0.3", f"--out={tmp_path}"]) == 0
    done = {work.name: work.done for work in seen}
    assert "Solving" in done and done["Reading candidates"] == 900
    assert done["Writing policy.csv"] == len((tmp_path / "policy.csv").read_text().splitlines()) - 1
