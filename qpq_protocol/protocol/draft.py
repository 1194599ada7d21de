"""A message before it is placed and signed."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest

from qpq_protocol.errors import InputError
from qpq_protocol.protocol.manifest import describe_block
from qpq_protocol.v1 import messages_pb2 as pb

Secrets = Callable[[str], bytes]
"""Gives 32 unguessable bytes for a purpose, the same each time within one negotiation."""


@dataclass(frozen=True)
class Draft:
    """A message with only its body, and its blocks."""

    message: pb.Message
    blocks: Iterable[bytes] = ()

    def has_blocks(self, listed: Sequence[pb.BlockDigest]) -> bool:
        """Whether its blocks are exactly those that a signed message lists."""
        pairs = zip_longest(map(describe_block, self.blocks), listed)
        return all(made and said and made.sha256 == said.sha256 for made, said in pairs)


def require_unchanged(unchanged: bool, what: str) -> None:
    if not unchanged:
        raise InputError(
            f"the output folder holds an unfinished negotiation that began with {what}. "
            "Resume it as it began, or choose another folder"
        )
