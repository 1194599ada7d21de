"""A plain HTTP port for an orchestrator's probes, which seldom have a client certificate."""

import socket
import socketserver
import threading
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

from qpq_protocol.errors import TransportError
from qpq_protocol.transport.options import split_address

_REQUEST_SECONDS = 2.0
_MOST_CONNECTIONS = 32


class ReadinessPort(socketserver.ThreadingTCPServer):
    """Answers `GET /livez` with 200, and `GET /readyz` with 200 or 503. It tells nothing else.

    Raises:
        TransportError: The port cannot be opened.
    """

    allow_reuse_address = daemon_threads = True

    def __init__(self, address: str, is_ready: Callable[[], bool]) -> None:
        host, port = split_address(address, listening=True)
        self.address_family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
        self.is_ready, self._places = is_ready, threading.Semaphore(_MOST_CONNECTIONS)
        try:
            super().__init__((host.strip("[]"), port), _Handler)
        except OSError as error:
            raise TransportError(f"cannot listen on {address}: {error.strerror}", "CANNOT_LISTEN") from None
        self.address = f"{host}:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, args=(0.1,), name="qpq-readiness", daemon=True).start()

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._places.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            super().finish_request(request, client_address)
        finally:
            self._places.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """Ignore a failed request, such as a probe that hangs up early. The base class would print a traceback."""


class _Handler(BaseHTTPRequestHandler):
    """One request to a `ReadinessPort`."""

    server: ReadinessPort
    timeout = _REQUEST_SECONDS

    def do_GET(self) -> None:
        ready = HTTPStatus.OK if self.server.is_ready() else HTTPStatus.SERVICE_UNAVAILABLE
        self.send_response_only(
            {"/livez": HTTPStatus.OK, "/readyz": ready}.get(self.path, HTTPStatus.NOT_FOUND)
        )
        self.send_header("Content-Length", "0")
        self.end_headers()

    def version_string(self) -> str:
        return "qpq"

    def log_message(self, format: str, *args: Any) -> None:
        """Drop the request's log line, since the library prints nothing."""
