"""What it takes to speak in a negotiation."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol

from qpq_protocol.compute.workers import Shards
from qpq_protocol.errors import InputError
from qpq_protocol.market.model import Block, Role
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.rules import Rule
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb

Secrets = Callable[[str], bytes]
"""Gives 32 unguessable bytes for a purpose, the same each time within one negotiation."""


@dataclass(frozen=True)
class Draft:
    """A message with only its body, and its blocks."""

    message: pb.Message
    blocks: Iterable[bytes] = ()
    market: Shards[Block] | None = None
    """What a market's blocks encode."""


class MessageAuthor(Protocol):
    role: Role

    def draft(self, negotiation: Negotiation) -> Draft:
        """The message that is due from this node."""

    def recall(self, negotiation: Negotiation, entry: Entry) -> None:
        """Catch up with a message that this node signed before a restart. It is never signed again."""


def recall_hello(said: pb.Hello, now: pb.Hello) -> None:
    Rule.SYNC_HISTORY.require(
        said.nonce == now.nonce, "the other side holds a negotiation that this folder does not"
    )
    require_unchanged(said.inputs_commitment == now.inputs_commitment, "other data")
    require_unchanged(
        (said.mediator, said.listening) == (now.mediator, now.listening), "another mediator or listener"
    )


def require_unchanged(unchanged: bool, what: str) -> None:
    if not unchanged:
        raise InputError(
            f"the output folder holds an unfinished negotiation that began with {what}. "
            "Resume it as it began, or choose another folder"
        )
