"""What the provider, the CDN and the mediator say under the savings method."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, assert_never

import numpy as np

from qpq_protocol._util.amounts import amount
from qpq_protocol.bargaining.savings.margins import Prices, SharedWorth
from qpq_protocol.bargaining.savings.search import SharedAnswer, answer_posting
from qpq_protocol.compute.workers import Workers
from qpq_protocol.errors import InputError
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.savings.metering import Metered
from qpq_protocol.market.savings.posting import Posting, meter, posted_links
from qpq_protocol.market.savings.reference_check import check_reference, saving_without_a_deal
from qpq_protocol.protocol.bargainer import Appraisal, Bargainer
from qpq_protocol.protocol.draft import Draft, Secrets, require_unchanged
from qpq_protocol.protocol.mandate import Mandate
from qpq_protocol.protocol.methods.posted.bargainer import PostedProvider, difference, draft_assessment
from qpq_protocol.protocol.methods.posted.referee import in_pieces
from qpq_protocol.protocol.methods.savings.blocks import decode_posting, encode_posting, size_of
from qpq_protocol.protocol.methods.savings.method import SavingsBody, SavingsState
from qpq_protocol.protocol.methods.savings.referee import SavingsReferee
from qpq_protocol.protocol.methods.savings.rounded import rounded_down
from qpq_protocol.protocol.states import MethodState
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb

_BEYOND_CHANCE = 3.0
"""The standard errors by which a figure must be off, for chance not to explain it."""


class SavingsProvider(PostedProvider):
    """Solves the bargain at the posted costs, and tells only the share and two coarse forecasts."""

    referee: SavingsReferee

    def __init__(self, referee: SavingsReferee, mandate: Mandate, workers: Workers, secrets: Secrets) -> None:
        super().__init__(mandate, workers, secrets)
        self.referee = referee

    @cached_property
    def answer(self) -> SharedAnswer:
        referee, solver = self.referee, self.mandate.choices.solver
        return answer_posting(self._shown, referee.posting, referee.terms, self.workers, solver)

    @cached_property
    def worth(self) -> SharedWorth:
        """What the answer is worth on the true revenues."""
        if not self.mandate.noisy_copy:
            return self.answer.worth
        assert isinstance(self.mandate.party, ContentProvider)
        prices = Prices.of(self.referee.posting, self.referee.terms.price)
        return SharedWorth.of(
            self.workers.hold(self.mandate.party.blocks), self.answer.solution.policy, prices
        )

    @property
    def baseline_utility(self) -> float:
        return self.worth.cp_utility

    def draft(self, state: MethodState) -> Draft:
        match due := SavingsState(state):
            case SavingsState.SAVINGS_CATALOGUE:
                return self._draft_catalogue()
            case SavingsState.OFFER:
                return Draft(pb.Message(offer=self.offer))
            case SavingsState.SAVINGS_ASSESSMENT:
                return draft_assessment(self.referee)
            case SavingsState.POSTING:
                raise AssertionError("the CDN posts")
            case _:
                assert_never(due)

    def recall(self, entry: Entry) -> None:
        """Find the policy again, since it was never stored. It must be the one that was committed to."""
        if entry.body == SavingsBody.OFFER:
            require_unchanged(
                not difference(entry, self.draft(SavingsState.OFFER)),
                "another min_users, minimum gain or solver, or other observed traffic",
            )

    def replay(self, entry: Entry, blocks: Sequence[bytes]) -> str | None:
        if entry.body == SavingsBody.CATALOGUE:
            return difference(entry, self._draft_catalogue())
        if entry.body != SavingsBody.OFFER:
            return None  # The referee has computed the assessment again.
        if entry.message.offer.reason == pb.REASON_CP_DECLINED:
            self.unreplayed.append("The provider declined, which it may do for reasons of its own.")
            return None
        self.replayed_proposals += 1
        return difference(entry, self.draft(SavingsState.OFFER))

    def appraise(self) -> Appraisal:
        answer = self.answer
        return Appraisal(self.worth.gains(answer.share)[0], answer.gains[0], answer.worth.cp_utility, True)

    @cached_property
    def offer(self) -> pb.Offer:
        """The offer: the share and two coarse forecasts, or else why there is no deal.

        A provider that would decline does so here, so that no forecast crosses in vain.
        """
        answer = self.answer
        self._require_workable_minimum(self.baseline_utility)
        if not self._believes_reference():
            return pb.Offer(reason=pb.REASON_CP_DECLINED)
        if not answer.agreed:
            return pb.Offer(reason=pb.Reason.Value(f"REASON_{answer.solution.reason.upper()}"))
        if not (
            self._changes_enough_users()
            and self._is_enough(self.appraise().gain)
            and self._gains_by_own_logs()
        ):
            return pb.Offer(reason=pb.REASON_CP_DECLINED)
        if not (cdn_gain := rounded_down(answer.gains[1])).digits:
            return pb.Offer(reason=pb.REASON_NO_COMMON_GAIN)
        return pb.Offer(
            reason=pb.REASON_CONVERGED,
            savings_percent=answer.percent,
            policy_commitment=self._commitment(answer.solution.policy, of_baseline=False),
            saving=rounded_down(answer.worth.saving),
            cdn_gain=cdn_gain,
        )

    def _believes_reference(self) -> bool:
        if not self.mandate.observed:
            return True
        check = check_reference(self.mandate.observed, self.referee.posting)
        self.notes += check.notes
        return not check.contradicted

    def _gains_by_own_logs(self) -> bool:
        """Whether a gain is left if the posted reference is as much too low as this side's logs show.

        A deal often saves a few percent of the costs, so an error that `check_reference` lets pass can outweigh it.
        """
        if not (observed := self.mandate.observed):
            return True
        worth, share = self.worth, self.answer.share
        gap, error = saving_without_a_deal(observed, self.referee.posting, self.referee.terms.price)
        likely, most = (
            worth._replace(saving=worth.saving + min(by, 0.0)).gains(share)[0]
            for by in (gap, gap + _BEYOND_CHANCE * error)
        )
        if likely < 0.9 * self.appraise().gain:
            verdict = "This side declined" if most <= 0 else "Warning"
            self.notes.append(
                f"{verdict}: by {observed.source}, the posted reference is too low. That takes {amount(-gap)} off the "
                f"saving, with a standard error of {amount(error)}, and leaves a gain of {amount(likely)}."
            )
        return most > 0

    def _changes_enough_users(self) -> bool:
        changed, least = round(self.answer.worth.changed_users), self.mandate.choices.least_users
        if changed < least:
            self.notes.append(
                f"The fair policy was withheld: it changes the lists of only {changed:,} of the users, and "
                f"min_users is {least:,}."
            )
        return changed >= least


class SavingsCdn(Bargainer):
    """Posts its noisy copy, and decides on the provider's forecast. The rebate's cap is its protection."""

    referee: SavingsReferee

    def __init__(self, referee: SavingsReferee, mandate: Mandate, workers: Workers, secrets: Secrets) -> None:
        super().__init__(mandate, workers, secrets)
        self.referee = referee

    @cached_property
    def metered(self) -> Metered:
        """Its deliveries without a deal, at the costs that it posts."""
        return self._meter(self.mandate.shown)

    @cached_property
    def shown_utility(self) -> float:
        return self.metered.profit(self.referee.terms.price)

    @cached_property
    def baseline_utility(self) -> float:
        """Its profit on all that it metered, since it cannot tell which requests followed a recommendation."""
        if not self.mandate.noisy_copy:
            return self.shown_utility
        return self._meter(self.mandate.party).profit(self.referee.terms.price)

    def for_replay(self) -> dict[str, object]:
        return super().for_replay() | {"metered_profit": self.shown_utility}

    def take_from_replay(self, stored: Mapping[str, Any], source: object) -> None:
        if not (isinstance(profit := stored.get("metered_profit"), float) and math.isfinite(profit)):
            raise InputError(f"{source} is damaged: its metered_profit is not a number")
        self.shown_utility = profit

    def draft(self, state: MethodState) -> Draft:
        match due := SavingsState(state):
            case SavingsState.POSTING:
                posting = Posting.of(self.metered)
                self._require_workable_minimum(self.baseline_utility)
                return self._draft_posting(posting)
            case SavingsState.SAVINGS_ASSESSMENT:
                return draft_assessment(self.referee)
            case SavingsState.SAVINGS_CATALOGUE | SavingsState.OFFER:
                raise AssertionError("that message is the provider's")
            case _:
                assert_never(due)

    def recall(self, entry: Entry) -> None:
        """Make the posting again after a restart, and require the same. The hello does not commit to the deliveries."""
        if entry.body == SavingsBody.POSTING:
            require_unchanged(
                not difference(entry, self.draft(SavingsState.POSTING)), "other observed traffic"
            )

    def replay(self, entry: Entry, blocks: Sequence[bytes]) -> str | None:
        """Make the posting again, and name what differs. Without the deliveries, the references are taken as posted."""
        if entry.body != SavingsBody.POSTING:
            return None
        self.replayed_proposals += 1
        cdn, catalogue = self.mandate.shown, self.referee.catalogue
        assert isinstance(cdn, Cdn)
        posted = decode_posting(blocks, entry.message.posting.size, catalogue)
        if not self.mandate.observed:
            self.unreplayed.append(
                "The CDN's references were taken as posted. To check them too, give its --observed."
            )
        elif not np.allclose(self.metered.reference(), posted.reference, rtol=1e-9, atol=0):
            return "posting (its references)"
        return difference(entry, self._draft_posting(replace(posted, links=posted_links(cdn, catalogue))))

    def appraise(self) -> Appraisal:
        gain = self.referee.forecasts.cdn_gain
        return Appraisal(gain, gain, self.shown_utility, acceptable=True)

    def _meter(self, cdn: ContentProvider | Cdn) -> Metered:
        assert isinstance(cdn, Cdn) and self.mandate.observed
        return meter(cdn, self.referee.catalogue, self.mandate.observed)

    def _draft_posting(self, posting: Posting) -> Draft:
        table = encode_posting(posting)
        self.referee.check_posted_size("posting", size := size_of(table))
        return Draft(pb.Message(posting=pb.Posting(size=size)), in_pieces(table.SerializeToString()))
