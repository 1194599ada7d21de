"""The part of judging DCR's rounds that needs their blocks."""

from collections.abc import Sequence

from qpq_protocol.bargaining.distributed.consensus import Consensus, Offer
from qpq_protocol.bargaining.distributed.pace import Arithmetic
from qpq_protocol.bargaining.distributed.stopping import Report
from qpq_protocol.market.model import Role
from qpq_protocol.protocol.methods.lists.market_state import MarketState
from qpq_protocol.protocol.rules import Rule


class Rounds:
    """The duals and the latest offers, as every node of a negotiation holds them."""

    def __init__(self, market: MarketState, arithmetic: Arithmetic) -> None:
        self._market = market
        start, market.start = market.start, None  # The rounds free it as they replace it.
        self.consensus = Consensus(
            market.blocks, market.catalogue.sizes, market.terms, start, arithmetic=arithmetic
        )
        self.offers: dict[Role, Offer] = {}

    def take_proposal(self, sender: Role, rebate: float, report: Report, encoded: Sequence[bytes]) -> None:
        offer = Offer(self._market.decode_policy(encoded), rebate, report)
        Rule.REBATE.require(
            self.consensus.admits_rebate(sender, offer), "the rebate stands for a discount outside the range"
        )
        self.consensus.take(sender, offer)
        self.offers[sender] = offer

    def prefer_latest(self) -> None:
        """Put the provider's latest proposal on the table, since it has the lowest gap so far."""
        offer = self.offers[Role.CP]
        self._market.policy, self._market.discount = offer.policy, self.consensus.discount(offer)
