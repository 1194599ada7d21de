"""What the provider, the CDN and the mediator say under a tariff."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import assert_never

from qpq_protocol.bargaining.posted_costs import Answer, answer_tariff, provider_worth
from qpq_protocol.compute.workers import Workers
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.network import Network
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.tariff.folding import TooFewUsers, fold
from qpq_protocol.market.tariff.grouping import Grouping
from qpq_protocol.market.tariff.posting import Tariff, divisions_of
from qpq_protocol.market.tariff.totals import CdnWorth
from qpq_protocol.protocol.bargainer import Appraisal, Bargainer
from qpq_protocol.protocol.draft import Draft, Secrets, require_unchanged
from qpq_protocol.protocol.mandate import Mandate
from qpq_protocol.protocol.methods.posted.bargainer import PostedProvider, difference, draft_assessment
from qpq_protocol.protocol.methods.tariff.blocks import describe_tariff, encode_tariff, encode_totals
from qpq_protocol.protocol.methods.tariff.method import TariffBody, TariffState
from qpq_protocol.protocol.methods.tariff.referee import TariffReferee
from qpq_protocol.protocol.states import MethodState
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb


def _coarse(slack: float, tolerance: float) -> float:
    """Round a solver's bound up, to the tolerance or a power of two. Its digits would hint at the number of users."""
    if slack in (0, math.inf):
        return slack
    return tolerance if slack <= tolerance else math.ldexp(1.0, math.frexp(slack)[1])


class TariffBargainer(Bargainer):
    """What the provider's part and the CDN's have in common."""

    referee: TariffReferee

    def __init__(self, referee: TariffReferee, mandate: Mandate, workers: Workers, secrets: Secrets) -> None:
        super().__init__(mandate, workers, secrets)
        self.referee = referee

    def replay(self, entry: Entry, blocks: Sequence[bytes]) -> str | None:
        match body := TariffBody(entry.body):
            case TariffBody.CATALOGUE:
                return difference(entry, self.draft(TariffState.CATALOGUE))
            case TariffBody.TARIFF | TariffBody.PLAN:
                self.replayed_proposals += 1
                return difference(entry, self.draft(TariffState[body.name]))
            case TariffBody.ASSESSMENT:
                return None  # The referee computes it again, and it uses no private input.
            case _:
                assert_never(body)


class TariffProvider(TariffBargainer, PostedProvider):
    """Solves the bargain at the posted costs, and tells only totals."""

    referee: TariffReferee
    withheld_because: str | None = None
    """Why the plan was withheld, if it was. It is private."""

    @cached_property
    def answer(self) -> Answer:
        terms, solver = self.referee.terms, self.mandate.choices.solver
        return answer_tariff(self._shown, self.referee.tariff, terms, self.workers, solver)

    @cached_property
    def baseline_utility(self) -> float:
        return self._true_worth[1]

    def draft(self, state: MethodState) -> Draft:
        match due := TariffState(state):
            case TariffState.CATALOGUE:
                return self._draft_catalogue()
            case TariffState.PLAN:
                return self._draft_plan()
            case TariffState.ASSESSMENT:
                return draft_assessment(self.referee)
            case TariffState.TARIFF:
                raise AssertionError("the CDN posts the tariff")
            case _:
                assert_never(due)

    def recall(self, entry: Entry) -> None:
        """Find the policy again, since it was never stored. It must be the one that was committed to."""
        if entry.body == TariffBody.PLAN:
            require_unchanged(not difference(entry, self._draft_plan()), "another min_users or solver")

    def appraise(self) -> Appraisal:
        shown = self._worth(self._shown) if self.mandate.noisy_copy else self._true_worth
        return Appraisal(self._true_worth[0], *shown, acceptable=True)

    @cached_property
    def _true_worth(self) -> tuple[float, float]:
        assert isinstance(self.mandate.party, ContentProvider)
        return self._worth(self.mandate.party)

    def _worth(self, provider: ContentProvider) -> tuple[float, float]:
        solution = self.answer.solution
        terms = self.referee.terms
        return provider_worth(provider, solution.policy, terms.price, solution.discount or 0.0, self.workers)

    def _draft_plan(self) -> Draft:
        solution, slack = self.answer
        if self.mandate.choices.min_gain:
            self._require_workable_minimum(self.baseline_utility)
        if not solution.agreed:
            return Draft(
                pb.Message(plan=pb.Plan(reason=pb.Reason.Value(f"REASON_{solution.reason.upper()}")))
            )
        sizes, least = self._shown.catalogue.sizes, self.mandate.choices.least_users
        try:
            totals = fold(self._blocks, solution.policy, self.referee.tariff, sizes, least).totals
        except TooFewUsers as thin:
            self.withheld_because = str(thin)
            return Draft(pb.Message(plan=pb.Plan(reason=pb.REASON_CP_DECLINED)))
        plan = pb.Plan(
            reason=pb.REASON_CONVERGED,
            discount=solution.discount or 0.0,
            slack=_coarse(slack, self.referee.terms.tolerance),
            policy_commitment=self._commitment(solution.policy, of_baseline=False),
        )
        blocks = encode_totals(totals, plan)
        return Draft(pb.Message(plan=plan), blocks)


