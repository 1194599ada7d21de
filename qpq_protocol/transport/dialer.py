"""Calling a listener, again and again, and working out why that fails.

gRPC's own check of a listener is looser than `Trust`, so it is never given a CA. It gets only certificates that
`Trust` has accepted: the pins, and those that a probe has found. A probe also explains a failed handshake, of
which gRPC says little more than "Socket closed".
"""

import random
import ssl
import threading
import time
from collections import deque
from concurrent.futures import Future
from enum import Enum, auto

import grpc
from cryptography.hazmat.primitives.serialization import Encoding

from qpq_protocol._util.text import quoted
from qpq_protocol.errors import InputError, TransportError
from qpq_protocol.pki.chain import CertificateError, Chain
from qpq_protocol.pki.identity import Identity
from qpq_protocol.pki.issuers import why_only_a_pin
from qpq_protocol.pki.trust import Trust
from qpq_protocol.transport.options import METHOD, SERVICE, client_options, dial_target, tunnel_options
from qpq_protocol.transport.probe import HungUp, shown_chain
from qpq_protocol.transport.proxy import Proxy
from qpq_protocol.transport.stream import Stream

_FIRST_PAUSE, _LONGEST_PAUSE = 0.02, 3.0
_PATIENCE_WITH_REFUSALS = 4.0
"""Seconds for which a listener that is up may refuse the handshake. It may be about to reload its partners."""
_SECONDS_BETWEEN_PROBES = 1.0
_SLOWEST_REFUSAL = 10.0
"""The most seconds that a refusal takes. A handshake that fails later than this met silence."""
_CERTIFICATES_KEPT = 32
"""How many probed certificates are kept. Each replica behind one address may have one of its own."""


class _Cause(Enum):
    """Why a call or a probe failed."""

    ABSENT = auto()
    UNTRUSTED = auto()
    HUNG_UP = auto()
    DENIED = auto()
    FOREIGN = auto()
    BUSY = auto()
    BROKEN = auto()


_MARKS = (
    # A failed look-up comes first: its text has the word "hostname", and the host's name may hold any other.
    (_Cause.ABSENT, ("errors resolving", "dns resolution failed")),
    (_Cause.UNTRUSTED, ("certificate_verify_failed", "not in peer certificate", "hostname")),
    (_Cause.FOREIGN, ("wrong_version_number", "alpn")),
    (
        _Cause.ABSENT,
        ("connection refused", "resol", "unreachable", "no route", "timed out", "timeout", "proxy"),
    ),
    (_Cause.HUNG_UP, ("failed to connect to all addresses",)),
)
"""Words in gRPC's account of a failure. The first row that matches gives the cause."""
_CODES = {
    grpc.StatusCode.PERMISSION_DENIED: _Cause.DENIED,
    grpc.StatusCode.UNIMPLEMENTED: _Cause.FOREIGN,
    grpc.StatusCode.RESOURCE_EXHAUSTED: _Cause.BUSY,
}
_FAILED_HANDSHAKES = (_Cause.UNTRUSTED, _Cause.HUNG_UP)


