"""Judging the tariff's messages."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, assert_never

from qpq_protocol.compute.workers import Workers
from qpq_protocol.limits import MAX_TARIFF_SIZE
from qpq_protocol.market.model import Catalogue, Role
from qpq_protocol.market.terms import Terms
from qpq_protocol.protocol import manifest
from qpq_protocol.protocol.envelope import differing_fields
from qpq_protocol.protocol.method import PROVEN, MethodReferee, OnTheTable
from qpq_protocol.protocol.methods.tariff.method import TariffBody
from qpq_protocol.protocol.rules import NAMES, Rule, Violation
from qpq_protocol.protocol.states import MethodState, When
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb

if TYPE_CHECKING:
    from qpq_protocol.market.tariff.posting import Tariff
    from qpq_protocol.market.tariff.totals import TariffDeal

_BYTES_PER_ENTRY, _BYTES_PER_ZONE, _BYTES_PER_TOTAL = 10, 5, 21


class TariffReferee(MethodReferee):
    """Checks that the plan fits the tariff, and computes the CDN's gain at the posted costs.

    `catalogue`, `tariff` and `deal` come from blocks, so only a referee with workers has them. Their decoders
    are imported on use, since an auditor without blocks needs no compiled code.
    """

    def __init__(self, terms: Terms, hellos: Mapping[Role, pb.Hello], workers: Workers | None) -> None:
        super().__init__(terms, hellos, workers)
        self.catalogue: Catalogue
        self.tariff: Tariff
        self.deal: TariffDeal | None = None
        """None until a plan has offered one."""
        self.plan = pb.Plan()
        self._zones = self._groups = 0

    def prepare(self, state: MethodState) -> None:
        """Nothing can be done ahead."""

    def on_the_table(self) -> OnTheTable:
        return OnTheTable(self.plan.policy_commitment, self.plan.discount)

    def check_catalogue_size(self, stated: pb.Catalogue) -> None:
        manifest.check_catalogue_size(stated.items, stated.zones, stated.pages)
        manifest.check_counts({"items": stated.items, "zones": stated.zones}, stated.pages, self.hellos)

    def check_tariff_size(self, size: int) -> None:
        limits = {f"{NAMES[role]}'s max_tariff_size": h.limits.tariff_size for role, h in self.hellos.items()}
        for whose, limit in (limits | {"the protocol's limit": MAX_TARIFF_SIZE}).items():
            Rule.TARIFF_SIZE.require(
                size <= limit, f"the tariff has {size:,} entries, and {whose} is {limit:,}"
            )

    def check_blocks(self, entry: Entry) -> None:
        message = entry.message
        match body := TariffBody(entry.body):
            case TariffBody.CATALOGUE:
                stated = message.catalogue
                self.check_catalogue_size(stated)
                manifest.check_block_list(entry, first=stated.pages)
                manifest.check_catalogue_pages(entry, stated.items, stated.zones, stated.pages)
            case TariffBody.TARIFF:
                self.check_tariff_size(message.tariff.size)
                _check_pieces(entry, _BYTES_PER_ENTRY * message.tariff.size + _BYTES_PER_ZONE * self._zones)
            case TariffBody.PLAN if message.plan.reason == pb.REASON_CONVERGED:
                _check_pieces(entry, _BYTES_PER_TOTAL * min(message.plan.groups, self._groups))
            case TariffBody.PLAN | TariffBody.ASSESSMENT:
                manifest.check_block_list(entry)
            case _:
                assert_never(body)

    def blocks_reach(self, entry: Entry, node: Role) -> bool:
        match body := TariffBody(entry.body):
            case TariffBody.CATALOGUE | TariffBody.TARIFF | TariffBody.PLAN | TariffBody.ASSESSMENT:
                return True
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
        """The only true one. Without blocks, the CDN's gain has to be taken as it is stated."""
        gain = stated_gain
        if self.deal:
            gain = self.deal.totals.cdn_gain(self.tariff.costs, self.terms.price, self.plan.discount) + 0.0
        gap = self.plan.slack if gain > 0 else math.inf
        verdict = pb.VERDICT_AGREE if gap <= self.terms.tolerance else pb.VERDICT_ROUND_LIMIT
        return pb.Assessment(cdn_gain=gain, gap=gap, verdict=verdict)

    def _take_catalogue(self, stated: pb.Catalogue, blocks: Sequence[bytes]) -> None:
        Rule.BASELINE.require(
            len(stated.baseline_commitment) == 32, "the baseline's commitment is not 32 bytes"
        )
        self.baseline_digest, self._zones = stated.baseline_commitment, stated.zones
        if self.workers:
            from qpq_protocol.protocol.catalogue import decode_catalogue

            self.catalogue, _ = decode_catalogue(blocks, stated.items, stated.zones, caching=False)

    def _take_tariff(self, stated: pb.Tariff, blocks: Sequence[bytes]) -> None:
        if stated.divisions + stated.reaches + stated.areas + stated.groups > stated.size:
            raise Violation(Rule.TARIFF, "the tariff does not have the size that it states")
        self._groups = stated.groups
        if self.workers:
            from qpq_protocol.protocol.methods.tariff.blocks import decode_tariff

            self.tariff = decode_tariff(blocks, stated, self.catalogue)

    def _take_plan(self, plan: pb.Plan, blocks: Sequence[bytes]) -> When:
        Rule.PLAN.require(
            plan.reason in (*PROVEN, pb.REASON_CP_DECLINED, pb.REASON_ROUND_LIMIT),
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


def _check_pieces(entry: Entry, most_bytes: int) -> None:
    """For blocks that are the pieces of one encoded message."""
    listed, most_bytes = entry.message.blocks, most_bytes + manifest.OVERHEAD
    manifest.check_block_list(entry, first=min(len(listed), 1 + (most_bytes >> 20)))
    Rule.BLOCK_LIST.require(
        sum(block.size for block in listed) <= most_bytes, f"the {entry.body} lists a block that is too large"
    )
