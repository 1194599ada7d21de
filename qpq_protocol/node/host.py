"""A party that a server negotiates for, in a new folder each time."""

import threading
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from qpq_protocol._util.folder import is_unfinished
from qpq_protocol.errors import InputError
from qpq_protocol.node.link import Link
from qpq_protocol.node.parties import PartyNode
from qpq_protocol.outcome import Outcome
from qpq_protocol.pki.identity import Identity
from qpq_protocol.pki.trust import Trust
from qpq_protocol.transport.endpoint import Inbox


@dataclass(frozen=True)
class Served:
    """How one of a server's negotiations ended.

    Attributes:
        partner: The name that the server knows the partner by.
        folder: This negotiation's output folder.
        outcome: What was signed, or None after an error.
        error: What `Peer.negotiate` would have raised, or None.
    """

    partner: str
    folder: Path
    outcome: Outcome | None
    error: Exception | None


@dataclass(frozen=True)
class Host:
    """All that a server needs in order to answer one partner's calls."""

    _node: PartyNode

    @property
    def identity(self) -> Identity:
        return self._node.identity

    @property
    def trust(self) -> Trust:
        """Who may call."""
        return self._node.trust[self._node.caller]

    def answer(self, partner: str, tag: str, inbox: Inbox, cancel: threading.Event) -> Served:
        """Run one negotiation. `tag` names its folder, and is the same when the caller resumes."""
        node = self._node
        unfinished = [folder for folder in node.out.glob(f"*-{tag}") if is_unfinished(folder)]
        folder = unfinished[0] if unfinished else node.out / f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{tag}"
        link = Link(node.caller, inbox)
        try:
            outcome = node.run(folder, [link], first_wait=node.limits.timeout, progress=None, cancel=cancel)
        except Exception as error:
            if unfinished and isinstance(error, InputError) and not link.stream and not link.met:
                # The data has changed since. With the folder out of the way, the caller learns to start afresh.
                folder = folder.rename(folder.with_name(f"{folder.name}-abandoned"))
            return Served(partner, folder, None, error)
        return Served(partner, folder, outcome, None)
