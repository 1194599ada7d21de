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
    """Enforces a negotiation's time-outs for connecting, for silence and in all, and its cancellation.

    Args:
        first_wait: Seconds to wait for the first call, or None for no limit. After it, `limits` apply.

    Attributes:
        met_at: When the first call opened, on the monotonic clock.
    """

    def __init__(self, limits: Limits, first_wait: float | None, cancel: threading.Event | None) -> None:
        self.wake = threading.Event()
        self._limits, self._cancel = limits, cancel
        self._patience = math.inf if first_wait is None else first_wait
        self._since = self._began = time.monotonic()
        self._deadline = math.inf
        self.met_at: float | None = None

    def note_contact(self) -> None:
        """Start the deadline at the first call. Later calls do not, or reconnecting could hold this node for ever."""
        if self._deadline == math.inf:
            self.met_at = time.monotonic()
            self._deadline = self.met_at + self._limits.deadline
            self._patience = self._limits.timeout
            self.note_progress()

    def note_progress(self) -> None:
        self._since = time.monotonic()

    def wait_at_most(self, seconds: float) -> None:
        self._patience = seconds
        self._deadline = time.monotonic() + seconds

    def check(self) -> None:
        self._check(self._deadline)

    def check_computing(self) -> None:
        """`check` for a wait on a cluster. Before the first call, the deadline counts from the start."""
        self._check(self._began + self._limits.deadline if self.met_at is None else self._deadline)

    def _check(self, deadline: float) -> None:
        if self._cancel and self._cancel.is_set():
            raise StoppedError("the negotiation was cancelled", "CANCELLED")
        if time.monotonic() > deadline:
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
