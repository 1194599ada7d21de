"""Judging a market that holds every user's list."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from qpq_protocol.compute.workers import Shards, Workers
from qpq_protocol.limits import MAX_BLOCK_CANDIDATES
from qpq_protocol.market.model import Block, Role
from qpq_protocol.market.terms import Terms
from qpq_protocol.protocol import manifest, opening
from qpq_protocol.protocol.method import MethodReferee, OnTheTable
from qpq_protocol.protocol.rules import Rule, Violation
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb

if TYPE_CHECKING:
    from qpq_protocol.protocol.methods.lists.market_state import MarketState

POLICY_BYTES = 8
"""The most bytes for each candidate in a block of a policy."""
_MARKET_BYTES = 48


class ListsReferee(MethodReferee):
    """The part that DCR's referee and CCR's have in common."""

    def __init__(self, terms: Terms, hellos: Mapping[Role, pb.Hello], workers: Workers | None) -> None:
        super().__init__(terms, hellos, workers)
        self.market = pb.Market()
        self.own_blocks: Shards[Block] | None = None
        """The provider's own blocks, which its node sets here so that it need not hold its market twice."""
        self._decoded: MarketState | None = None

    @property
    def decoded(self) -> "MarketState":
        """The market's blocks. Only a referee with workers has them."""
        assert self._decoded
        return self._decoded

    def on_the_table(self) -> OnTheTable | None:
        return OnTheTable(self.decoded.policy_digest, self.decoded.discount) if self.workers else None

    def check_market_size(self, market: pb.Market) -> None:
        manifest.check_catalogue_size(market.items, market.zones, market.catalogue_pages)
        counts = {
            "users": sum(shape.users for shape in market.shapes),
            "candidates": sum(shape.candidates for shape in market.shapes),
            "items": market.items,
            "zones": market.zones,
        }
        if not all(counts.values()):
            raise Violation(Rule.CATALOGUE, "the market is empty")
        if not all(1 <= shape.users <= shape.candidates <= MAX_BLOCK_CANDIDATES for shape in market.shapes):
            raise Violation(
                Rule.MARKET_SIZE, f"a block is empty or has more than {MAX_BLOCK_CANDIDATES:,} candidates"
            )
        blocks = market.catalogue_pages + len(market.shapes) * (1 + market.warm_start)
        manifest.check_counts(counts, blocks, self.hellos)

    def _check_market_blocks(self, entry: Entry) -> None:
        market = entry.message.market
        self.check_market_size(market)
        most = _most_bytes(market, _MARKET_BYTES) * (1 + market.warm_start)
        manifest.check_block_list(entry, most, first=market.catalogue_pages)
        manifest.check_catalogue_pages(entry, market.items, market.zones, market.catalogue_pages)

    def _check_user_blocks(self, entry: Entry, bytes_per_candidate: int) -> None:
        """Refuse a message unless it lists one block for each run of users, none larger than its content can be."""
        manifest.check_block_list(entry, _most_bytes(self.market, bytes_per_candidate))

    def _take_market(self, market: pb.Market, blocks: Sequence[bytes]) -> None:
        self.market, self.baseline_digest = market, market.baseline_digest
        if market.warm_start:
            opening.check_features({"warm-start"}, self.hellos)
        if self.workers:
            # Only now, since an auditor without blocks needs no compiled code.
            from qpq_protocol.protocol.methods.lists.market_state import MarketState

            self._decoded = MarketState(self.workers, self.terms, market, blocks, self.own_blocks)


def _most_bytes(market: pb.Market, bytes_per_candidate: int) -> list[int]:
    return [manifest.OVERHEAD + bytes_per_candidate * shape.candidates for shape in market.shapes]
