"""One long-running party with many partners."""

import hashlib
import logging
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol, Self

from cryptography.hazmat.primitives.serialization import Encoding

from qpq_protocol._util.text import quoted
from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.node.host import Host, Served
from qpq_protocol.pki.chain import CertificateError, Chain
from qpq_protocol.pki.identity import Identity
from qpq_protocol.protocol.frames import opening_sync
from qpq_protocol.transport.endpoint import Busy, Denied, Endpoint, Inbox
from qpq_protocol.transport.stream import Stream

_log = logging.getLogger(__name__)

_RELOAD_SECONDS = 1.0


class Hostable(Protocol):
    """What a server can negotiate for. In practice, a `Peer`."""

    def as_host(self) -> Host: ...


Partners = Mapping[str, Hostable]


@dataclass
class _Running:
    """A negotiation under way."""

    inbox: Inbox = field(default_factory=Inbox)
    cancel: threading.Event = field(default_factory=threading.Event)


class Server:
    """Listens until closed, and negotiates with each partner on a thread of its own.

    Args:
        address: HOST:PORT. Port 0 lets the system choose.
        partners: For each partner's name, the `Peer` to negotiate with it. All have the same identity, and
            each negotiation gets a new folder under that peer's `out`. A function is called every second and
            before each negotiation, which is how data and certificates reload; it should cache.
        limits: Its two limits on concurrency apply. Each peer's own govern the rest.
        on_end: Called after each negotiation, on that negotiation's thread.

    Raises:
        InputError: The port cannot be opened, or the partners cannot share it.
    """

    def __init__(
        self,
        address: str,
        partners: Partners | Callable[[], Partners],
        *,
        limits: Limits | None = None,
        on_end: Callable[[Served], object] | None = None,
    ) -> None:
        self._source = partners if callable(partners) else lambda: partners
        self._limits, self._on_end = limits or Limits(), on_end
        self._running: dict[tuple[str, str], _Running] = {}
        self._changed, self._reloading = threading.Condition(), threading.Lock()
        self._draining = threading.Event()
        self._reload_problem = ""
        self._partners = self._load()
        self._endpoint = Endpoint(
            address,
            *_credentials(self._partners),
            self._recognise,
            self._route,
            calls=int(self._limits.max_negotiations),
            calls_per_caller=int(self._limits.max_negotiations_per_partner),
            health=True,
        )
        threading.Thread(target=self._keep_reloading, name="qpq-reload", daemon=True).start()

    @property
    def address(self) -> str:
        return self._endpoint.address

    def close(self, grace: float = 60.0) -> None:
        """Take no new negotiations, give those under way `grace` seconds to end, and cancel the rest."""
        self._draining.set()
        self._endpoint.announce_shutdown()
        with self._changed:
            self._changed.wait_for(lambda: not self._running, grace)
            for running in self._running.values():
                running.cancel.set()
            self._changed.wait_for(lambda: not self._running, self._limits.timeout)
        self._endpoint.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _load(self) -> dict[str, Host]:
        return {name: peer.as_host() for name, peer in self._source().items()}

    def _keep_reloading(self) -> None:
        while not self._draining.wait(_RELOAD_SECONDS):
            self._reload()

    def _reload(self) -> None:
        with self._reloading:
            try:
                partners = self._load()
                if partners != self._partners:
                    self._endpoint.renew(*_credentials(partners))
                    self._partners = partners
                    _log.info("reloaded %d partners", len(partners))
                self._reload_problem = ""
            except Exception as error:
                if repr(error) != self._reload_problem:
                    # Its text may quote private data, so it is not logged.
                    _log.error(
                        "reloading failed with %s; the earlier partners stay in use", type(error).__name__
                    )
                self._reload_problem = repr(error)

    def _recognise(self, caller: Chain) -> str:
        problem = CertificateError(f"the certificate {caller} is no partner's")
        for name, host in self._partners.items():
            if (trust := host.trust).expects(caller):
                try:
                    trust.check(caller)
                    return name
                except CertificateError as error:
                    problem = error
        raise problem

    def _route(self, stream: Stream, first: bytes) -> None:
        ticket = opening_sync(first).ticket
        if len(ticket) != 16 or not stream.client:
            raise Denied
        name = self._recognise(stream.client)
        key = name, hashlib.sha256(ticket).hexdigest()[:32]
        with self._changed:
            if key not in self._running:
                if (
                    self._draining.is_set()
                    or len(self._running) >= self._limits.max_negotiations
                    or sum(other == name for other, _ in self._running)
                    >= self._limits.max_negotiations_per_partner
                ):
                    raise Busy
                self._running[key] = _Running()
                arguments = (*key, self._partners[name])
                threading.Thread(
                    target=self._negotiate, args=arguments, name="qpq-negotiation", daemon=True
                ).start()
            self._running[key].inbox.deliver(stream, ticket)

    def _negotiate(self, name: str, tag: str, host: Host) -> None:
        with self._changed:
            running = self._running[name, tag]
        try:
            self._reload()
            served = self._partners.get(name, host).answer(name, tag, running.inbox, running.cancel)
            if served.error:
                code = getattr(served.error, "code", "") or type(served.error).__name__
                _log.warning("the negotiation with %s failed: %s", quoted(name), code)
            if self._on_end:
                self._on_end(served)
        except Exception as error:
            _log.error("serving %s failed with %s", quoted(name), type(error).__name__)
        finally:
            running.inbox.close()
            with self._changed:
                del self._running[name, tag]
                self._changed.notify_all()


def _credentials(partners: Mapping[str, Host]) -> tuple[Identity, bytes]:
    """The server's identity, and every root that TLS must know."""
    if not partners:
        raise InputError("a server needs at least one partner")
    identity = next(iter(partners.values())).identity
    identity.check(listening=True)
    owners: dict[object, str] = {}
    for name, host in partners.items():
        if host.identity.fingerprint != identity.fingerprint:
            raise InputError(
                f"the partner {quoted(name)} is served with another identity, and a port has only one"
            )
        for mark in (*(pin.sha256 for pin in host.trust.pins), *host.trust.names):
            if owners.setdefault(mark, name) != name:
                raise InputError(
                    f"the partners {quoted(owners[mark])} and {quoted(name)} trust the same certificate"
                )
    # The server's own certificate is a root too, so that its operator can make health checks with it.
    roots = [host.trust.roots for host in partners.values()]
    return identity, b"".join(dict.fromkeys([*roots, identity.chain.leaf.public_bytes(Encoding.PEM)]))
