"""A port on which one negotiation is awaited."""

import threading
from collections.abc import Sequence
from typing import Any, Self

from qpq_protocol._util.folder import refuse_finished
from qpq_protocol.market.model import Role
from qpq_protocol.node.awaiting import in_thread
from qpq_protocol.node.link import Link
from qpq_protocol.node.run import Node, OnProgress
from qpq_protocol.outcome import Outcome
from qpq_protocol.protocol.frames import opening_sync
from qpq_protocol.protocol.opening import ROLES
from qpq_protocol.transport.endpoint import Endpoint, Inbox
from qpq_protocol.transport.stream import Stream


class Listener:
    """Returned by `listen`, with the port already open. Use it in a `with` block, or call `close`."""

    def __init__(self, node: Node[Any], callers: Sequence[Role], address: str) -> None:
        node.check_certificates(listening=True)
        refuse_finished(node.out)
        self._node = node
        self._inboxes = {role: Inbox() for role in callers}
        trust = node.trust[callers[0]]
        self._endpoint = Endpoint(address, node.identity, trust.roots, trust.check, self._route)

    @property
    def address(self) -> str:
        """HOST:PORT, with the port that the system chose if 0 was asked for."""
        return self._endpoint.address

    def accept(
        self,
        *,
        timeout: float | None = None,
        progress: OnProgress | None = None,
        cancel: threading.Event | None = None,
    ) -> Outcome:
        """Negotiate with the first trusted caller, after waiting for it for `timeout` seconds or for ever."""
        links = [Link(role, inbox) for role, inbox in self._inboxes.items()]
        try:
            return self._node.run(self._node.out, links, first_wait=timeout, progress=progress, cancel=cancel)
        finally:
            for inbox in self._inboxes.values():
                inbox.caller = None

    async def accept_async(
        self, *, timeout: float | None = None, progress: OnProgress | None = None
    ) -> Outcome:
        """`accept` for a running event loop. Cancelling the task cancels the negotiation."""
        return await in_thread(
            lambda relay, cancel: self.accept(timeout=timeout, progress=relay, cancel=cancel), progress
        )

    def close(self) -> None:
        for inbox in self._inboxes.values():
            inbox.close()
        self._endpoint.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _route(self, stream: Stream, first: bytes) -> None:
        sync = opening_sync(first)
        # A caller in the wrong role goes to any inbox, so that the negotiation can tell it so.
        inbox = self._inboxes.get(ROLES.get(sync.role, Role.CP)) or next(iter(self._inboxes.values()))
        inbox.deliver(stream, sync.ticket)
