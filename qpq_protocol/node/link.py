"""Keeping one other node's copy of the transcript up to date, over calls that may break at any time."""

import threading
from collections.abc import Sequence

from qpq_protocol.market.model import Role
from qpq_protocol.protocol.frames import encode_frame, message_frames
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.opening import ROLES, WIRE_ROLES
from qpq_protocol.protocol.rules import NAMES, Rule
from qpq_protocol.protocol.transcript import Entry, Transcript
from qpq_protocol.transport.stream import Stream, StreamSource
from qpq_protocol.v1.service_pb2 import Frame, Sync

_MOST_FRUITLESS_CALLS = 3


class Link:
    """The connection to one other node, and how much of the transcript that node holds."""

    def __init__(self, remote: Role, source: StreamSource) -> None:
        self.remote, self.source = remote, source
        self.stream: Stream | None = None
        self.synced = False
        """Whether the current call has opened with the other node's `Sync`."""
        self.met = False
        """Whether any call has opened with a `Sync`."""
        self.claimed = 0
        """How many messages the other node held when the call opened."""
        self.held = 0
        """How many messages it is known to hold now."""
        self._sent = 0
        self._calls_without_news = 0

    @property
    def is_flapping(self) -> bool:
        """Whether call after call has opened and no message has come of it. Its traffic is then no progress."""
        return self._calls_without_news > _MOST_FRUITLESS_CALLS

    def renew(self, wake: threading.Event) -> bool:
        """Switch to a new call, if there is one."""
        if self.stream and self.stream.ended:
            if not self.stream.exhausted:
                return False  # Its last frames may hold an abort, or the final signature.
            self.drop()
        if not (stream := self.source.poll(wake)):
            return False
        self.drop()
        self.stream, stream.wake = stream, wake
        return True

    def drop(self, *, flush: bool = False) -> None:
        if self.stream:
            self.stream.close(flush=flush)
        self.stream, self.synced = None, False

    def send_sync(self, own: Role, transcript: Transcript, ticket: bytes) -> None:
        sync = Sync(role=WIRE_ROLES[own], messages=len(transcript), transcript=transcript.hashes[-1])
        if not self.source.listening:
            sync.ticket = ticket
        if self.stream:
            self.stream.send([encode_frame(Frame(sync=sync))])

    def take_sync(self, sync: Sync, transcript: Transcript) -> None:
        role = ROLES.get(sync.role)
        found = NAMES[role] if role else "of no known role"
        Rule.SYNC_ROLE.require(
            role is self.remote, f"the other side is {found}, where {NAMES[self.remote]} was expected"
        )
        # If the other node holds more, it makes this check, and every message that it sends repeats it.
        Rule.SYNC_HISTORY.require(
            sync.messages > len(transcript) or sync.transcript == transcript.hashes[sync.messages],
            "the two sides hold different negotiations",
        )
        self.held = sync.messages
        if not self.synced:
            self.claimed = self._sent = sync.messages
            self.synced = self.met = True
            self._calls_without_news += 1

    def note_received(self, entry: Entry, count: int) -> None:
        self.held, self._sent = max(self.held, count), max(self._sent, count)
        self._calls_without_news = 0
        if entry.sender is self.remote:
            self.source.caller = entry.chain

    def is_behind(self, transcript: Transcript) -> bool:
        return self.synced and self._sent < len(transcript)

    def catch_up(self, negotiation: Negotiation, blocks: Sequence[Sequence[bytes]]) -> None:
        """Queue the messages that the other node lacks. The caller has made them durable."""
        transcript = negotiation.transcript
        while self.stream and self.is_behind(transcript):
            entry = transcript.entries[self._sent]
            visible = blocks[self._sent] if negotiation.blocks_go_to(entry, self.remote) else ()
            self.stream.send(message_frames(entry.envelope, visible))
            self._sent += 1
