"""The results of a tariff, under which only the provider holds the policy."""

from dataclasses import replace
from pathlib import Path

from qpq_protocol._util.folder import TOTALS_CSV
from qpq_protocol.audit.result import save_effects
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.effects import Effects
from qpq_protocol.market.tariff.totals import CdnWorth
from qpq_protocol.node.results.policy import save_committed_policy
from qpq_protocol.outcome import Outcome
from qpq_protocol.protocol.methods.tariff.bargainer import TariffCdn, TariffProvider
from qpq_protocol.protocol.methods.tariff.referee import TariffReferee

_LESS_NOISE = "A smaller delta or a larger epsilon adds less noise."


def save_totals(referee: TariffReferee, outcome: Outcome, folder: Path) -> None:
    if outcome.agreed and referee.deal:
        referee.deal.save(folder / TOTALS_CSV)


def provider_results(bargainer: TariffProvider, outcome: Outcome, folder: Path) -> Outcome:
    save_totals(bargainer.referee, outcome, folder)
    outcome = save_committed_policy(bargainer, bargainer.answer.solution.policy, outcome, folder)
    if bargainer.withheld_because is None:
        return outcome
    least = bargainer.mandate.choices.least_users
    note = f"The fair policy was withheld: {bargainer.withheld_because}, and min_users is {least}."
    return replace(outcome, notes=(*outcome.notes, note))


def cdn_results(bargainer: TariffCdn, outcome: Outcome, folder: Path) -> Outcome:
    party, referee, worth = bargainer.mandate.party, bargainer.referee, bargainer.worth
    assert isinstance(party, Cdn)
    save_totals(referee, outcome, folder)
    save_effects(folder, outcome, _cdn_effects(bargainer, outcome))
    notes, details = party.doubts(referee.catalogue), {}
    if bargainer.mandate.noisy_copy and referee.deal and worth:
        rest = referee.deal.totals.remainder
        details = {
            "noisy_gain": referee.due_assessment().cdn_gain,
            "remainder_gigabytes": rest.policy_gigabytes,
        }
        notes += _on_the_noise(worth, details["noisy_gain"], bargainer, outcome)
    elif bargainer.mandate.noisy_copy and outcome.reason in ("cdn_cannot_gain", "no_common_gain"):
        notes.append(
            f"The provider found no deal at the noisy costs, so the noise may have drowned one. {_LESS_NOISE}"
        )
    return replace(outcome, details=details, notes=(*outcome.notes, *notes))


def _on_the_noise(worth: CdnWorth, posted_gain: float, bargainer: TariffCdn, outcome: Outcome) -> list[str]:
    assert bargainer.referee.deal
    totals, notes = bargainer.referee.deal.totals, []
    least, most = worth.gain - worth.gain_doubt, worth.gain + worth.gain_doubt
    if worth.gain_doubt:
        gigabytes = totals.remainder.policy_gigabytes
        notes.append(
            f"The provider folded {gigabytes:.4g} GB, {gigabytes / (totals.policy_gigabytes or 1):.1%} of the "
            "traffic, into a remainder that is known only at the noisy costs. So the true gain lies between "
            f"{least:.4g} and {most:.4g}. This side decided on the lower figure, and reports that."
        )
    if outcome.reason == "cdn_declined" and least <= 0 < posted_gain:
        notes.append(
            f"The noise drowned the deal: the plan gains {posted_gain:.4g} at the posted costs, and "
            f"{'may gain as little as ' if worth.gain_doubt else ''}{least:.4g} at the true ones. {_LESS_NOISE}"
        )
    return notes


def _cdn_effects(bargainer: TariffCdn, outcome: Outcome) -> Effects:
    """The cost of delivery, as the reported gain and profit imply it, and what is known of the origin's share."""
    deal, price = bargainer.referee.deal, bargainer.referee.terms.price
    if not (outcome.agreed and deal):
        return {}
    totals, utility = deal.totals, bargainer.baseline_utility or 0.0
    fees = price * (totals.policy_gigabytes - (outcome.discount or 0.0) * totals.discounted)
    effects = {
        "delivery_cost": [price * totals.baseline_gigabytes - utility, fees - utility - bargainer.gain]
    }
    if not any(totals.remainder):
        misses = 1 - bargainer.network.hits(*deal.tariff.grouping.examples(totals.groups))
        effects["origin_gigabytes"] = [float(misses @ totals.baseline), float(misses @ totals.policy)]
    return effects
