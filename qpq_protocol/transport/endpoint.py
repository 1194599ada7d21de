"""A listening port. It admits calls and hands them on; no computation runs in its handlers."""

import logging
import math
import socket
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

import grpc

from qpq_protocol.errors import TransportError
from qpq_protocol.pki.chain import CertificateError, Chain, read_pem
from qpq_protocol.pki.identity import Identity
from qpq_protocol.transport.health import HEALTH_SERVICE, Health, Method
from qpq_protocol.transport.options import METHOD, SERVICE, server_options, split_address
from qpq_protocol.transport.stream import Stream

_log = logging.getLogger(__name__)

_FIRST_FRAME_SECONDS = 10.0
_SPARE_CALLS = 8
"""How many calls are allowed beyond the negotiations' own, such as those that are being turned away."""
_HEALTH_CALLS, _HEALTH_CALLS_PER_CALLER = 32, 8
"""The most health calls at once. They have threads of their own, so that they never keep a partner out."""
_STRANGERS = object()
"""Stands for every caller that TLS lets in and that is no partner. They share one allowance."""


class Denied(Exception):
    """The caller is not a partner."""


class Busy(Exception):
    """The caller may try again later."""


Router = Callable[[Stream, bytes], None]
"""Takes a new call and its first frame, and either passes the call on or raises `Denied` or `Busy`."""


class _Allowance:
    """Counts the calls that are open, against a limit for each caller and one for all."""

    def __init__(self, per_caller: int, total: float = math.inf) -> None:
        self._per_caller, self._total = per_caller, total
        self._open: Counter[Hashable] = Counter()
        self._lock = threading.Lock()

    def take(self, caller: Hashable, context: grpc.ServicerContext) -> None:
        """Count a call until it ends, or raise `Busy`."""
        with self._lock:
            if self._open[caller] >= self._per_caller or self._open.total() >= self._total:
                raise Busy("it has too many calls open")
            self._open[caller] += 1
        if not context.add_callback(lambda: self._release(caller)):
            self._release(caller)

    def _release(self, caller: Hashable) -> None:
        with self._lock:
            self._open -= Counter([caller])


class Endpoint:
    """An open port that hands on the calls of trusted callers.

    Args:
        roots: The certificates by which TLS lets a caller in.
        admit: Says who a caller is, or raises `CertificateError` for one that is not a partner. Calls are
            counted by what it returns, since one partner may hold any number of certificates.
        calls: The negotiations that may run at once.
        calls_per_caller: The same for one caller. Each may have a second call, which replaces a broken one.
        health: Serve `grpc.health.v1.Health` too.

    Raises:
        TransportError: The port cannot be opened.
    """

    def __init__(
        self,
        address: str,
        identity: Identity,
        roots: bytes,
        admit: Callable[[Chain], Hashable],
        route: Router,
        *,
        calls: int = 2,
        calls_per_caller: int = 2,
        health: bool = False,
    ) -> None:
        host, port = split_address(address, listening=True)
        self._identity, self._admit, self._route = identity, admit, route
        self._exchanges = _Allowance(2 * calls_per_caller)
        self._health_calls = _Allowance(_HEALTH_CALLS_PER_CALLER, _HEALTH_CALLS)
        self._renewal: grpc.ServerCertificateConfiguration | None = None
        self.health = Health()
        services = [_service(SERVICE, {METHOD: self._exchange})]
        threads = 2 * calls + _SPARE_CALLS
        if health:
            counted = {
                name: partial(self._check_health, method) for name, method in self.health.methods.items()
            }
            services.append(_service(HEALTH_SERVICE, counted))
            threads += _HEALTH_CALLS
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix="qpq-call")
        self._server = grpc.server(
            self._pool, services, options=server_options(), maximum_concurrent_rpcs=threads
        )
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
        """Use this identity and these roots for later handshakes. Open connections go on as they are."""
        self._identity, self._renewal = identity, _configuration(identity, roots)

    def close(self) -> None:
        self._server.stop(grace=0.5).wait(5)
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _fetch_renewal(self) -> Any:
        renewal, self._renewal = self._renewal, None
        return renewal

    def _check_health(
        self, method: Method, requests: Iterator[bytes], context: grpc.ServicerContext
    ) -> Iterator[bytes]:
        caller: Hashable = _STRANGERS
        with suppress(CertificateError):
            client = _caller(context)
            caller = client.sha256 if client.sha256 == self._identity.chain.sha256 else self._admit(client)
        self._health_calls.take(caller, context)
        return method(requests, context)

    def _exchange(self, requests: Iterator[bytes], context: grpc.ServicerContext) -> Iterator[bytes]:
        client = _caller(context)
        self._exchanges.take(self._admit(client), context)
        stream = Stream(client)
        stream.cancel = context.cancel
        if not context.add_callback(stream.mark_over):
            stream.mark_over()
        stream.start_reading(requests)
        try:
            if (first := stream.peek(_FIRST_FRAME_SECONDS)) is None:
                raise Busy("it sent nothing")
            self._route(stream, first)
        except Exception:
            stream.cancel = lambda: None  # The caller is to get the status, not a cancellation.
            stream.close()
            raise
        return stream.frames_to_send()