class TariffCdn(TariffBargainer):
    """Posts the costs of its noisy copy, and values the plan at its true ones."""

    @cached_property
    def network(self) -> Network:
        """The CDN's network, with its true costs."""
        assert isinstance(self.mandate.party, Cdn)
        return self.mandate.party.network(self.referee.catalogue)

    @cached_property
    def worth(self) -> CdnWorth | None:
        """What the plan is worth at the true costs. None if it offered no deal."""
        if not (deal := self.referee.deal):
            return None
        costs = Tariff.of(deal.tariff.grouping, self.network).costs
        return deal.totals.cdn_worth(
            deal.tariff.costs, costs, self.referee.terms.price, self.referee.plan.discount
        )

    @property
    def baseline_utility(self) -> float | None:
        """An upper bound on the CDN's profit without a deal, so that its relative gain is never overstated."""
        return self.worth.baseline_utility + self.worth.utility_doubt if self.worth else None

    def draft(self, state: MethodState) -> Draft:
        match due := TariffState(state):
            case TariffState.TARIFF:
                return self._draft_tariff()
            case TariffState.ASSESSMENT:
                return draft_assessment(self.referee)
            case TariffState.CATALOGUE | TariffState.PLAN:
                raise AssertionError("that message is the provider's")
            case _:
                assert_never(due)

    def recall(self, entry: Entry) -> None:
        """Do nothing, since the tariff is in the transcript and the CDN keeps nothing else."""

    def appraise(self) -> Appraisal:
        """Value the plan, at the least gain that it can give, whichever way the noise fell on the remainder."""
        deal, worth, price = self.referee.deal, self.worth, self.referee.terms.price
        assert deal and worth
        self._require_workable_minimum(worth.baseline_utility + worth.utility_doubt)
        shown = deal.totals.cdn_worth(deal.tariff.costs, deal.tariff.costs, price, self.referee.plan.discount)
        believed = self._meters_allow(deal.catalogue, deal.tariff, deal.totals)
        return Appraisal(worth.gain - worth.gain_doubt, shown.gain, shown.baseline_utility, believed)

    def _draft_tariff(self) -> Draft:
        cdn, catalogue = self.mandate.shown, self.referee.catalogue
        assert isinstance(cdn, Cdn)
        network = cdn.network(catalogue) if self.mandate.noisy_copy else self.network
        divisions = divisions_of(cdn, catalogue, network)
        self.referee.check_posted_size("tariff", divisions.size)
        grouping = Grouping.of(divisions)
        self.referee.check_posted_size("tariff", divisions.size + grouping.count)
        stated = describe_tariff(divisions, grouping.count)
        return Draft(pb.Message(tariff=stated), encode_tariff(Tariff.of(grouping, network)))
