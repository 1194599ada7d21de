"""The ways in which gRPC's defaults would bite."""

import socket
import threading

import grpc
import pytest

from qpq_protocol import InputError, TransportError
from qpq_protocol.experiments.scenarios import synthetic
from qpq_protocol.limits import MAX_FRAME_BYTES
from qpq_protocol.transport import options
from qpq_protocol.transport.dialer import dial
from qpq_protocol.transport.endpoint import Endpoint
from tests.peers import ANY_PORT, free_address, meet, together
from tests.relay import Relay

PATH = f"/{options.SERVICE}/{options.METHOD}"


def test_a_busy_port_is_refused_and_named(stage):
    with stage.peer("cdn").listen(ANY_PORT) as first, pytest.raises(TransportError, match="already in use"):
        stage.peer("cdn", out=stage.out("second")).listen(first.address)


@pytest.mark.parametrize(
    "address", ["7443", "localhost", "unix:7443", "dns:///x:1", "127.0.0.1:0", "127.0.0.1:70000"]
)
def test_only_host_and_port_make_an_address(stage, address):
    with pytest.raises(InputError, match="HOST:PORT"):
        stage.peer("cp").negotiate(address)


def test_the_environments_proxy_is_ignored(stage, monkeypatch):
    for name in ("http_proxy", "https_proxy", "grpc_proxy"):
        monkeypatch.setenv(name, f"http://{free_address()}")
    for name in ("no_proxy", "no_grpc_proxy"):
        monkeypatch.delenv(name, raising=False)
    outcomes = meet(*stage.peers(), via=lambda address: address.replace("127.0.0.1", "localhost"), timeout=5)
    assert all(outcome.agreed for outcome in outcomes)


def test_a_proxy_that_the_user_names_is_asked_to_connect(stage):
    target = free_address().replace("127.0.0.1", "localhost")
    with socket.create_server(("127.0.0.1", 0)) as proxy:
        proxy.settimeout(20)
        url = f"http://127.0.0.1:{proxy.getsockname()[1]}"

        def first_request():
            with proxy.accept()[0] as connection:
                return connection.recv(200)

        request, _ = together(first_request, lambda: stage.peer("cp").negotiate(target, proxy=url, timeout=1))
    assert request.startswith(f"CONNECT {target} ".encode())


def test_there_is_no_way_in_without_a_client_certificate(stage):
    with stage.peer("cdn").listen(ANY_PORT) as listener:
        settings = options.client_options("cdn")
        anonymous = grpc.ssl_channel_credentials(stage.identities["cdn"].certificate)
        for channel in (
            grpc.insecure_channel(listener.address, settings),
            grpc.secure_channel(listener.address, anonymous, settings),
        ):
            with channel, pytest.raises(grpc.RpcError) as caught:
                next(channel.stream_stream(PATH)(iter([b""]), timeout=20))
            assert caught.value.code() is grpc.StatusCode.UNAVAILABLE


def call(stage, route):
    cp, cdn = stage.identities["cp"], stage.identities["cdn"]
    endpoint = Endpoint(ANY_PORT, cdn, cp.certificate, lambda _: None, route)
    stream = dial(endpoint.address, cp, cdn.certificate, "cdn")
    stream.send([b"hello"])
    return endpoint, stream


def test_a_handlers_exception_reaches_the_caller_as_a_bare_code(stage):
    def route(*_):
        raise RuntimeError("revenue 0.2345")

    endpoint, stream = call(stage, route)
    assert stream.peek(20) is None
    endpoint.close()
    assert stream.error.code() is grpc.StatusCode.INTERNAL
    assert "0.2345" not in repr(stream.error)


@pytest.mark.slow
def test_an_idle_call_is_pinged_and_not_dropped_for_it(stage, monkeypatch):
    monkeypatch.setattr(options, "KEEPALIVE_MS", 1000)
    cp, cdn, served = stage.identities["cp"], stage.identities["cdn"], []
    endpoint = Endpoint(
        ANY_PORT, cdn, cp.certificate, lambda _: None, lambda stream, _: served.append(stream)
    )
    with Relay() as relay:
        stream = dial(relay.to(endpoint.address), cp, cdn.certificate, "cdn")
        stream.send([b"hello"])
        threading.Event().wait(1.5)
        before = relay.bytes["up"]
        threading.Event().wait(4.5)
        assert relay.bytes["up"] > before
        served[0].send([b"still here"])
        assert stream.peek(20) == b"still here"
    endpoint.close()


@pytest.mark.slow
def test_a_market_larger_than_a_grpc_message_crosses_in_blocks(stage):
    scenario = synthetic(12_000)
    with Relay() as relay:
        outcomes = meet(*stage.peers((scenario.provider(), scenario.cdn())), via=relay.to)
    assert all(outcome.agreed for outcome in outcomes)
    assert relay.bytes["up"] + relay.bytes["down"] > MAX_FRAME_BYTES
