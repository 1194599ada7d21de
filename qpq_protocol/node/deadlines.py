"""Time-outs and cancellation."""

import math
import threading
import time
from collections.abc import Sequence

from qpq_protocol.errors import StoppedError, TransportError
from qpq_protocol.limits import Limits
from qpq_protocol.node.link import Link
from qpq_protocol.protocol.rules import NAMES

_POLL_SECONDS = 0.02


class Deadlines:
    """Enforces a negotiation's connect, idle and overall time-outs, and its cancellation."""

    def __init__(self, limits: Limits, first_wait: float | None, cancel: threading.Event | None) -> None:
        self.wake = threading.Event()
        self._limits, self._cancel = limits, cancel
        self._patience = math.inf if first_wait is None else first_wait
        self._since = time.monotonic()
        self._deadline = math.inf

    def note_contact(self) -> None:
        """Only the first call counts, or a peer could hold this one for ever by reconnecting."""
        if self._deadline == math.inf:
            self._deadline = time.monotonic() + self._limits.deadline
            self._patience = self._limits.timeout
            self.note_progress()

    def note_progress(self) -> None:
        self._since = time.monotonic()

    def wait_at_most(self, seconds: float) -> None:
        self._patience = seconds
        self._deadline = time.monotonic() + seconds

    def check(self) -> None:
        if self._cancel and self._cancel.is_set():
            raise StoppedError("the negotiation was cancelled", "CANCELLED")
        if time.monotonic() > self._deadline:
            raise TransportError(
                f"the negotiation passed its deadline of {self._limits.deadline:g} s", "TIMEOUT"
            )

    def check_silence(self, links: Sequence[Link]) -> None:
        sending = [
            link.stream.last_sent for link in links if link.stream and link.synced and not link.is_flapping
        ]
        if time.monotonic() - max([self._since, *sending]) <= self._patience:
            return
        if lost := [link for link in links if not link.synced]:
            cause = f"no connection with {NAMES[lost[0].remote]}: {lost[0].source.explain()}"
        else:
            cause = "the other side went silent"
        raise TransportError(f"gave up after {self._patience:g} s: {cause}", "TIMEOUT")

    def pause(self) -> None:
        self.wake.wait(_POLL_SECONDS)
        self.wake.clear()
