"""The part of judging a negotiation that needs its blocks. An auditor without them does the rest."""

from collections.abc import Sequence
from functools import cached_property

from qpq_protocol.bargaining.distributed.consensus import Start
from qpq_protocol.compute.workers import Shards, T, Workers
from qpq_protocol.market.model import Allocation, Block, Catalogue, DirectDemand, Margins, Role
from qpq_protocol.market.terms import Terms
from qpq_protocol.protocol.catalogue import decode_catalogue
from qpq_protocol.protocol.methods.lists import blocks as codec
from qpq_protocol.protocol.policy_digest import entries_of, policy_digest
from qpq_protocol.protocol.rules import Rule
from qpq_protocol.v1 import messages_pb2 as pb


class MarketState:
    """The market and the policy on the table, as every node of a negotiation holds them."""

    def __init__(
        self,
        workers: Workers,
        terms: Terms,
        market: pb.Market,
        encoded: Sequence[bytes],
        own: Shards[Block] | None,
    ) -> None:
        self.workers, self.terms = workers, terms
        pages, count = market.catalogue_pages, len(market.shapes)
        self.catalogue: Catalogue
        self.direct: DirectDemand | None
        self.catalogue, self.direct = decode_catalogue(
            encoded[:pages], market.items, market.zones, terms.caching
        )
        shapes = workers.hold([(shape.users, shape.candidates) for shape in market.shapes])
        self.blocks: Shards[Block] = own or workers.hold(encoded[pages : pages + count]).map(
            codec.decode_users, shapes, item_count=market.items, zone_count=market.zones
        )
        self.baseline = self.blocks.view(Block.baseline_policy)
        Rule.BASELINE.require(
            self._digest(self.baseline) == market.baseline_digest, "the baseline does not match its digest"
        )
        self.start: Shards[Start] | None = None
        if market.warm_start:
            self.start = _checked(workers.hold(encoded[pages + count :]).map(codec.decode_start, self.blocks))
        self.policy = self.baseline
        """The policy that would be signed if the negotiation ended now."""
        self.discount = terms.reference_discount

    @cached_property
    def policy_digest(self) -> bytes:
        """The digest of `policy`. Ask only once the method has ended."""
        return self._digest(self.policy)

    def decode_policy(self, encoded: Sequence[bytes]) -> Shards[Allocation]:
        return _checked(self.workers.hold(encoded).map(codec.decode_policy, self.blocks))

    def decode_margins(self, sender: Role, encoded: Sequence[bytes]) -> Shards[Margins]:
        held = self.workers.hold(encoded)
        return _checked(held.map(codec.decode_margins, self.blocks, may_have_floors=sender is Role.CP))

    def _digest(self, policy: Shards[Allocation]) -> bytes:
        return policy_digest(self.catalogue.items, policy.map(entries_of, self.blocks))


def _checked(decoded: Shards[T]) -> Shards[T]:
    """Make a bad block fail now, while its message is still being judged. A cluster would decode it lazily."""
    list(decoded.map(_nothing))
    return decoded


def _nothing(_: object) -> None:
    return None
