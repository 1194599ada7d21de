"""One long-running party with many partners."""

import hashlib
import logging
import threading
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Protocol, Self

from qpq_protocol._util.files import check_writable
from qpq_protocol._util.folder import AGREEMENT, LOG
from qpq_protocol._util.lock import FolderInUse
from qpq_protocol._util.text import quoted
from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.node.host import Host, Served
from qpq_protocol.node.roster import Roster
from qpq_protocol.node.windows import OverlapGuard
from qpq_protocol.pki.chain import CertificateError, Chain
from qpq_protocol.protocol.frames import opening_sync
from qpq_protocol.transport.endpoint import Busy, Denied, Endpoint, Inbox
from qpq_protocol.transport.readiness import ReadinessPort
from qpq_protocol.transport.stream import Stream

_log = logging.getLogger(__name__)

_RELOAD_SECONDS = 1.0
_UPKEEP_SECONDS = 5.0
_DESERTED_SECONDS = 2.0
"""How long a caller may be away before its place goes to one that waits. One that is alive dials again at once."""


class Hostable(Protocol):
    """What a server can negotiate for. In practice, a `Peer`."""

    def as_host(self) -> Host: ...


Partners = Mapping[str, Hostable]


@dataclass
class _Running:
    """A negotiation under way."""

    caller: Chain
    inbox: Inbox = field(default_factory=Inbox)
    cancel: threading.Event = field(default_factory=threading.Event)


