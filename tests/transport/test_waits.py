"""Proxies, links that go silent, health calls that stall, and a listener that is closed."""

import base64
import queue
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from qpq_protocol import InputError, TransportError, Trust
from qpq_protocol.pki.chain import CertificateError
from qpq_protocol.transport import dialer, options
from qpq_protocol.transport.dialer import dial
from qpq_protocol.transport.endpoint import Endpoint
from qpq_protocol.transport.stream import Stream
from tests.peers import ANY_PORT, free_address, impatient, meet, together
from tests.pki.authority import Issued
from tests.relay import Relay


class HttpProxy(Relay):
    """Answers CONNECT, and relays to the one address that it was given."""

    def __init__(self):
        super().__init__()
        self.requests = []

    def _join(self, near, port):
        request = b""
        with suppress(OSError):
            while not request.endswith(b"\r\n\r\n") and (more := near.recv(1)):
                request += more
            self.requests.append(request.decode())
            near.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
        super()._join(near, port)


@pytest.mark.parametrize(
    "url", ["127.0.0.1:1", "https://me:secret@127.0.0.1:1", "socks5://127.0.0.1:1", "http://", "http://[::1"]
)
def test_a_proxy_that_cannot_be_used_is_refused_and_never_skipped(stage, url):
    with pytest.raises(InputError, match="a proxy must be given as http://") as caught:
        stage.peer("cp").negotiate(free_address(), proxy=url, timeout=0.1)
    assert "secret" not in str(caught.value)


def test_a_named_proxy_is_used_whatever_no_proxy_says(stage, monkeypatch):
    for name in ("no_proxy", "no_grpc_proxy"):
        monkeypatch.setenv(name, "localhost,127.0.0.1")
    root, target = Issued("Root", ca=True), free_address().replace("127.0.0.1", "localhost")
    cp = stage.peer("cp", trust=Trust(root.pem, names="cdn.example"))
    cdn = stage.peer("cdn", identity=Issued("cdn.example", root).identity)
    with HttpProxy() as proxy, cdn.listen(ANY_PORT) as listener:
        url = f"http://me:p%40ss@{proxy.to(listener.address)}"
        outcomes = together(lambda: cp.negotiate(target, proxy=url), lambda: listener.accept(timeout=60))
    assert all(outcome.agreed for outcome in outcomes)
    assert len(proxy.requests) >= 2  # The probe, and the call.
    for request in proxy.requests:
        assert request.startswith(f"CONNECT {target} ")
        assert f"Basic {base64.b64encode(b'me:p@ss').decode()}\r\n" in request


def test_behind_a_tcp_proxy_a_listener_is_awaited_until_the_time_out(stage, monkeypatch):
    monkeypatch.setattr(dialer, "_PATIENCE_WITH_REFUSALS", 0.1)
    with Relay() as relay:
        behind = free_address()
        address = relay.to(behind)
        with pytest.raises(
            TransportError, match=r"after 1 s.*no listener behind it yet, or .* refused"
        ) as caught:
            stage.peer("cp").negotiate(address, timeout=1)
        assert caught.value.code == "TIMEOUT"

        def come_late():
            time.sleep(1)
            with stage.peer("cdn").listen(behind) as listener:
                return listener.accept(timeout=60)

        assert all(
            outcome.agreed for outcome in together(lambda: stage.peer("cp").negotiate(address), come_late)
        )


def test_what_does_not_speak_tls_is_named(stage):
    root = Issued("Root", ca=True)
    with socket.create_server(("127.0.0.1", 0)) as server:

        def answer():
            with server.accept()[0] as connection:
                connection.recv(1 << 14)
                connection.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")

        cp = stage.peer("cp", trust=Trust(root.pem, names="cdn.example"))
        error, _ = together(lambda: cp.negotiate(f"127.0.0.1:{server.getsockname()[1]}"), answer)
    assert "does not speak this protocol" in str(error)


