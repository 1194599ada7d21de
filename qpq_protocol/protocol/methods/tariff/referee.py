"""Judging the tariff's messages."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, assert_never

from qpq_protocol.compute.workers import Workers
from qpq_protocol.market.model import Role
from qpq_protocol.market.terms import Terms
from qpq_protocol.protocol import manifest
from qpq_protocol.protocol.envelope import differing_fields
from qpq_protocol.protocol.method import OnTheTable
from qpq_protocol.protocol.methods.posted.referee import ANSWER_REASONS, PostedReferee, check_pieces
from qpq_protocol.protocol.methods.tariff.method import TariffBody
from qpq_protocol.protocol.rules import Rule, Violation
from qpq_protocol.protocol.states import When
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb

if TYPE_CHECKING:
    from qpq_protocol.market.tariff.posting import Tariff
    from qpq_protocol.market.tariff.totals import TariffDeal

_BYTES_PER_ENTRY, _BYTES_PER_ZONE, _BYTES_PER_TOTAL = 10, 5, 21


class TariffReferee(PostedReferee):
    """Checks that the plan fits the tariff, and computes the CDN's gain at the posted costs.

    `tariff` and `deal` come from blocks, so only a referee with workers has them. Their decoders are imported
    on use, since an auditor without blocks needs no table reader.
    """

    def __init__(self, terms: Terms, hellos: Mapping[Role, pb.Hello], workers: Workers | None) -> None:
        super().__init__(terms, hellos, workers)
        self.tariff: Tariff
        self.deal: TariffDeal | None = None
        """The tariff with the plan's totals. None until a plan has offered a deal."""
        self.plan = pb.Plan()
        self._groups = 0

    def on_the_table(self) -> OnTheTable:
        return OnTheTable(self.plan.policy_commitment, self.plan.discount)

    def check_blocks(self, entry: Entry) -> None:
        message = entry.message
        match body := TariffBody(entry.body):
            case TariffBody.CATALOGUE:
                self._check_catalogue_blocks(entry)
            case TariffBody.TARIFF:
                self.check_posted_size("tariff", message.tariff.size)
                check_pieces(entry, _BYTES_PER_ENTRY * message.tariff.size + _BYTES_PER_ZONE * self._zones)
            case TariffBody.PLAN if message.plan.reason == pb.REASON_CONVERGED:
                check_pieces(entry, _BYTES_PER_TOTAL * min(message.plan.groups, self._groups))
            case TariffBody.PLAN | TariffBody.ASSESSMENT:
                manifest.check_block_list(entry)
            case _:
                assert_never(body)

    def accept(self, entry: Entry, blocks: Sequence[bytes]) -> When:
        match body := TariffBody(entry.body):
            case TariffBody.CATALOGUE:
                self._take_catalogue(entry.message.catalogue, blocks)
            case TariffBody.TARIFF:
                self._take_tariff(entry.message.tariff, blocks)
            case TariffBody.PLAN:
                return self._take_plan(entry.message.plan, blocks)
            case TariffBody.ASSESSMENT:
                return self._take_assessment(entry.message.assessment)
            case _:
                assert_never(body)
        return When.ALWAYS

    def due_assessment(self, stated_gain: float = 0.0) -> pb.Assessment:
        """The assessment that every node must compute. Without blocks, the CDN's gain is taken as stated."""
        gain = stated_gain
        if self.deal:
            gain = self.deal.totals.cdn_gain(self.tariff.costs, self.terms.price, self.plan.discount) + 0.0
        gap = self.plan.slack if gain > 0 else math.inf
        verdict = pb.VERDICT_AGREE if gap <= self.terms.tolerance else pb.VERDICT_ROUND_LIMIT
        return pb.Assessment(cdn_gain=gain, gap=gap, verdict=verdict)

    def _take_tariff(self, stated: pb.Tariff, blocks: Sequence[bytes]) -> None:
        if stated.divisions + stated.reaches + stated.areas + stated.groups > stated.size:
            raise Violation(Rule.TARIFF, "the tariff does not have the size that it states")
        self._groups = stated.groups
        if self.workers:
            from qpq_protocol.protocol.methods.tariff.blocks import decode_tariff

            self.tariff = decode_tariff(blocks, stated, self.catalogue)

    def _take_plan(self, plan: pb.Plan, blocks: Sequence[bytes]) -> When:
        Rule.PLAN.require(
            plan.reason in ANSWER_REASONS,
            "the plan gives a reason that it cannot have",
        )
        self.plan, self.reason = plan, plan.reason
        if plan.reason != pb.REASON_CONVERGED:
            return When.NO_DEAL
        low, high = self.terms.discount_range
        Rule.PLAN.require(low <= plan.discount <= high, "the plan's discount is outside the range")
        Rule.PLAN.require(plan.slack >= 0, "the plan's slack is negative or NaN")
        Rule.PLAN.require(len(plan.policy_commitment) == 32, "the policy's commitment is not 32 bytes")
        if self.workers:
            from qpq_protocol.market.tariff.totals import TariffDeal
            from qpq_protocol.protocol.methods.tariff.blocks import decode_totals

            self.deal = TariffDeal(self.catalogue, self.tariff, decode_totals(blocks, plan, self.tariff))
        return When.POLICY

    def _take_assessment(self, stated: pb.Assessment) -> When:
        due = self.due_assessment(stated.cdn_gain)
        wrong = differing_fields(stated, due)
        Rule.RULING.require(not wrong, f"the assessment has a false {', '.join(wrong)}")
        # The statement gets a ruling without the CDN's gain, which is the CDN's to disclose.
        has_policy = due.gap < math.inf
        self.rulings.append(
            pb.Ruling(
                round=1, gap=due.gap, no_deal_bound=math.inf, verdict=due.verdict, best_round=int(has_policy)
            )
        )
        self.reason = pb.REASON_CONVERGED if due.verdict == pb.VERDICT_AGREE else pb.REASON_ROUND_LIMIT
        return When.POLICY if has_policy else When.NO_DEAL
