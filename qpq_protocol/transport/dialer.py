"""Calling a listener, again and again, and working out from gRPC's terse errors why that fails."""

import random
import threading
import time
from enum import Enum, auto

import grpc

from qpq_protocol._util.text import quoted
from qpq_protocol.errors import InputError, TransportError
from qpq_protocol.pki.chain import Chain
from qpq_protocol.pki.identity import Identity
from qpq_protocol.pki.trust import Trust
from qpq_protocol.transport.options import METHOD, SERVICE, client_options, dial_target
from qpq_protocol.transport.stream import Stream

_FIRST_PAUSE, _LONGEST_PAUSE = 0.02, 3.0
_PATIENCE_WITH_REFUSALS = 4.0
"""Seconds. A load balancer with nothing behind it yet hangs up just as a listener that refuses us does."""


class _Cause(Enum):
    """Why a call failed."""

    ABSENT = auto()
    UNTRUSTED = auto()
    WRONG_NAME = auto()
    HUNG_UP = auto()
    DENIED = auto()
    FOREIGN = auto()
    BUSY = auto()
    BROKEN = auto()


_MARKS = (
    (_Cause.WRONG_NAME, ("not in peer certificate", "hostname verification", "hostname mismatch")),
    (_Cause.UNTRUSTED, ("certificate_verify_failed",)),
    (_Cause.FOREIGN, ("wrong_version_number", "alpn")),
    (
        _Cause.ABSENT,
        ("connection refused", "resol", "unreachable", "no route", "timed out", "timeout", "proxy"),
    ),
    (_Cause.HUNG_UP, ("failed to connect to all addresses",)),
)
_CODES = {
    grpc.StatusCode.PERMISSION_DENIED: _Cause.DENIED,
    grpc.StatusCode.UNIMPLEMENTED: _Cause.FOREIGN,
    grpc.StatusCode.RESOURCE_EXHAUSTED: _Cause.BUSY,
}


def dial(
    address: str, identity: Identity, roots: bytes, server_name: str, proxy: str | None = None
) -> Stream:
    """Start one call. `wait_for_ready` is never used, since it hides certificate errors behind a time-out."""
    credentials = grpc.ssl_channel_credentials(roots, identity.key_pem(), identity.certificate)
    channel = grpc.secure_channel(dial_target(address), credentials, client_options(server_name, proxy))
    stream = Stream()
    method: grpc.StreamStreamMultiCallable[bytes, bytes] = channel.stream_stream(f"/{SERVICE}/{METHOD}")
    call = method(stream.frames_to_send())
    stream.cancel = call.cancel

    def clean_up() -> None:
        stream.mark_over()
        channel.close()

    stream.start_reading(call, then=clean_up)
    return stream


class Dialer:
    """Calls one listener, and calls again after each failure."""

    listening = False
    caller: Chain | None = None

    def __init__(self, address: str, identity: Identity, trust: Trust, proxy: str | None = None) -> None:
        dial_target(address)
        if not trust.server_names:
            raise InputError("no trusted certificate has a name, so TLS cannot accept any as a listener's")
        self._address, self._identity, self._trust, self._proxy = address, identity, trust, proxy
        self._stream: Stream | None = None
        self._name = 0
        self._wrong_names = 0
        self._due = 0.0
        self._failing_since: float | None = None
        self._refused_since: float | None = None
        self._was_answered = False
        self._cause, self._details = _Cause.BROKEN, "no answer"

    def poll(self, wake: threading.Event) -> Stream | None:
        if self._stream:
            if not self._stream.ended:
                return None
            self._learn(self._stream)
            self._stream = None
        if time.monotonic() < self._due:
            return None
        name = self._trust.server_names[self._name]
        self._stream = dial(self._address, self._identity, self._trust.roots, name, self._proxy)
        return self._stream

    def explain(self) -> str:
        address, details = self._address, quoted(self._details, 300)
        own = self._identity.chain
        expected = " or ".join([*map(str, self._trust.pins), *map(quoted, self._trust.names)])
        return {
            _Cause.ABSENT: f"nothing is listening at {address}, or it cannot be reached ({details})",
            _Cause.UNTRUSTED: f"the certificate of the listener at {address} is not trusted, has expired, "
            f"or lacks an intermediate; expected {expected} ({details})",
            _Cause.WRONG_NAME: f"the listener at {address} has a certificate for another name than {expected}",
            _Cause.HUNG_UP: f"the listener at {address} hung up during the TLS handshake, so it probably "
            f"refused this side's certificate. Ask it to trust {own}",
            _Cause.DENIED: f"the listener at {address} refused this side's certificate. Ask it to trust {own}",
            _Cause.FOREIGN: f"what listens at {address} does not speak this protocol over TLS ({details})",
            _Cause.BUSY: f"the listener at {address} is busy, shutting down, or in another negotiation",
            _Cause.BROKEN: f"the connection to {address} was lost ({details})",
        }[self._cause]

    def _learn(self, stream: Stream) -> None:
        now = time.monotonic()
        self._cause, self._details = _diagnose(stream.error)
        if stream.answered:
            self._was_answered, self._failing_since, self._wrong_names = True, None, 0
        self._failing_since = self._failing_since or now
        # The pause grows with the time spent failing, so a listener that is just starting is found at once.
        pause = min(_FIRST_PAUSE + (now - self._failing_since) / 5, _LONGEST_PAUSE)
        self._due = now + pause * random.uniform(0.75, 1.25)
        names = len(self._trust.server_names)
        if self._cause is _Cause.WRONG_NAME:
            self._name, self._wrong_names = (self._name + 1) % names, self._wrong_names + 1
        self._refused_since = (self._refused_since or now) if self._cause is _Cause.HUNG_UP else None
        hopeless = (
            self._cause in (_Cause.UNTRUSTED, _Cause.DENIED, _Cause.FOREIGN)
            or self._wrong_names >= names
            or now - (self._refused_since or now) > _PATIENCE_WITH_REFUSALS
        )
        if hopeless and not self._was_answered:
            raise TransportError(self.explain(), "REFUSED")


def _diagnose(error: Exception | None) -> tuple[_Cause, str]:
    if not isinstance(error, grpc.RpcError):
        return _Cause.BROKEN, "the other side closed it"
    details = error.details() or ""
    marked = (cause for cause, marks in _MARKS if any(mark in details.lower() for mark in marks))
    return _CODES.get(error.code()) or next(marked, _Cause.BROKEN), details