def test_a_silent_link_is_noticed_after_two_keepalive_periods(stage, monkeypatch):
    monkeypatch.setattr(options, "KEEPALIVE_MS", 1000)
    cp, cdn, served = stage.identities["cp"], stage.identities["cdn"], queue.SimpleQueue()
    endpoint = Endpoint(ANY_PORT, cdn, cp.certificate, lambda _: None, lambda stream, _: served.put(stream))
    with closing(endpoint), Relay() as relay:
        near = dial(relay.to(endpoint.address), cp, cdn.certificate, "cdn")
        near.send([b"hello"])
        far = served.get(timeout=20)
        far.poll()
        relay.silent = True
        for end in (near, far):
            end.peek(20)  # gRPC's default would take a minute.
            assert end.ended


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["silent", "hangs up"])
def test_a_link_that_fails_midway_is_not_blamed_on_a_certificate(stage, monkeypatch, fault):
    monkeypatch.setattr(options, "KEEPALIVE_MS", 1000)
    with Relay() as relay:

        def fail(_):
            relay.silent = True
            if fault == "hangs up":
                relay._join = lambda near, _: near.close()
                relay.cut()

        error, _ = meet(*stage.peers(limits=impatient(3)), via=relay.to, progress=fail)
    assert error.code == "TIMEOUT"
    assert "certificate" not in str(error)


def test_stalled_health_calls_keep_out_neither_a_partner_nor_the_operator(stage):
    root, cp, cdn = Issued("Root", ca=True), stage.identities["cp"], stage.identities["cdn"]
    served, release = queue.SimpleQueue(), threading.Event()

    def channel(identity):
        credentials = grpc.ssl_channel_credentials(cdn.certificate, identity.key_pem(), identity.certificate)
        return grpc.secure_channel(endpoint.address, credentials, options.client_options("cdn"))

    def admit(chain):
        if chain.sha256 != cp.chain.sha256:
            raise CertificateError("a stranger")

    roots = root.pem + cp.certificate + cdn.certificate
    endpoint = Endpoint(ANY_PORT, cdn, roots, admit, lambda _, frame: served.put(frame), health=True)
    with closing(endpoint):
        stalled, watching = [], []
        for stranger in (channel(Issued(f"s{index}.example", root).identity) for index in range(5)):
            for _ in range(5):
                watch, check = (
                    stranger.stream_stream(f"/grpc.health.v1.Health/{m}") for m in ("Watch", "Check")
                )
                stalled.append(check(iter(release.wait, True)))
                watching.append(watch(iter([b""])))
                time.sleep(0.02)
        partner = dial(endpoint.address, cp, cdn.certificate, "cdn")
        partner.send([b"hello"])
        assert served.get(timeout=20) == b"hello"
        health, request = health_pb2_grpc.HealthStub(channel(cdn)), health_pb2.HealthCheckRequest()
        watch = health.Watch(request, timeout=20)
        assert health.Check(request, timeout=20).status == next(watch).status == 1
        endpoint.health.report(serving=False)
        assert health.Check(request, timeout=20).status == next(watch).status == 2
        codes = {call.code() for call in stalled}
        release.set()
    assert codes == {grpc.StatusCode.DEADLINE_EXCEEDED, grpc.StatusCode.RESOURCE_EXHAUSTED}


def test_closing_a_listener_ends_its_wait(stage):
    cancel = threading.Event()
    with ThreadPoolExecutor() as pool:
        with stage.peer("cdn").listen(ANY_PORT) as listener:
            waiting = pool.submit(listener.accept, cancel=cancel)
        try:
            assert waiting.exception(20).code == "CLOSED"
        finally:
            cancel.set()


def test_a_negotiation_whose_listener_was_closed_can_be_resumed(stage):
    cp, cdn = stage.peers(cp={"limits": impatient()})
    with cdn.listen(ANY_PORT) as listener:
        errors = together(
            lambda: cp.negotiate(listener.address, timeout=60),
            lambda: listener.accept(progress=lambda _: listener.close()),
        )
    assert [error.code for error in errors] == ["TIMEOUT", "CLOSED"]
    assert all(outcome.agreed for outcome in stage.negotiate())
    assert not list(stage.out("cdn").glob("failed-*"))


@pytest.mark.parametrize(
    "details",
    [
        "errors resolving cdn.example:7443: [field:hostname lookup error:Domain name not found]",
        "DNS resolution failed for alpn.example:7443: Domain name not found",
    ],
)
def test_a_name_that_cannot_be_looked_up_is_not_blamed_on_the_listener(stage, monkeypatch, details):
    class NotFound(grpc.RpcError):
        def code(self):
            return grpc.StatusCode.UNAVAILABLE

        def details(self):
            return details

    def frames():
        raise NotFound
        yield

    def fail(*_):
        stream = Stream()
        stream.start_reading(frames())
        return stream

    monkeypatch.setattr(dialer, "dial", fail)
    with pytest.raises(TransportError, match=r"cannot be reached .*Domain name not found"):
        stage.peer("cp").negotiate(free_address(), timeout=0.3)