class Inbox:
    """The calls that an `Endpoint` has routed to one negotiation."""

    listening = True

    def __init__(self) -> None:
        self._waiting: deque[Stream] = deque()
        self._wake = threading.Event()
        self._lock = threading.Lock()
        self._latest: tuple[Stream, bytes] | None = None
        self._closed_because = ""
        self.caller: Chain | None = None

    @property
    def deserted_for(self) -> float:
        """The seconds since its latest call ended. Zero while that is open, and before the first."""
        return max(time.monotonic() - self._latest[0].ended_at, 0.0) if self._latest else 0.0

    def deliver(self, stream: Stream, ticket: bytes) -> None:
        """Queue a call for `poll`, or raise `Busy`. It may replace its caller's own, but not another's open call."""
        with self._lock:
            taken = self._latest and not self._latest[0].ended and self._latest[1] != ticket
            if self._closed_because:
                raise Busy("its negotiation is ending")
            if taken or not self._is_the_callers(stream):
                raise Busy("another caller's negotiation is under way")
            self._latest = stream, ticket
            while self._waiting:
                self._waiting.pop().close()
            self._waiting.append(stream)
        self._wake.set()

    def poll(self, wake: threading.Event) -> Stream | None:
        self._wake = wake
        with self._lock:
            if self._closed_because and (not self._latest or self._latest[0].exhausted):
                raise TransportError(self._closed_because, "CLOSED")
            stream = self._waiting.pop() if self._waiting else None
        # It may have come before a resumed negotiation had read from its log who the caller is.
        if stream and not self._is_the_callers(stream):
            stream.close()
            return None
        return stream

    def explain(self) -> str:
        return (
            "its connection broke, and it did not come back"
            if self._latest
            else "nobody trusted has connected"
        )

    def close(self, because: str = "the listener was closed before the negotiation had ended") -> None:
        """Take no more calls. Once the latest has ended, `poll` raises `TransportError` with this reason."""
        with self._lock:
            self._closed_because = self._closed_because or because
            while self._waiting:
                self._waiting.pop().close()

    def hang_up(self, because: str) -> None:
        """`close`, and end the open call too. The negotiation stays fit to resume."""
        self.close(because)
        if self._latest:
            self._latest[0].close()

    def _is_the_callers(self, stream: Stream) -> bool:
        return not (self.caller and stream.client) or stream.client.sha256 == self.caller.sha256


def _caller(context: grpc.ServicerContext) -> Chain:
    shown = context.auth_context()
    pem = b"".join([*shown["x509_pem_cert"], *shown.get("x509_pem_cert_chain", ())])
    return Chain(dict.fromkeys(read_pem(pem)))


def _configuration(identity: Identity, roots: bytes) -> grpc.ServerCertificateConfiguration:
    return grpc.ssl_server_certificate_configuration([(identity.key_pem(), identity.certificate)], roots)


def _service(name: str, methods: Mapping[str, Method]) -> grpc.GenericRpcHandler:
    handlers: dict[str, Any] = {
        method_name: grpc.stream_stream_rpc_method_handler(partial(_with_bare_codes, method))
        for method_name, method in methods.items()
    }
    return grpc.method_handlers_generic_handler(name, handlers)


def _with_bare_codes(
    method: Method, requests: Iterator[bytes], context: grpc.ServicerContext
) -> Iterator[bytes]:
    """Run a method, and turn any exception into a bare status code. gRPC would send its text to the caller."""
    try:
        yield from method(requests, context)
    except (CertificateError, Denied) as error:
        _log_once_a_minute(logging.WARNING, f"refused a call: {error}")
        context.set_code(grpc.StatusCode.PERMISSION_DENIED)
    except Busy as error:
        _log_once_a_minute(logging.INFO, f"told a caller to try later: {error}")
        context.set_code(grpc.StatusCode.RESOURCE_EXHAUSTED)
    except Exception as error:
        _log.error("a call failed with %s", type(error).__name__)
        context.set_code(grpc.StatusCode.INTERNAL)


def _log_once_a_minute(level: int, line: str) -> None:
    """Log a line unless it was logged this minute, since a caller that is turned away keeps trying."""
    _log_once(level, line, int(time.monotonic() / 60))


@lru_cache(maxsize=256)
def _log_once(level: int, line: str, _minute: int) -> None:
    _log.log(level, "%s", line)


def _why_not(host: str, port: int) -> str:
    """The system's reason why a port cannot be opened. gRPC says only that it failed to bind."""
    try:
        family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
        socket.create_server((host.strip("[]"), port), family=family).close()
    except OSError as error:
        return (error.strerror or str(error)).split(" (while")[0]
    return "gRPC could not use the address or the certificates"
