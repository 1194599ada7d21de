"""What its own noise did to a party's deal, as far as that party alone can tell."""

import math
from dataclasses import replace

from qpq_protocol._util.amounts import amount
from qpq_protocol.bargaining.caching.placement import Contents
from qpq_protocol.bargaining.party_model import PartyModel
from qpq_protocol.compute.workers import Shards
from qpq_protocol.market.model import Allocation
from qpq_protocol.outcome import Outcome

_LESS_NOISE = "A smaller delta or a larger epsilon adds less noise."
_DROWNED = "The noise drowned the deal: {}. " + _LESS_NOISE
_MAY_HAVE = "The noise may have drowned the deal: {}. " + _LESS_NOISE


def with_noise_notes(
    outcome: Outcome,
    true: PartyModel,
    noisy: PartyModel,
    policy: Shards[Allocation],
    discount: float,
    placement: Contents | None,
) -> Outcome:
    """Add a protected party's private `details` and `notes`.

    The policy, discount and placement are those last on the table, signed or not.
    """
    gain, noisy_gain = (model.gain(policy, discount, placement) for model in (true, noisy))
    if not outcome.agreed:
        return replace(outcome, notes=(*outcome.notes, _why_no_deal(outcome, true, noisy, gain, noisy_gain)))
    note = (
        f"This side gains {amount(gain)} on its true numbers, and {amount(noisy_gain)} on the noisy copy. "
        "What it would have gained without noise cannot be known from its own tables; "
        "qpq check judges the noise's scale."
    )
    # Programs written for 0.1.0 read `protection_cost`. Its value would take the other side's tables.
    details = outcome.details | {"noisy_gain": noisy_gain, "protection_cost": math.nan}
    return replace(outcome, details=details, notes=(*outcome.notes, note))


def _why_no_deal(
    outcome: Outcome, true: PartyModel, noisy: PartyModel, gain: float, noisy_gain: float
) -> str:
    own, ideal = true.problem.role, true.problem.ideal
    if outcome.reason == f"{own}_declined":
        figures = (
            f"the policy gains {amount(noisy_gain)} on the noisy copy, and {amount(gain)} on the true numbers"
        )
        if gain <= 0 < noisy_gain:
            return _DROWNED.format(figures)
        if gain < noisy_gain:  # A party also declines for its floors, its meters, or what it could do alone.
            return (
                f"The noise flattered the deal: {figures}. "
                f"That matters only if this side declined for the size of its gain. {_LESS_NOISE}"
            )
        return f"The noise did not flatter the deal: {figures}."
    if not (ideal or true.caches):
        return "The noise is not the reason: this side cannot gain on its true numbers either."
    if outcome.reason == f"{own}_cannot_gain" and ideal:
        return _DROWNED.format("this side could gain on its true numbers, but not on the noisy copy")
    if outcome.reason.endswith("_cannot_gain") and outcome.reason != f"{own}_cannot_gain":
        return "This side's noise is not the reason: the other side withdrew on its own numbers."
    return _MAY_HAVE.format(
        f"the most that this side could gain alone is {amount(ideal)} on its true numbers, "
        f"and {amount(noisy.problem.ideal)} on the noisy copy"
    )
