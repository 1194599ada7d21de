"""Judging a message's list of blocks before any of them is received."""

import hashlib
from collections.abc import Mapping, Sequence

from qpq_protocol.limits import MAX_BLOCK_BYTES, MAX_BLOCKS, MAX_ID_BYTES
from qpq_protocol.market.model import Role
from qpq_protocol.protocol.rules import NAMES, Rule, Violation
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb

OVERHEAD = 256
"""Bytes allowed in each block beyond its arrays."""


def check_block_list(entry: Entry, most_bytes: Sequence[int] = (), *, first: int = 0) -> None:
    """Refuse a message that lists the wrong number of blocks, or one that is too large.

    After `first` blocks that the caller checks, there must be one for each of `most_bytes`, and no larger.
    """
    listed, due = entry.message.blocks, first + len(most_bytes)
    if len(listed) != due:
        raise Violation(Rule.BLOCK_LIST, f"the {entry.body} lists {len(listed)} blocks, not {due}")
    Rule.BLOCK_LIST.require(
        all(block.size <= MAX_BLOCK_BYTES and len(block.sha256) == 32 for block in listed)
        and all(block.size <= most for block, most in zip(listed[first:], most_bytes, strict=True)),
        f"the {entry.body} lists a block that is too large",
    )


def check_catalogue_size(items: int, zones: int, pages: int) -> None:
    if not (items and zones and 1 <= pages <= items + zones):
        raise Violation(Rule.CATALOGUE, "the market is empty")


def check_catalogue_pages(entry: Entry, items: int, zones: int, pages: int) -> None:
    """Refuse a message whose first blocks, the catalogue's pages, are too large for its items and zones."""
    most = pages * OVERHEAD + (items + zones) * (MAX_ID_BYTES + 32)
    Rule.BLOCK_LIST.require(
        sum(block.size for block in entry.message.blocks[:pages]) <= most,
        f"the {entry.body} lists a block that is too large",
    )


def check_counts(counts: Mapping[str, int], blocks: int, hellos: Mapping[Role, pb.Hello]) -> None:
    """Refuse a market that is past any node's limit. Each count is named as in `MarketSize`."""
    Rule.MARKET_SIZE.require(
        blocks <= MAX_BLOCKS, f"the market has more than {MAX_BLOCKS:,} blocks, the protocol's limit"
    )
    for role, greeting in hellos.items():
        for name, count in counts.items():
            limit = getattr(greeting.limits, name)
            Rule.MARKET_SIZE.require(
                count <= limit,
                f"the market has {count:,} {name}, and {NAMES[role]}'s max_{name} is {limit:,}",
            )


def describe_block(content: bytes) -> pb.BlockDigest:
    return pb.BlockDigest(sha256=hashlib.sha256(content).digest(), size=len(content))


def check_block(listed: pb.BlockDigest, content: bytes) -> None:
    Rule.BLOCK_DIGEST.require(
        len(content) == listed.size and hashlib.sha256(content).digest() == listed.sha256,
        "a block does not match its digest",
    )
