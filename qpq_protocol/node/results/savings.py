"""The results of the savings method, under which the CDN holds nothing but the provider's forecasts."""

from dataclasses import replace
from pathlib import Path

from qpq_protocol.audit.result import save_effects
from qpq_protocol.bargaining.savings.ranking import with_ranker
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.savings.noise_bound import most_overstated_saving
from qpq_protocol.market.savings.posting import LEFT_OUT
from qpq_protocol.node.results.policy import save_committed_policy
from qpq_protocol.outcome import Outcome
from qpq_protocol.protocol.methods.savings.bargainer import SavingsCdn, SavingsProvider

_FORECAST = (
    "The CDN's gain and the saving are the provider's forecasts at the posted costs, rounded down, and nobody has "
    "checked them. The rebate follows the meters alone, and is never more than the CDN gains at those costs."
)
_UNTESTED = (
    "The forecast rebate rests on the CDN's reference, which is its unchecked word. One that is too low can take the "
    "whole rebate, and leave this side a loss. To test it, give --observed (observed=)."
)


def provider_results(bargainer: SavingsProvider, outcome: Outcome, folder: Path) -> Outcome:
    answer, referee = bargainer.answer, bargainer.referee
    notes = [*[_UNTESTED] * (outcome.agreed and not bargainer.mandate.observed), *referee.posting.doubts()]
    outcome = replace(outcome, gap=answer.slack if outcome.agreed else None, notes=(*outcome.notes, *notes))
    outcome = save_committed_policy(bargainer, answer.solution.policy, outcome, folder, answer)
    assert isinstance(bargainer.mandate.party, ContentProvider)
    return with_ranker(outcome, bargainer.mandate.party, referee.posting, referee.terms, answer, folder)


def cdn_results(bargainer: SavingsCdn, outcome: Outcome, folder: Path) -> Outcome:
    mandate, referee = bargainer.mandate, bargainer.referee
    assert isinstance(mandate.party, Cdn)
    forecasts, details = referee.forecasts, {}
    notes = [
        *mandate.party.doubts(referee.catalogue),
        *bargainer.metered.unknown(LEFT_OUT),
        *referee.posting.doubts(),
    ]
    if outcome.agreed:
        details = {"forecast_saving": forecasts.saving, "forecast_rebate": forecasts.rebate}
        notes.insert(0, _FORECAST)
    if isinstance(noisy := mandate.noisy_copy, Cdn) and outcome.agreed:
        most = forecasts.share * most_overstated_saving(mandate.party, noisy)
        notes.append(
            f"This side's noise can add at most {most:.3g} per GB delivered to its share of the saving."
        )
    elif noisy and outcome.reason in ("cdn_cannot_gain", "no_common_gain"):
        notes.append("The provider found no deal at the noisy costs, so the noise may have drowned one.")
    save_effects(folder, outcome, {})
    return replace(outcome, details=details, notes=(*outcome.notes, *notes))
