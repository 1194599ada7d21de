"""`qpq compile`, and the list of kernels that it works from."""

import ast
import json
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numba
import pytest

import qpq_protocol
from qpq_protocol.cli.main import COMMANDS, main
from qpq_protocol.compute import kernel_cache, kernel_list, precompile
from qpq_protocol.compute.kernel_list import Call
from qpq_protocol.errors import StoppedError, TransportError
from tests.peers import ANY_PORT, free_address
from tools import list_kernels

PACKAGE = Path(qpq_protocol.__file__).parent
RENEW = "run python -m tools.list_kernels"


def test_the_list_has_every_call_that_a_job_makes_and_no_other(tmp_path):
    assert list_kernels.listing(tmp_path) == kernel_list.PATH.read_text(), RENEW


def test_every_command_is_among_those_jobs():
    negotiating = {"negotiate", "serve", "mediate", "demo", "conformance"}
    others = {
        "certs",
        "compile",
        "placement",
        "scenario",
        "reproduce",
    }  # The last two make markets, and solve as `solve` does.
    assert {command.split()[0] for command in list_kernels.COMMANDS} == set(COMMANDS) - negotiating - others


def test_every_kernel_is_listed_or_called_by_one_that_is():
    reached = {line for call in kernel_list.calls() for line in call.kernel._cache.source.splitlines()}
    defined = {
        f"kernel {'.'.join(path.relative_to(PACKAGE.parent).with_suffix('').parts)}.{node.name}"
        for path in PACKAGE.rglob("*.py")
        if "@kernel" in (text := path.read_text())
        for node in ast.walk(ast.parse(text))
        if "kernel" in map(ast.unparse, getattr(node, "decorator_list", ()))
    }
    assert defined == {line for line in reached if line.startswith("kernel ")}, RENEW


def test_the_listed_types_are_read_back_as_they_were_written():
    for call in kernel_list.calls():
        assert list(map(kernel_list.spelled, call.signature)) == call.arguments


def test_a_party_compiles_only_what_its_role_and_method_need():
    def names(*job, **options):
        return {call.kernel.__name__ for call in kernel_list.calls(kernel_list.party_jobs(*job, **options))}

    assert "_project" in names("cdn", "dcr") - names("cdn", "tariff") - names("cdn", "ccr")
    assert "_walk_routes" in names("cdn", "dcr") - names("cp", "dcr")
    assert "_savings" in names("cdn", "dcr", caching=True) - names("cdn", "dcr")
    assert "_best_policy_and_sums" in names("cp", "tariff") - names("cdn", "tariff")


@pytest.fixture
def probe(tmp_path, monkeypatch):
    """In place of the list, one tiny kernel that has never been compiled."""
    (tmp_path / "probe").mkdir()
    (tmp_path / "probe/__init__.py").write_text(
        "from qpq_protocol.compute.compiled import kernel\n@kernel\ndef twice(x):\n    return 2 * x\n"
    )
    listed = tmp_path / "kernels.json"
    listed.write_text(json.dumps([{"kernel": "probe:twice", "jobs": ["cp dcr"], "arguments": ["int64"]}]))
    monkeypatch.setattr(kernel_list, "PATH", listed)
    monkeypatch.setattr("qpq_protocol.compute.precompile._ready_jobs", set())
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    yield Call("probe:twice", ["int64"]).kernel
    del sys.modules["probe"]


def test_compile_fills_the_cache_once_and_check_tells_whether_it_has(probe, capsys):
    assert main(["compile", "--check"]) == 1
    assert "lacks 1 kernel" in capsys.readouterr().err
    for compiled in (1, 0):
        assert main(["compile", "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["compiled"] == compiled
    assert main(["compile", "--check"]) == 0
    assert not probe.signatures  # A helper did the work.
    assert (probe(4), bool(probe.stats.cache_misses)) == (8, False)


def test_compile_fails_where_it_can_keep_nothing(probe, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(kernel_cache, "folders", lambda *_: [kernel_list.PATH / "under a file"])
    assert main(["compile"]) == 1
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err


def test_a_peer_compiles_before_it_connects_unless_it_is_cancelled(probe, stage):
    stage.peer("cdn").listen(ANY_PORT).close()
    cancel, provider = threading.Event(), stage.peer("cp")
    cancel.set()
    with pytest.raises(StoppedError):
        provider.negotiate(free_address(), cancel=cancel)
    assert not probe.signatures
    with pytest.raises(TransportError):
        provider.negotiate(free_address(), timeout=0.01)
    assert probe.signatures


def test_a_command_says_that_it_compiles_even_where_it_can_keep_nothing(probe, stage, monkeypatch, capsys):
    monkeypatch.setattr(kernel_cache, "writable_folder", lambda: None)
    assert main([*map(str, stage.flags("cp")), "--listen", ANY_PORT, "--timeout", "0.01"]) == 1
    first, second, *_ = capsys.readouterr().err.splitlines()
    assert first.startswith("Compiling 1 kernel") and "every run" in first
    assert second.startswith("Listening on") and probe.signatures


@pytest.mark.parametrize("program", ["/nowhere", "false"])
def test_what_no_helper_compiles_is_compiled_here(probe, monkeypatch, program):
    monkeypatch.setattr(sys, "executable", program)
    precompile.compile_in_helpers(precompile.missing())
    assert probe.signatures


def test_ctrl_c_ends_the_wait_and_the_helpers(probe, tmp_path, monkeypatch, capsys):
    """The helper interrupts its parent once that is waiting, and would then take an hour."""
    slow, started, popen = tmp_path / "slow", [], subprocess.Popen
    slow.write_text(f"#!/bin/sh\nread call\nsleep 1\nkill -INT {os.getpid()}\nexec sleep 3600\n")
    slow.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(slow))
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(popen(*a, **k)) or started[-1])
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert main(["compile"]) == 1
    finally:
        signal.signal(signal.SIGINT, before)
    assert "interrupted" in capsys.readouterr().err
    assert [helper.returncode for helper in started] == [-signal.SIGKILL]
