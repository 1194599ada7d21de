"""A fork behaves as the fresh interpreter that it stands in for."""

import os
import signal
import subprocess

import pytest

from tests.peers import Process, qpq

SCRIPT = """
import atexit, os, sys, threading
atexit.register(print, "at exit")
print(__name__, sys.argv[1:], os.getcwd(), os.environ["QPQ_PROBE"], flush=True)
threading.Timer(0.05, print, ["joined"]).start()
exec(sys.argv[1])
"""


@pytest.fixture
def script(tmp_path, monkeypatch):
    monkeypatch.setenv("QPQ_PROBE", str(tmp_path))
    (tmp_path / "script.py").write_text(SCRIPT)
    return [tmp_path / "script.py"]


@pytest.mark.parametrize("end", ["pass", "sys.exit()", "sys.exit(3)", "sys.exit('why')", "1 / 0"])
def test_a_fork_prints_and_ends_as_a_fresh_interpreter_does(script, tmp_path, end):
    def seen(fresh):
        with Process(end, program=script, cwd=tmp_path, fresh=fresh) as process:
            assert isinstance(process.popen, subprocess.Popen) == fresh
            stdout, stderr = process.popen.communicate(timeout=120)
            return stdout, stderr.splitlines()[-1:], process.popen.returncode

    assert seen(fresh=False) == seen(fresh=True)


def test_a_fork_can_be_waited_for_and_signalled_and_does_not_outlive_its_block(script):
    forever = "threading.Event().wait()"
    with Process(forever, program=script) as first, Process(forever, program=script) as second:
        assert qpq("--version").status == 0
        with pytest.raises(subprocess.TimeoutExpired):
            first.popen.wait(0.05)
        first.popen.terminate()
        assert (first.finish().status, second.popen.poll()) == (-signal.SIGTERM, None)
    with pytest.raises(ProcessLookupError):
        os.kill(second.popen.pid, 0)
