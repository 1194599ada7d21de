"""Addresses, and the gRPC settings that both ends must agree on."""

import ipaddress
import re

from qpq_protocol._util.text import quoted
from qpq_protocol.errors import InputError
from qpq_protocol.limits import MAX_FRAME_BYTES

SERVICE = "qpq_protocol.v1.NegotiationService"
METHOD = "Exchange"

KEEPALIVE_MS = 20_000
"""The time between pings. A server drops a caller that pings too often, so both sides derive from this."""

Options = list[tuple[str, int | str]]


def shared_options() -> Options:
    return [
        # Above the protocol's own limit, so that a frame just past it is refused by rule, not by a reset.
        ("grpc.max_receive_message_length", 2 * MAX_FRAME_BYTES),
        ("grpc.keepalive_time_ms", KEEPALIVE_MS),
        ("grpc.keepalive_timeout_ms", KEEPALIVE_MS),
        ("grpc.http2.ping_timeout_ms", KEEPALIVE_MS),  # Newer releases of gRPC go by this one.
        ("grpc.http2.max_pings_without_data", 0),
        # The default window of 64 KiB would cost a large proposal several extra round trips.
        ("grpc.http2.lookahead_bytes", MAX_FRAME_BYTES),
    ]


def server_options() -> Options:
    return [
        *shared_options(),
        ("grpc.so_reuseport", 0),  # Or a second server would silently take half of the calls.
        ("grpc.http2.min_ping_interval_without_data_ms", KEEPALIVE_MS // 2),
        ("grpc.max_connection_idle_ms", 3 * KEEPALIVE_MS),
    ]


def client_options(server_name: str, tunnel: Options | None = None) -> Options:
    return [
        *shared_options(),
        ("grpc.ssl_target_name_override", tls_name(server_name)),
        ("grpc.use_local_subchannel_pool", 1),  # Or a new attempt would inherit the last one's back-off.
        ("grpc.enable_retries", 0),
        ("grpc.service_config_disable_resolution", 1),
        ("grpc.enable_http_proxy", 0),
        *(tunnel or []),
    ]


def tunnel_options(address: str, header: str) -> Options:
    """The options that tunnel to `address` through a channel's target, which is a proxy.

    `grpc.http_proxy` would go round the proxy whenever `no_proxy` matches.
    """
    headers: Options = [("grpc.http_connect_headers", header.replace(": ", ":"))] if header else []
    return [("grpc.http_connect_server", address), *headers]


def tls_name(name: str) -> str:
    """A name to ask a listener for. gRPC takes a wildcard right under a top-level domain only literally."""
    return "any" + name[1:] if name.startswith("*.") and name.count(".") > 1 else name


def split_address(address: str, *, listening: bool) -> tuple[str, int]:
    """The host and the port of HOST:PORT. It refuses the `unix:` paths and resolver URIs that gRPC would take."""
    match = re.fullmatch(r"([A-Za-z0-9_.-]+|\[[0-9A-Fa-f:.]+\]):([0-9]{1,5})", address)
    if (
        not match
        or not (0 if listening else 1) <= int(match[2]) <= 65535
        or match[1] in ("unix", "unix-abstract")
    ):
        raise InputError(f"an address must be HOST:PORT, such as 127.0.0.1:7443, not {quoted(address)}")
    return match[1], int(match[2])


def dial_target(address: str) -> str:
    host, _ = split_address(address, listening=False)
    try:
        return f"ipv{ipaddress.ip_address(host.strip('[]')).version}:{address}"
    except ValueError:
        return f"dns:///{address}"
