"""A port on which one negotiation is awaited."""

import threading
from collections.abc import Sequence
from typing import Self

from qpq_protocol._util.folder import refuse_finished
from qpq_protocol.market.model import Role
from qpq_protocol.node.awaiting import in_thread
from qpq_protocol.node.link import Link
from qpq_protocol.node.run import Node, OnProgress
from qpq_protocol.outcome import Outcome
from qpq_protocol.pki.chain import CertificateError, Chain
from qpq_protocol.pki.trust import TrustMatch
from qpq_protocol.protocol.frames import opening_sync
from qpq_protocol.protocol.opening import ROLES
from qpq_protocol.transport.endpoint import Endpoint, Inbox
from qpq_protocol.transport.stream import Stream


class Listener:
    """An open port on which one negotiation is awaited.

    `Peer.listen` and `Mediator.listen` make one. Use it in a `with` block, or call `close`.

    Raises:
        InputError: The address is not HOST:PORT, a certificate cannot be used, or the output folder already
            holds a result.
        TransportError: The port cannot be opened.
    """

    def __init__(self, node: Node, callers: Sequence[Role], address: str) -> None:
        node.check_certificates(listening=True)
        refuse_finished(node.out)
        self._node = node
        self._inboxes = {role: Inbox() for role in callers}
        roots = b"".join(dict.fromkeys(node.trust[role].roots for role in callers))
        self._endpoint = Endpoint(address, node.identity, roots, self._admit, self._route)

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
        """Negotiate with the first trusted caller. No deal is an outcome, not an error.

        Args:
            timeout: Seconds to wait for the caller. By default, until the listener is closed.
            progress: Called with the ruling on each round.
            cancel: Set it from any thread to end the negotiation, and tell the other side so.

        Raises:
            InputError: This side's data, certificates or output folder cannot be used.
            TransportError: Nobody came in time, the caller went silent, or the listener was closed.
                Listening again with the same folder resumes the negotiation.
            StoppedError: `cancel` was set.
            NegotiationError: Any other ending without a signed outcome. Its subclass says why.
        """
        links = [Link(role, inbox) for role, inbox in self._inboxes.items()]
        try:
            return self._node.run(self._node.out, links, first_wait=timeout, progress=progress, cancel=cancel)
        finally:
            for inbox in self._inboxes.values():
                inbox.caller = None

    async def accept_async(
        self, *, timeout: float | None = None, progress: OnProgress | None = None
    ) -> Outcome:
        """`accept` for a running event loop. Cancelling the task cancels the negotiation.

        `timeout`, `progress` and the errors are those of `accept`. `progress` is called on the loop.
        """
        return await in_thread(
            lambda relay, cancel: self.accept(timeout=timeout, progress=relay, cancel=cancel), progress
        )

    def close(self) -> None:
        """Close the port. An `accept` that is waiting or negotiating on another thread then ends."""
        for inbox in self._inboxes.values():
            inbox.close()
        self._endpoint.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _admit(self, caller: Chain) -> TrustMatch:
        problems = []
        for role in self._inboxes:
            try:
                return self._node.trust[role].check(caller)
            except CertificateError as error:
                problems.append(str(error))
        raise CertificateError("; ".join(dict.fromkeys(problems)))

    def _route(self, stream: Stream, first: bytes) -> None:
        sync = opening_sync(first)
        role = ROLES.get(sync.role)
        if role is None or role not in self._inboxes:
            role = next(iter(self._inboxes))  # So that the negotiation can tell the caller of its mistake.
        assert stream.client
        self._node.trust[role].check(stream.client)  # A third party may trust each role on its own.
        self._inboxes[role].deliver(stream, sync.ticket)
