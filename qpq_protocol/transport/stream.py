"""One gRPC call, as two queues of frames. Neither sending nor polling ever blocks its caller."""

import math
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Protocol

from qpq_protocol.pki.chain import Chain

_READ_AHEAD = 8
"""How many received frames are held in memory. Beyond that, flow control stops the sender."""

_QUIET_SECONDS = 2.0
_LONGEST_CLOSE = 20.0


class Stream:
    """The frames that one call has received, and those that it has still to send."""

    def __init__(self, client: Chain | None = None) -> None:
        self.client = client
        """On the listening side, the certificate that the caller showed to TLS."""
        self.wake = threading.Event()
        """Set whenever there may be something new to poll. Whoever polls may put its own event here."""
        self.last_sent = 0.0
        self.ended_at = math.inf
        self.answered = False
        """Whether any frame has arrived."""
        self.error: Exception | None = None
        self.cancel: Callable[[], object] = lambda: None
        self._outgoing: queue.SimpleQueue[Iterable[bytes] | None] = queue.SimpleQueue()
        self._incoming: deque[bytes] = deque()
        self._changed = threading.Condition()
        self._ended = self._closing = False
        self._over = threading.Event()

    def send(self, frames: Iterable[bytes]) -> None:
        """Queue frames. The iterable is read only as fast as the network takes them."""
        self._outgoing.put(frames)

    def poll(self) -> bytes | None:
        with self._changed:
            self._changed.notify_all()
            return self._incoming.popleft() if self._incoming else None

    def peek(self, timeout: float) -> bytes | None:
        with self._changed:
            self._changed.wait_for(lambda: self._incoming or self._ended, timeout)
            return self._incoming[0] if self._incoming else None

    @property
    def ended(self) -> bool:
        """Whether nothing more will arrive. Frames may still be waiting to be polled."""
        return self._ended

    @property
    def exhausted(self) -> bool:
        with self._changed:
            return self._ended and not self._incoming

    def close(self, *, flush: bool = False) -> None:
        """End the call. With `flush`, first deliver what is queued, for as long as it keeps moving."""
        with self._changed:
            self._closing = True
            self._incoming.clear()
            self._changed.notify_all()
        self._outgoing.put(None)
        started = time.monotonic()
        while flush and not self._over.wait(0.05):
            now = time.monotonic()
            if now > max(started, self.last_sent) + _QUIET_SECONDS or now > started + _LONGEST_CLOSE:
                break
        if not self._over.is_set():
            self.cancel()

    # The rest is for gRPC's side of the call.

    def frames_to_send(self) -> Iterator[bytes]:
        try:
            while (frames := self._outgoing.get()) is not None:
                for frame in frames:
                    yield frame
                    self.last_sent = time.monotonic()
        except Exception as error:  # gRPC would send its text to the other side.
            self.error = error

    def start_reading(self, frames: Iterator[bytes], then: Callable[[], object] = lambda: None) -> None:
        threading.Thread(target=self._read, args=(frames, then), name="qpq-reader", daemon=True).start()

    def mark_over(self) -> None:
        self._over.set()
        self._outgoing.put(None)

    def _read(self, frames: Iterator[bytes], then: Callable[[], object]) -> None:
        try:
            for frame in frames:
                with self._changed:
                    self._changed.wait_for(lambda: len(self._incoming) < _READ_AHEAD or self._closing)
                    self.answered = True
                    if not self._closing:
                        self._incoming.append(frame)
                    self._changed.notify_all()
                self.wake.set()
        except Exception as error:
            self.error = error
        with self._changed:
            self._ended, self.ended_at = True, time.monotonic()
            self._changed.notify_all()
        self._outgoing.put(None)
        self.wake.set()
        then()


class StreamSource(Protocol):
    """Where the calls to one other node come from: dialling it, or waiting for it."""

    listening: bool
    caller: Chain | None
    """The other node's certificate, once it has said who it is. A listener then takes no one else's calls."""

    def poll(self, wake: threading.Event) -> Stream | None:
        """A new call, if there is one. Raises `TransportError` when waiting longer cannot help."""

    def explain(self) -> str:
        """Why there is no call now."""