def dial(
    address: str, identity: Identity, roots: bytes, server_name: str, proxy: Proxy | None = None
) -> Stream:
    """Start one call. `wait_for_ready` is never used, since it hides certificate errors behind a time-out."""
    credentials = grpc.ssl_channel_credentials(roots, identity.key_pem(), identity.certificate)
    options = client_options(server_name, tunnel_options(address, proxy.header) if proxy else None)
    channel = grpc.secure_channel(dial_target(proxy.address if proxy else address), credentials, options)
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
    """Calls one listener, and calls again after each failure. Nothing happens until it is polled.

    Raises:
        InputError: The address or the proxy's URL is malformed, or no trusted certificate can be a listener's.
    """

    listening = False
    caller: Chain | None = None

    def __init__(self, address: str, identity: Identity, trust: Trust, proxy: str | None = None) -> None:
        dial_target(address)
        if not trust.server_names:
            raise InputError("no trusted certificate has a name, so TLS cannot accept any as a listener's")
        self._address, self._identity, self._trust = address, identity, trust
        self._proxy = Proxy.parse(proxy) if proxy else None
        self._found: deque[Chain] = deque(maxlen=_CERTIFICATES_KEPT)
        self._name = trust.server_names[0]
        """The name that the next call or probe asks for."""
        self._names_refused = 0
        self._stream: Stream | None = None
        self._probe: Future[Chain] | None = None
        self._called_at = self._call_due = self._probe_due = 0.0
        self._failing_since: float | None = None
        self._refused_since: float | None = None
        """Since when probes have found a trusted listener, while every call's handshake has failed."""
        self._was_answered = False
        self._cause, self._details = _Cause.ABSENT, "no answer"

    def poll(self, wake: threading.Event) -> Stream | None:
        if self._stream and self._stream.ended:
            self._learn(self._stream)
            self._stream = None
        if self._stream and self._stream.answered:
            self._probe = None  # Whatever it finds is out of date.
        if self._probe and self._probe.done():
            probe, self._probe = self._probe, None
            self._learn_from_probe(probe)
        if self._stream:
            return None
        now, accepted = time.monotonic(), [*self._trust.pins, *self._found]
        if not self._probe and now >= self._probe_due and (not accepted or self._cause in _FAILED_HANDSHAKES):
            self._probe = self._start_probe(wake)
        if not accepted or now < self._call_due:
            return None
        roots = b"".join(chain.leaf.public_bytes(Encoding.PEM) for chain in accepted)
        self._stream, self._called_at = (
            dial(self._address, self._identity, roots, self._name, self._proxy),
            now,
        )
        return self._stream

    def explain(self) -> str:
        address = self._address + (f" (through the proxy {self._proxy.address})" if self._proxy else "")
        details, ask = quoted(self._details, 300), f"Ask it to trust {self._identity.chain}"
        if cause := why_only_a_pin(self._identity.chain, listening=False):
            ask += f" as a pin, since its CA cannot stand for it: {cause}"
        if self._refused_since:
            hung_up = (
                f"the listener at {address} hung up during the TLS handshake, so it probably refused this "
                f"side's certificate. {ask}"
            )
        elif self._was_answered:
            hung_up = f"the connection to {address} was lost, and new ones are closed without an answer"
        else:
            hung_up = (
                f"{address} accepts connections and hangs up. Either it is a proxy or a load balancer with no "
                f"listener behind it yet, or the listener refused this side's certificate, {self._identity.chain}"
            )
        return {
            _Cause.ABSENT: f"nothing is listening at {address}, or it cannot be reached ({details})",
            _Cause.UNTRUSTED: f"the certificate of the listener at {address} is not trusted: {self._details}",
            _Cause.HUNG_UP: hung_up,
            _Cause.DENIED: f"the listener at {address} refused this side's certificate. {ask}",
            _Cause.FOREIGN: f"what listens at {address} does not speak this protocol over TLS ({details})",
            _Cause.BUSY: f"the listener at {address} is busy, shutting down, or in another negotiation",
            _Cause.BROKEN: f"the connection to {address} was lost ({details})",
        }[self._cause]

    def _learn(self, stream: Stream) -> None:
        now = time.monotonic()
        cause, details = _diagnose(stream.error)
        if stream.answered:
            self._was_answered, self._failing_since, self._probe = True, None, None
            cause = _Cause.BROKEN
        elif cause is _Cause.HUNG_UP and now - self._called_at > _SLOWEST_REFUSAL:
            cause, details = _Cause.ABSENT, "no answer"
        elif cause is _Cause.UNTRUSTED:
            # Keep what a probe has said, which is more exact.
            details = self._details if self._cause is cause else f"TLS refused it ({quoted(details, 300)})"
        self._call_due = now + self._pause()
        if cause not in _FAILED_HANDSHAKES:
            self._refused_since = None
        self._note(cause, details, hopeless=cause in (_Cause.DENIED, _Cause.FOREIGN))

    def _start_probe(self, wake: threading.Event) -> Future[Chain]:
        probe, name = Future[Chain](), self._name

        def run() -> None:
            try:
                probe.set_result(shown_chain(self._address, name, self._proxy))
            except Exception as error:
                probe.set_exception(error)
            wake.set()

        threading.Thread(target=run, name="qpq-probe", daemon=True).start()
        return probe

    def _learn_from_probe(self, probe: Future[Chain]) -> None:
        refused_since, self._refused_since = self._refused_since, None
        self._probe_due = time.monotonic() + self._pause()
        try:
            self._accept(probe.result(), refused_since)
        except CertificateError as error:
            # A listener may choose its certificate by the name that it is asked for, so each gets a turn.
            names = self._trust.server_names
            self._names_refused += 1
            self._name = names[self._names_refused % len(names)]
            self._note(_Cause.UNTRUSTED, str(error), hopeless=self._names_refused > len(names))
        except HungUp:
            self._note(_Cause.HUNG_UP, "")
        except ssl.SSLError as error:
            self._note(_Cause.FOREIGN, str(error.reason), hopeless=error.reason == "WRONG_VERSION_NUMBER")
        except (OSError, UnicodeError) as error:  # The second is for a host's name that cannot be looked up.
            self._note(_Cause.ABSENT, getattr(error, "strerror", None) or str(error))

    def _accept(self, chain: Chain, refused_since: float | None) -> None:
        """Let the next calls insist on a certificate that a probe has found, if it is trusted."""
        match, now = self._trust.check(chain), time.monotonic()
        chain.check_usage(listening=True)
        # gRPC matches fewer wildcards than `Trust` does, but always a name as the certificate spells it.
        self._name = next((name for name in match.names if name in chain.hosts), chain.hosts[0])
        self._names_refused = 0
        if not match.pin and all(chain.sha256 != known.sha256 for known in self._found):
            self._found.append(chain)
            self._call_due = now
            self._note(_Cause.ABSENT, "no answer")
        elif self._cause in _FAILED_HANDSHAKES:
            self._refused_since, self._probe_due = refused_since or now, now + _SECONDS_BETWEEN_PROBES
            self._note(
                self._cause, self._details, hopeless=now - self._refused_since > _PATIENCE_WITH_REFUSALS
            )

    def _pause(self) -> float:
        """The seconds until the next try. They grow, so that a listener that is just starting is found at once."""
        now = time.monotonic()
        self._failing_since = self._failing_since or now
        return min(_FIRST_PAUSE + (now - self._failing_since) / 5, _LONGEST_PAUSE) * random.uniform(
            0.75, 1.25
        )

    def _note(self, cause: _Cause, details: str, *, hopeless: bool = False) -> None:
        self._cause, self._details = cause, details
        if hopeless and not self._was_answered:
            raise TransportError(self.explain(), "REFUSED")


def _diagnose(error: Exception | None) -> tuple[_Cause, str]:
    if not isinstance(error, grpc.RpcError):
        return _Cause.BROKEN, "the other side closed it"
    details = error.details() or ""
    marked = (cause for cause, marks in _MARKS if any(mark in details.lower() for mark in marks))
    return _CODES.get(error.code()) or next(marked, _Cause.BROKEN), details
