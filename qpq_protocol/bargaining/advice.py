"""What a provider should know beside its gain: what it could get alone, and how fragile the gain is."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qpq_protocol._util.amounts import amount
from qpq_protocol._util.arrays import Floats
from qpq_protocol.bargaining.corners import best_policy
from qpq_protocol.bargaining.savings.search import SharedAnswer
from qpq_protocol.compute.workers import Shards, Workers
from qpq_protocol.market.baseline import GIVEN
from qpq_protocol.market.model import Allocation
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.provider_block import ProviderBlock
from qpq_protocol.outcome import Outcome

_Pricing = tuple[Floats, float, float]
"""The items' sizes, the price and the discount."""
_ROUNDING = 1e-9
"""A gain below this share of the baseline's margins is taken for rounding."""
_FRAGILE = 0.05
"""A break-even share below this gets a note."""


class BestAlone(NamedTuple):
    """The provider's most profitable policy at some discount."""

    gain: float
    swapped_requests: float


def best_alone(provider: ContentProvider, price: float, discount: float, workers: Workers) -> BestAlone:
    parts = workers.hold(provider.blocks).map(_best, pricing=(provider.catalogue.sizes, price, discount))
    gain, requests, size = map(math.fsum, zip(*parts, strict=True))
    return BestAlone(gain, requests) if gain > _ROUNDING * size else BestAlone(0.0, 0.0)


def gain_alone(provider: ContentProvider, price: float, workers: Workers) -> float:
    """What re-ranking each user's candidates by profit would gain, with no deal at all."""
    if provider.baseline_rule == "revenue" and not np.ptp(provider.catalogue.sizes):
        return 0.0  # Revenue and profit then rank alike.
    return best_alone(provider, price, 0.0, workers).gain


def on_gain_alone(provider: ContentProvider, gain: float) -> str:
    rule = provider.baseline_rule
    chosen = "what the column baseline marks" if rule == GIVEN else f"the top by {rule}"
    return (
        f"Without any deal, the provider would gain {amount(gain)} by re-ranking by profit (revenue less delivery "
        f"fees), since its baseline is {chosen}. If it is free to do that, bargain from there: --baseline profit"
        + ", without that column" * (rule == GIVEN)
        + "."
    )


def with_advice(
    outcome: Outcome,
    provider: ContentProvider,
    policy: Shards[Allocation],
    price: float,
    workers: Workers,
    shared: SharedAnswer | None = None,
) -> Outcome:
    """Add the provider's private `details` and `notes`.

    `policy` is the one that it will serve, and under a savings share, `shared` says what that saves.
    """
    gain, details, notes = outcome.money.cp or 0.0, {}, []
    if shared and outcome.agreed:
        details = {
            "forecast_saving": shared.worth.saving,
            "forecast_rebate": shared.worth.rebate(shared.share),
        }
        details["gain_error"], details["saving_error"] = shared.worth.errors(shared.share)
        if shared.worth.saving <= 0:
            notes.append(
                "The fair policy saves nothing on delivery, so no rebate is forecast: both sides gain from the "
                "titles' revenues and sizes alone."
            )
    if alone := gain_alone(provider, price, workers):
        details["cp_gain_alone"] = alone
        worse = f"This deal gives the provider {amount(gain)}, which is less than it could get alone. "
        notes.append(worse * (outcome.agreed and gain < alone) + on_gain_alone(provider, alone))
    if outcome.agreed:
        pricing = provider.catalogue.sizes, price, outcome.discount or 0.0
        at_risk = math.fsum(workers.hold(provider.blocks).map(_swapped_in_profit, policy, pricing=pricing))
        at_risk += shared.rebate_at_risk if shared else 0.0
        if gain < at_risk:
            details["break_even_share"] = gain / at_risk
        if gain < _FRAGILE * at_risk:
            notes.append(
                f"The provider's gain is fragile: {100 * gain / at_risk:.2g}% fewer plays of the swapped-in titles "
                "would erase it. The model assumes that viewers follow any list equally."
            )
    return replace(outcome, details=outcome.details | details, notes=(*outcome.notes, *notes))


def _best(block: ProviderBlock, *, pricing: _Pricing) -> tuple[float, float, float]:
    """The best policy's gain, its requests outside the baseline, and the size of the baseline's margins."""
    public, margins = block.public, block.margins(*pricing)
    policy, today = best_policy(public, margins), margins.values[public.baseline]
    at, shares = policy.positions, policy.probabilities
    swapped = float(public.rates[public.rows(at)] @ (shares * ~public.baseline[at]))
    return float((margins.values[at] * shares).sum() - today.sum()), swapped, float(np.abs(today).sum())


def _swapped_in_profit(block: ProviderBlock, policy: Allocation, *, pricing: _Pricing) -> float:
    """What the requests outside the baseline earn, after their discounted fees."""
    (sizes, price, discount), public = pricing, block.public
    new = ~public.baseline[policy.positions]
    at = policy.positions[new]
    profits = block.revenue[at] - price * (1 - discount) * sizes[public.items[at]]
    return float((public.rates[public.rows(at)] * policy.probabilities[new] * profits).sum())
