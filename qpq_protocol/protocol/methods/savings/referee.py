"""Judging the savings method's messages."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, assert_never

from qpq_protocol.compute.workers import Workers
from qpq_protocol.market.model import Role
from qpq_protocol.market.terms import Terms
from qpq_protocol.protocol import manifest
from qpq_protocol.protocol.envelope import differing_fields
from qpq_protocol.protocol.method import OnTheTable
from qpq_protocol.protocol.methods.posted.referee import ANSWER_REASONS, PostedReferee, check_pieces
from qpq_protocol.protocol.methods.savings.method import SavingsBody
from qpq_protocol.protocol.methods.savings.rounded import is_rounded, value_of
from qpq_protocol.protocol.rules import Rule
from qpq_protocol.protocol.states import When
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb

if TYPE_CHECKING:
    from qpq_protocol.market.savings.posting import Posting

_BYTES_PER_ENTRY, _BYTES_FOR_LONG_NAMES = 10, 16 << 20


class Forecasts(NamedTuple):
    """What an offer says, in money. It is the provider's word, rounded down, and nobody can check it."""

    share: float
    saving: float
    cdn_gain: float

    @property
    def rebate(self) -> float:
        return self.share * max(self.saving, 0.0)


class SavingsReferee(PostedReferee):
    """Checks the posting, and that the offer says no more than it may.

    `posting` comes from blocks, so only a referee with workers has it.
    """

    def __init__(self, terms: Terms, hellos: Mapping[Role, pb.Hello], workers: Workers | None) -> None:
        super().__init__(terms, hellos, workers)
        self.posting: Posting
        self.offer = pb.Offer()

    @property
    def forecasts(self) -> Forecasts:
        """The share and the forecasts in the provider's offer. All are zero unless a deal was offered."""
        offer = self.offer
        return Forecasts(offer.savings_percent / 100, value_of(offer.saving), value_of(offer.cdn_gain))

    def on_the_table(self) -> OnTheTable:
        return OnTheTable(self.offer.policy_commitment, savings_percent=self.offer.savings_percent)

    def due_assessment(self) -> pb.Assessment:
        """The assessment that every node must compute. It says that the offer is in order, not that it is fair."""
        return pb.Assessment(cdn_gain=self.forecasts.cdn_gain, gap=math.inf, verdict=pb.VERDICT_AGREE)

    def check_blocks(self, entry: Entry) -> None:
        match body := SavingsBody(entry.body):
            case SavingsBody.CATALOGUE:
                self._check_catalogue_blocks(entry)
            case SavingsBody.POSTING:
                self.check_posted_size("posting", size := entry.message.posting.size)
                check_pieces(entry, _BYTES_PER_ENTRY * size + _BYTES_FOR_LONG_NAMES)
            case SavingsBody.OFFER | SavingsBody.ASSESSMENT:
                manifest.check_block_list(entry)
            case _:
                assert_never(body)

    def accept(self, entry: Entry, blocks: Sequence[bytes]) -> When:
        match body := SavingsBody(entry.body):
            case SavingsBody.CATALOGUE:
                self._take_catalogue(entry.message.catalogue, blocks)
            case SavingsBody.POSTING:
                if self.workers:
                    # Only now, since an auditor without blocks needs no table reader.
                    from qpq_protocol.protocol.methods.savings.blocks import decode_posting

                    self.posting = decode_posting(blocks, entry.message.posting.size, self.catalogue)
            case SavingsBody.OFFER:
                return self._take_offer(entry.message.offer)
            case SavingsBody.ASSESSMENT:
                wrong = differing_fields(entry.message.assessment, self.due_assessment())
                Rule.RULING.require(not wrong, f"the assessment has a false {', '.join(wrong)}")
                return When.POLICY
            case _:
                assert_never(body)
        return When.ALWAYS

    def _take_offer(self, offer: pb.Offer) -> When:
        require = Rule.OFFER.require
        require(offer.reason in ANSWER_REASONS, "the offer gives a reason that it cannot have")
        self.reason = offer.reason
        if offer.reason != pb.REASON_CONVERGED:
            require(
                not differing_fields(offer, pb.Offer(reason=offer.reason)), "an offer of no deal has figures"
            )
            return When.NO_DEAL
        low, high = self.terms.savings_percents
        require(low <= offer.savings_percent <= high, "the offer's share is outside the range")
        require(len(offer.policy_commitment) == 32, "the policy's commitment is not 32 bytes")
        require(
            is_rounded(offer.saving) and is_rounded(offer.cdn_gain), "a forecast does not have two digits"
        )
        require(offer.cdn_gain.digits > 0, "the offer forecasts no gain for the CDN")
        self.offer = offer
        return When.POLICY
