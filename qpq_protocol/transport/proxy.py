"""An HTTP proxy that the user has named."""

import base64
from dataclasses import dataclass, field
from typing import Self
from urllib.parse import unquote_to_bytes, urlsplit

from qpq_protocol.errors import InputError
from qpq_protocol.transport.options import split_address

_DEFAULT_PORT = 443  # As in gRPC.


@dataclass(frozen=True)
class Proxy:
    """Where to send a CONNECT request.

    Attributes:
        address: The proxy's HOST:PORT.
        header: The header line with its user and password, or nothing.
    """

    address: str
    header: str = field(default="", repr=False)

    @classmethod
    def parse(cls, url: str) -> Self:
        """The proxy that a URL names. `InputError` never quotes a bad URL, since it may hold a password."""
        try:
            parts = urlsplit(url)
            credentials, _, address = parts.netloc.rpartition("@")
            if parts.port is None:
                address = f"{address}:{_DEFAULT_PORT}"
            split_address(address, listening=False)
            usable = parts.scheme == "http" and parts.path in ("", "/") and not parts.query + parts.fragment
        except ValueError:
            usable = False
        if not usable:
            raise InputError(
                "a proxy must be given as http://HOST:PORT or http://USER:PASSWORD@HOST:PORT. Proxies that "
                "are reached over TLS or SOCKS are not supported"
            )
        token = base64.b64encode(unquote_to_bytes(credentials)).decode()
        return cls(address, f"Proxy-Authorization: Basic {token}" if credentials else "")
