"""A listening port. It admits calls and hands them on; no computation runs in its handlers."""

import logging
import socket
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc

from qpq_protocol.errors import TransportError
from qpq_protocol.pki.chain import CertificateError, Chain, read_pem
from qpq_protocol.pki.identity import Identity
from qpq_protocol.transport.options import METHOD, SERVICE, server_options, split_address
from qpq_protocol.transport.stream import Stream

_log = logging.getLogger(__name__)

_FIRST_FRAME_SECONDS = 10.0
_SPARE_CALLS = 8
"""Calls beyond the negotiations' own: reconnections that overlap the broken call, and health checks."""


class Denied(Exception):
    """The caller is not a partner."""


class Busy(Exception):
    """The caller may try again later."""


Router = Callable[[Stream, bytes], None]
"""Takes a new call and its first frame, and either passes the call on or raises `Denied` or `Busy`."""


class Endpoint:
    """An open port that hands on the calls of trusted callers.

    `admit` raises `CertificateError` for a caller that TLS let in, but that is not a partner.
    """

    def __init__(
        self,
        address: str,
        identity: Identity,
        roots: bytes,
        admit: Callable[[Chain], object],
        route: Router,
        *,
        calls: int = 2,
        calls_per_caller: int = 2,
        health: bool = False,
    ) -> None:
        host, port = split_address(address, listening=True)
        self._admit, self._route = admit, route
        self._calls: Counter[bytes] = Counter()
        self._calls_per_caller = 2 * calls_per_caller
        self._lock = threading.Lock()
        self._renewal: grpc.ServerCertificateConfiguration | None = None
        threads = 2 * calls + _SPARE_CALLS
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix="qpq-call")
        handler: Any = grpc.stream_stream_rpc_method_handler(self._exchange)
        self._server = grpc.server(
            self._pool,
            [grpc.method_handlers_generic_handler(SERVICE, {METHOD: handler})],
            options=server_options(),
            maximum_concurrent_rpcs=threads,
        )
        self._health = _add_health(self._server) if health else None
        credentials = grpc.dynamic_ssl_server_credentials(
            _configuration(identity, roots), self._fetch_renewal, require_client_authentication=True
        )
        try:
            self.address = f"{host}:{self._server.add_secure_port(address, credentials)}"
        except RuntimeError:
            raise TransportError(
                f"cannot listen on {address}: {_why_not(host, port)}", "CANNOT_LISTEN"
            ) from None
        self._server.start()

    def renew(self, identity: Identity, roots: bytes) -> None:
        """Use these for later handshakes. Open connections go on as they are."""
        self._renewal = _configuration(identity, roots)

    def announce_shutdown(self) -> None:
        if self._health:
            self._health.enter_graceful_shutdown()

    def close(self) -> None:
        self._server.stop(grace=0.5).wait(5)
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _fetch_renewal(self) -> Any:
        renewal, self._renewal = self._renewal, None
        return renewal

    def _exchange(self, requests: Iterator[bytes], context: grpc.ServicerContext) -> Iterator[bytes]:
        # gRPC would send an exception's text to the caller, so every one becomes a bare status code.
        try:
            yield from self._accept(requests, context).frames_to_send()
        except (CertificateError, Denied) as error:
            _log.warning("refused a call: %s", error)
            context.set_code(grpc.StatusCode.PERMISSION_DENIED)
        except Busy:
            context.set_code(grpc.StatusCode.RESOURCE_EXHAUSTED)
        except Exception as error:
            _log.error("a call failed with %s", type(error).__name__)
            context.set_code(grpc.StatusCode.INTERNAL)

    def _accept(self, requests: Iterator[bytes], context: grpc.ServicerContext) -> Stream:
        client = _caller(context)
        self._admit(client)
        stream = Stream(client)
        stream.cancel = context.cancel
        self._count(client, +1)

        def release() -> None:
            self._count(client, -1)
            stream.mark_over()

        if not context.add_callback(release):
            release()
        if self._calls[client.sha256] > self._calls_per_caller:
            raise Busy
        stream.start_reading(requests)
        try:
            if (first := stream.peek(_FIRST_FRAME_SECONDS)) is None:
                raise Busy
            self._route(stream, first)
        except Exception:
            stream.cancel = lambda: None  # The caller is to get the status, not a cancellation.
            stream.close()
            raise
        return stream

    def _count(self, client: Chain, change: int) -> None:
        with self._lock:
            self._calls += Counter({client.sha256: change})


class Inbox:
    """The calls that an `Endpoint` has routed to one negotiation."""

    listening = True

    def __init__(self) -> None:
        self._waiting: deque[Stream] = deque()
        self._wake = threading.Event()
        self._lock = threading.Lock()
        self._latest: tuple[Stream, bytes] | None = None
        self._closed = False
        self.caller: Chain | None = None

    def deliver(self, stream: Stream, ticket: bytes) -> None:
        """A caller may replace its own broken call, but may not push aside another's that is still open."""
        with self._lock:
            if self._closed or (self.caller and stream.client and stream.client.sha256 != self.caller.sha256):
                raise Busy
            if self._latest and not self._latest[0].ended and self._latest[1] != ticket:
                raise Busy
            self._latest = stream, ticket
            while self._waiting:
                self._waiting.pop().close()
            self._waiting.append(stream)
        self._wake.set()

    def poll(self, wake: threading.Event) -> Stream | None:
        self._wake = wake
        with self._lock:
            if self._closed and (not self._latest or self._latest[0].exhausted):
                raise TransportError("the listener was closed before the negotiation had ended", "CLOSED")
            return self._waiting.pop() if self._waiting else None

    def explain(self) -> str:
        return (
            "its connection broke, and it did not come back"
            if self._latest
            else "nobody trusted has connected"
        )

    def close(self) -> None:
        with self._lock:
            self._closed = True
            while self._waiting:
                self._waiting.pop().close()


def _caller(context: grpc.ServicerContext) -> Chain:
    shown = context.auth_context()
    pem = b"".join([*shown["x509_pem_cert"], *shown.get("x509_pem_cert_chain", ())])
    return Chain(dict.fromkeys(read_pem(pem)))


def _configuration(identity: Identity, roots: bytes) -> grpc.ServerCertificateConfiguration:
    return grpc.ssl_server_certificate_configuration([(identity.key_pem(), identity.certificate)], roots)


def _add_health(server: grpc.Server) -> Any:
    from grpc_health.v1 import health, health_pb2, health_pb2_grpc

    servicer = health.HealthServicer()
    servicer.set(SERVICE, health_pb2.HealthCheckResponse.SERVING)
    health_pb2_grpc.add_HealthServicer_to_server(servicer, server)
    return servicer


def _why_not(host: str, port: int) -> str:
    """gRPC says only that it failed to bind, so ask the system."""
    try:
        family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
        socket.create_server((host.strip("[]"), port), family=family).close()
    except OSError as error:
        return (error.strerror or str(error)).split(" (while")[0]
    return "gRPC could not use the address or the certificates"