class Server:
    """Listens until closed, and negotiates with each partner on a thread of its own.

    It also finishes any folder that holds both signatures and was left unwritten by a crash or a full disk.

    Args:
        address: HOST:PORT to listen on. Port 0 lets the system choose.
        partners: For each partner's name, the `Peer` to negotiate with it. All have the same identity, and
            each negotiation gets a new folder under that peer's `out`. A function is called every second and
            before each negotiation, which is how data and certificates reload; it should cache. While it
            raises, an earlier partner stays only if the files of its trusted certificates are unchanged. A
            negotiation whose caller is no longer trusted is broken off.
        limits: Its two limits on concurrency apply. Each peer's own govern the rest.
        on_end: Called after each negotiation, on that negotiation's thread, and for each folder that the
            server finishes by itself.
        refuse_overlap: Refuse a deal whose window overlaps that of one already signed with the same partner.
            By default it is signed, with a warning in the log and in the outcome's notes.
        probe_address: HOST:PORT for `/livez` and `/readyz`, over plain HTTP. By default there is no such port.

    Raises:
        InputError: An address is not HOST:PORT, there is no partner, the partners' identities differ, two of
            them trust the same certificate, the identity cannot listen, or an output folder cannot be written.
        TransportError: A port cannot be opened.
    """

    def __init__(
        self,
        address: str,
        partners: Partners | Callable[[], Partners],
        *,
        limits: Limits | None = None,
        on_end: Callable[[Served], object] | None = None,
        refuse_overlap: bool = False,
        probe_address: str | None = None,
    ) -> None:
        source = partners if callable(partners) else lambda: partners
        self._limits, self._on_end, self._refuse_overlap = limits or Limits(), on_end, refuse_overlap
        self._running: dict[tuple[str, str], _Running] = {}
        self._turns_to_sign: dict[str, threading.Lock] = defaultdict(threading.Lock)
        self._changed, self._draining = threading.Condition(), threading.Event()
        self._looked_at: dict[tuple[str, Path], tuple[Host, int, int | None]] = {}
        """Unfinished folders that need no second look while the partner's settings and their files stay."""
        self._failing: set[Path] = set()
        """Signed folders whose writing has failed, and has been reported."""
        self._roster = Roster(lambda: {name: peer.as_host() for name, peer in source().items()})
        self._endpoint = Endpoint(
            address,
            self._roster.identity,
            self._roster.roots,
            self._roster.recognise,
            self._route,
            calls=int(self._limits.max_negotiations),
            calls_per_caller=int(self._limits.max_negotiations_per_partner),
            health=True,
        )
        try:
            health = self._endpoint.health
            self._probe = ReadinessPort(probe_address, lambda: health.serving) if probe_address else None
        except BaseException:
            self._endpoint.close()
            raise
        threading.Thread(target=self._keep_reloading, name="qpq-reload", daemon=True).start()
        self._upkeep = threading.Thread(target=self._keep_up, name="qpq-upkeep", daemon=True)
        self._upkeep.start()

    @property
    def address(self) -> str:
        """HOST:PORT, with the port that the system chose if 0 was asked for."""
        return self._endpoint.address

    @property
    def probe_address(self) -> str | None:
        """The same for the probes' port, if there is one."""
        return self._probe.address if self._probe else None

    def close(self, grace: float = 60.0) -> None:
        """Take no new negotiations, give those under way `grace` seconds to end, and cancel the rest.

        One whose caller is not connected is left unfinished instead, for the next server to resume.
        """
        with self._changed:
            self._draining.set()
            self._endpoint.health.report(serving=False)
            self._changed.wait_for(lambda: not self._running, grace)
            for running in self._running.values():
                if running.inbox.deserted_for:
                    running.inbox.close("the server stopped while the caller was away")
                else:
                    running.cancel.set()
            self._changed.wait_for(lambda: not self._running, self._limits.timeout)
        if threading.current_thread() is not self._upkeep:
            self._upkeep.join(self._limits.timeout)
        self._endpoint.close()
        if self._probe:
            self._probe.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _keep_reloading(self) -> None:
        while not self._draining.wait(_RELOAD_SECONDS):
            self._reload()
            self._let_go_of_wanted_folders()

    def _let_go_of_wanted_folders(self) -> None:
        with self._changed:
            under_way = list(self._running.items())
        for (name, tag), running in under_way:
            with suppress(OSError):
                if (host := self._roster.hosts.get(name)) and host.is_wanted(tag):
                    running.inbox.hang_up(
                        "the caller has moved on, and this negotiation is taken up elsewhere"
                    )

    def _reload(self) -> None:
        def on_change() -> None:
            self._endpoint.renew(self._roster.identity, self._roster.roots)
            self._hang_up_on_the_untrusted()
            self._check_health()

        self._roster.reload(on_change)

    def _hang_up_on_the_untrusted(self) -> None:
        """Hang up on each caller that is no longer trusted.

        Otherwise a withdrawn certificate could still get a deal, on a call that was already open.
        """
        with self._changed:
            under_way = list(self._running.items())
        for (name, _), running in under_way:
            with suppress(CertificateError):
                if self._roster.recognise(running.caller) == name:
                    continue
            running.inbox.hang_up(f"the certificate {running.caller} is no longer trusted as {quoted(name)}")

    def _keep_up(self) -> None:
        while not self._draining.is_set():
            try:
                self._check_health()
                self._finish_signed_folders()
            except Exception as error:
                _log.error("finishing signed folders failed with %s", type(error).__name__)
            self._draining.wait(_UPKEEP_SECONDS)

    def _check_health(self) -> None:
        """Update the health status. A server is healthy while it could serve some partner."""
        problem = "it has no partner"
        for host in self._roster.hosts.values():
            try:
                host.identity.check(listening=True)
                check_writable(host.out)
                problem = ""
                break
            except InputError as error:
                problem = str(error)
        with self._changed:
            if not self._draining.is_set():
                if problem and self._endpoint.health.serving:
                    _log.error("not serving: %s", problem)
                elif not problem and not self._endpoint.health.serving:
                    _log.info("serving again")
                self._endpoint.health.report(serving=not problem)

    def _finish_signed_folders(self) -> None:
        hosts = self._roster.hosts
        # A host that a reload has replaced holds its tables in memory for as long as it is remembered.
        self._looked_at = {key: seen for key, seen in self._looked_at.items() if seen[0] in hosts.values()}
        for name, host in hosts.items():
            for folder in host.unfinished():
                with suppress(FolderInUse, FileNotFoundError):
                    self._finish(name, host, folder)

    def _finish(self, name: str, host: Host, folder: Path) -> None:
        state = host, (folder / LOG).stat().st_size, _modified(folder / AGREEMENT)
        tag = folder.name.rpartition("-")[2]
        if self._looked_at.get((name, folder)) == state or (name, tag) in self._running:
            return
        served = host.finish(name, folder, partial(self._roster.is_another, name))
        if served and isinstance(served.error, OSError):  # It may pass, so try again, but say so only once.
            if folder in self._failing:
                return
            self._failing.add(folder)
        else:
            self._looked_at[name, folder] = state
        if served:
            self._report(served)

    def _route(self, stream: Stream, first: bytes) -> None:
        ticket = opening_sync(first).ticket
        if len(ticket) != 16 or not stream.client:
            raise Denied("it did not open with a Sync and a ticket")
        name, tag = self._roster.recognise(stream.client), hashlib.sha256(ticket).hexdigest()[:32]
        if (
            (name, tag) not in self._running
            and (host := self._roster.hosts.get(name))
            and not host.ask_for(tag)
        ):
            raise Busy(f"another server is running this negotiation with {quoted(name)}")
        with self._changed:
            if (name, tag) not in self._running:
                self._require_room(name)
                self._running[name, tag] = _Running(stream.client)
                threading.Thread(
                    target=self._negotiate, args=(name, tag), name="qpq-negotiation", daemon=True
                ).start()
            self._running[name, tag].inbox.deliver(stream, ticket)

    def _require_room(self, name: str) -> None:
        """Raise `Busy` if no further negotiation may start.

        One whose caller has gone then makes room for the next try.
        """
        if self._draining.is_set():
            raise Busy("the server is stopping")
        own = [running for (partner, _), running in self._running.items() if partner == name]
        for limit, rivals in (
            ("max_negotiations_per_partner", own),
            ("max_negotiations", list(self._running.values())),
        ):
            if len(rivals) >= getattr(self._limits, limit):
                inbox = max((running.inbox for running in rivals), key=lambda inbox: inbox.deserted_for)
                if inbox.deserted_for > _DESERTED_SECONDS:
                    inbox.close("the caller went away and another needed its place. It can still be resumed")
                raise Busy(f"{quoted(name)} would pass {limit}")

    def _negotiate(self, name: str, tag: str) -> None:
        with self._changed:
            running = self._running[name, tag]
            turn = self._turns_to_sign[name]
        try:
            self._reload()
            host = self._roster.hosts.get(name)
            if not host or self._roster.recognise(running.caller) != name:
                return  # The reload has withdrawn the trust. The caller's next try is refused.
            is_another = partial(self._roster.is_another, name)
            guard = partial(OverlapGuard, is_another=is_another, refuse=self._refuse_overlap)
            if served := host.answer(name, tag, running.inbox, running.cancel, guard, turn):
                self._report(served)
        except CertificateError as error:
            _log.warning("refused a call: %s", error)
        except Exception as error:
            _log.error("serving %s failed with %s", quoted(name), type(error).__name__)
        finally:
            running.inbox.close()
            with self._changed:
                del self._running[name, tag]
                self._changed.notify_all()

    def _report(self, served: Served) -> None:
        if served.error:
            code = getattr(served.error, "code", "") or type(served.error).__name__
            _log.warning("the negotiation with %s failed: %s", quoted(served.partner), code)
        if self._on_end:
            self._on_end(served)


def _modified(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.exists() else None
