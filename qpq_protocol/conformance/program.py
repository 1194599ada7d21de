"""The program under test, as a child process."""

import json
import os
import re
import signal
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL, Popen

from qpq_protocol._util.text import quoted
from qpq_protocol.conformance.failures import Failed
from qpq_protocol.errors import InputError

_POLL_SECONDS = 0.02
_LAST_WORDS_SECONDS = 0.1
_LONGEST_OUTPUT = 1 << 16
# Python, Rust, Go, and the JVM. Some of these exit with the same status as a clean failure.
CRASH = re.compile(
    r"Traceback \(most recent call last\)|^thread .* panicked at|^panic: |^Exception in thread", re.MULTILINE
)


class Program:
    """The program's process. Every wait of a case goes through `pause`, which enforces the time limit."""

    def __init__(
        self, command: Sequence[str], folder: Path, time_limit: float, stop: threading.Event
    ) -> None:
        self.command, self.out = list(command), folder / "out"
        self._stdout, self._stderr = folder / "stdout.txt", folder / "stderr.txt"
        self._time_limit, self._deadline, self._stop = time_limit, time.monotonic() + time_limit, stop
        self._process: Popen[bytes] | None = None

    def start(self) -> None:
        with self._stdout.open("wb") as stdout, self._stderr.open("ab") as stderr:
            try:
                self._process = Popen(
                    self.command,
                    stdin=DEVNULL,
                    stdout=stdout,
                    stderr=stderr,
                    start_new_session=True,
                )
            except OSError as error:
                raise InputError(f"cannot run {quoted(self.command[0])}: {error.strerror}") from None

    def kill(self) -> None:
        """Kill the process and its children, since the command may be a script that starts the real program."""
        if self._process and self._process.poll() is None:
            if sys.platform != "win32":
                with suppress(ProcessLookupError):
                    os.killpg(self._process.pid, signal.SIGKILL)
            self._process.kill()
            self._process.wait()

    def pause(self, awaited: str, wake: threading.Event | None = None) -> None:
        if self._stop.is_set():
            raise Failed("the run was interrupted")
        if time.monotonic() > self._deadline:
            raise Failed(f"the time limit of {self._time_limit:g} s passed while waiting for {awaited}")
        (wake or self._stop).wait(_POLL_SECONDS)

    @property
    def running(self) -> bool:
        return bool(self._process and self._process.poll() is None)

    def await_exit(self) -> None:
        """Wait a moment for the process to exit."""
        deadline = time.monotonic() + _LAST_WORDS_SECONDS
        while self.running and time.monotonic() < deadline and not self._stop.wait(_POLL_SECONDS):
            pass

    def expect_end(self, status: str, *exits: int) -> None:
        """Wait for a controlled exit, with that `status` in the JSON object on standard output."""
        while self.running:
            self.pause("the program to exit")
        assert self._process
        code = self._process.returncode
        if code not in range(4) or CRASH.search(self.complaints):
            raise Failed(f"the program crashed, with exit status {code}")
        if code not in exits:
            raise Failed(f"the exit status is {code}, not {' or '.join(map(str, exits))}")
        try:
            printed = json.loads(_excerpt(self._stdout))["status"]
        except (ValueError, TypeError, KeyError, RecursionError):
            raise Failed("standard output is not one JSON object with a status") from None
        if printed != status:
            raise Failed(f"the printed status is {quoted(str(printed))}, not {status!r}")

    @property
    def complaints(self) -> str:
        """Its standard error, without the middle if it is long."""
        return _excerpt(self._stderr) if self._stderr.exists() else ""


def _excerpt(path: Path) -> str:
    with path.open("rb") as stream:
        start = stream.read(_LONGEST_OUTPUT)
        if path.stat().st_size > 2 * _LONGEST_OUTPUT:
            stream.seek(-_LONGEST_OUTPUT, os.SEEK_END)
            start += b"\n...\n"
        return (start + stream.read(_LONGEST_OUTPUT)).decode(errors="replace")
