"""Reading a listener's certificate, which gRPC never shows to a caller.

The handshake is dropped as soon as the certificate has arrived. So a probe sends nothing about this side, and
proves nothing about the other: it only tells which certificate gRPC should then insist on.
"""

import re
import socket
import ssl
import sys
import time
from contextlib import suppress

from qpq_protocol._util.text import quoted
from qpq_protocol.pki.chain import Chain
from qpq_protocol.transport.options import split_address, tls_name
from qpq_protocol.transport.proxy import Proxy

_SECONDS = 10.0
_LONGEST_PROXY_ANSWER = 1 << 14


class HungUp(Exception):
    """The connection was accepted, and closed before any certificate came."""


def shown_chain(address: str, server_name: str, proxy: Proxy | None) -> Chain:
    """The certificates that the listener shows to a caller who asks for `server_name`.

    Raises:
        HungUp: Something accepted the connection and closed it.
        ssl.SSLError: What answered does not speak TLS.
        OSError: The address cannot be reached, or does not answer.
        CertificateError: The certificates cannot be used.
    """
    host, port = split_address(proxy.address if proxy else address, listening=False)
    with socket.create_connection((host.strip("[]"), port), _SECONDS) as connection:
        deadline = time.monotonic() + _SECONDS
        if proxy:
            _open_tunnel(connection, address, proxy, deadline)
        try:
            return _handshake(connection, server_name, deadline)
        except ConnectionError:
            raise HungUp from None


def _open_tunnel(connection: socket.socket, address: str, proxy: Proxy, deadline: float) -> None:
    lines = filter(None, [f"CONNECT {address} HTTP/1.1", f"Host: {address}", proxy.header])
    connection.sendall("\r\n".join([*lines, "\r\n"]).encode())
    answer = b""
    while b"\r\n\r\n" not in answer and len(answer) < _LONGEST_PROXY_ANSWER:
        answer += _receive(connection, deadline)
    status = answer.splitlines()[0].decode("ascii", "replace")
    if not status.partition(" ")[2].startswith("2"):
        raise OSError(f"the proxy answered {quoted(status)}")


def _handshake(connection: socket.socket, server_name: str, deadline: float) -> Chain:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE  # `Trust` judges what is shown.
    context.set_alpn_protocols(["h2"])
    incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
    name = tls_name(server_name)
    # A common name or a URI is not fit to send as a host's name.
    hostname = name if re.fullmatch(r"([\w-]{1,63}\.){0,9}[\w-]{1,63}", name, re.ASCII) else None
    tls = context.wrap_bio(incoming, outgoing, server_hostname=hostname)
    while True:
        with suppress(ssl.SSLWantReadError):
            tls.do_handshake()
        if shown := _certificates_shown(tls):
            return Chain.from_der(shown)
        connection.sendall(outgoing.read())
        incoming.write(_receive(connection, deadline))


def _certificates_shown(tls: ssl.SSLObject) -> list[bytes]:
    """The DER certificates that have arrived so far in an unfinished handshake."""
    if sys.version_info >= (3, 13):
        return tls.get_unverified_chain()
    shown = tls._sslobj.get_unverified_chain()  # type: ignore[attr-defined]  # Private until 3.13.
    return [ssl.PEM_cert_to_DER_cert(certificate.public_bytes()) for certificate in shown or ()]


def _receive(connection: socket.socket, deadline: float) -> bytes:
    if (left := deadline - time.monotonic()) <= 0:
        raise TimeoutError("timed out")
    connection.settimeout(left)
    if not (received := connection.recv(1 << 14)):
        raise ConnectionError("the connection was closed")
    return received
