"""The calls between the program and one of the nodes that the suite plays, all on loopback."""

import queue
import secrets
import socket
from collections.abc import Iterable
from contextlib import suppress

from qpq_protocol.conformance.duties import Duty
from qpq_protocol.conformance.failures import Failed, demand
from qpq_protocol.conformance.market import USER_PREFIX
from qpq_protocol.conformance.program import Program
from qpq_protocol.market.model import Role
from qpq_protocol.pki.chain import Chain
from qpq_protocol.pki.identity import Identity
from qpq_protocol.protocol.frames import decode_frame
from qpq_protocol.transport.dialer import dial
from qpq_protocol.transport.endpoint import Endpoint
from qpq_protocol.transport.stream import Stream
from qpq_protocol.v1.service_pb2 import Frame

HOST = "127.0.0.1"


def free_port() -> int:
    """A port for another process to listen on.

    It lies below those that the system hands out, or some connection could take it before that process has started.
    """
    for _ in range(100):
        with suppress(OSError), socket.create_server((HOST, 10_000 + secrets.randbelow(20_000))) as probe:
            return int(probe.getsockname()[1])
    raise OSError(f"no port is free on {HOST}")


class TestConnection:
    """One played node's calls with the program, which listens on `port`, or without one connects to this."""

    def __init__(
        self, role: Role, identity: Identity, program: Program, shown: Chain, port: int | None
    ) -> None:
        self.role, self.identity, self.port = role, identity, port
        self.ticket = secrets.token_bytes(16) if port else b""
        self.level = 0
        """How many messages have crossed, in either direction."""
        self.receipt = 0
        """How many messages the program's latest `Sync` said that it holds."""
        self._program, self._shown = program, shown
        self._stream: Stream | None = None
        self.calls: queue.SimpleQueue[Stream] = queue.SimpleQueue()
        self._endpoint: Endpoint | None = None
        if not port:
            self._endpoint = Endpoint(
                f"{HOST}:0", identity, shown.pem, lambda _: None, lambda stream, _: self.calls.put(stream)
            )
        self.address = self._endpoint.address if self._endpoint else f"{HOST}:{port}"

    def connect(self) -> None:
        self.cut()
        if self.port:
            self.await_port()
            self._stream = dial(self.address, self.identity, self._shown.pem, self._shown.hosts[0])
            return
        while self.calls.empty():
            self._wait("the program to connect")
        self._stream = self.calls.get()

    def await_port(self) -> None:
        while True:
            with socket.socket() as probe:
                if not probe.connect_ex((HOST, self.port)):
                    return
            self._wait("the program to listen")

    def send(self, frames: Iterable[bytes]) -> None:
        assert self._stream
        self._stream.send(list(frames))

    def receive(self, awaited: str) -> Frame | None:
        """The next frame, or None once the call has ended."""
        while (stream := self._stream) and not stream.exhausted:
            stream.wake.clear()
            if (encoded := stream.poll()) is not None:
                demand(USER_PREFIX.encode() not in encoded, Duty.NO_USER_IDS, "the program sent a user's id")
                return decode_frame(encoded)
            self._program.pause(awaited, stream.wake)
        return None

    def cut(self, *, flush: bool = False) -> None:
        if self._stream:
            self._stream.close(flush=flush)
        self._stream = None

    def close(self) -> None:
        self.cut()
        while not self.calls.empty():
            self.calls.get().close()
        if self._endpoint:
            self._endpoint.close()

    def _wait(self, awaited: str) -> None:
        if not self._program.running and self.calls.empty():
            raise Failed(f"the program exited while the suite waited for {awaited}")
        self._program.pause(awaited)
