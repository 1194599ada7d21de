"""Finding the one factor that turns the bounds into money. Several things give it away, the surest first."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol.leak_analysis.posterior import Evidence, UserList
from qpq_protocol.leak_analysis.view import View
from qpq_protocol.market.model import Role

_FITTED_USERS = 40
_PAIRED_USERS = 2000
_MOST_PAIRED = 64
_NEAR = 0.2
_COINCIDENCE = 4e-6


class Scale(NamedTuple):
    """The money that one unit of the bounds stands for, and what gave it away."""

    unit: float
    source: str


def find_scale(readings: Sequence[Evidence], views: Sequence[View]) -> Scale:
    """Find the money that a unit of the bounds stands for. The readings are of the same views, the fullest first."""
    evidence = readings[0]
    if evidence.bounds.unit:
        return Scale(evidence.bounds.unit, "the proposed rebate")
    rough = _from_gain(evidence, views) or _from_prior(evidence)
    if evidence.role is Role.CP and rough.source == "the absolute gain":
        return rough
    found = [_units_of_ties(reading) for reading in readings]
    ties, ceiling = found[0][0], min(ceiling for _, ceiling in found)
    least = 1 - _NEAR / 4 if evidence.bounds.contradicted else 0  # A floor that binds can fake a low ceiling.
    ordered = evidence.prior.baseline_is_top and not evidence.prior.noise
    if ordered and least < ceiling / rough.unit < 1 + _NEAR / 4:
        return Scale(ceiling, "the discount, since no candidate earns more than the baseline")
    if unit := _commonest(ties, rough.unit):
        return Scale(unit, "the discount, on items that are otherwise equal")
    return rough


def _from_gain(evidence: Evidence, views: Sequence[View]) -> Scale | None:
    market, prior = evidence.market, evidence.prior
    block = market.block
    margins = (prior.means(block.baseline) - evidence.origins) / evidence.slopes
    utility = float(block.spread(block.rates)[block.baseline] @ margins[block.baseline])
    found = []
    for view in views:
        # With caching, the gain includes savings that no margin shows.
        if (deal := view.deal) and not (view.terms.caching and view.role is Role.CDN):
            move = view.moves[deal.round - 1]
            per_gain = move.leverage / move.weighted_gain / market.requests
            if deal.absolute_gain:
                return Scale(deal.absolute_gain * per_gain, "the absolute gain")
            if deal.relative_gain and utility > 0:
                found.append(
                    Scale(deal.relative_gain * utility * per_gain, "the relative gain and the prior")
                )
    return found[0] if found else None


def _from_prior(evidence: Evidence) -> Scale:
    """The unit at which the bounds are likeliest."""
    users = evidence.informative_users
    lists = [UserList(evidence, user) for user in users[:: max(len(users) // _FITTED_USERS, 1)]]
    spread = evidence.prior.noise + max(np.ptp(histogram.points) for histogram in evidence.prior.deviations)
    guess = (spread + evidence.prior.blur) / np.abs(evidence.slopes).mean()
    guess += evidence.price * evidence.bounds.discount * evidence.market.sizes.mean()
    for span, count in ((4.5, 25), (0.3, 7), (0.08, 9)):
        units = guess * np.exp(np.linspace(-span, span, count) - (span > 1))
        guess = units[np.argmax([sum(each.log_likelihood(unit) for each in lists) for unit in units])]
    return Scale(float(guess), "the prior")


def _units_of_ties(evidence: Evidence) -> tuple[list[Floats], float]:
    """For each user, the units at which a baseline item and another would have the same secret.

    Also the largest unit at which no other item's revenue is above a baseline item's.
    """
    market, bounds, ties, ceiling = evidence.market, evidence.bounds, [], np.inf
    for user in evidence.informative_users[:_PAIRED_USERS]:
        span = market.span(user)
        pinned = np.flatnonzero(bounds.pinned[span]) + span.start
        inside = market.block.baseline[pinned]
        old, new = pinned[inside][:_MOST_PAIRED, None], pinned[~inside]
        new = new[np.argsort(-bounds.low[new])[:_MOST_PAIRED]]
        apart = (bounds.low[new] + bounds.high[new] - bounds.low[old] - bounds.high[old]) / 2
        known = evidence.origins[old] / evidence.slopes[old] - evidence.origins[new] / evidence.slopes[new]
        clear = (np.abs(apart) > 1e-2) & (known * apart > 0)
        ties.append(known[clear] / apart[clear])
        ceiling = min(ceiling, ties[-1][apart[clear] > 0].min(initial=np.inf))
    return ties, float(ceiling)


def _commonest(ties: list[Floats], rough: float) -> float | None:
    """The unit near `rough` on which more users agree than chance would explain."""
    logs = [np.log(units / rough) for units in ties]
    near = [np.sort(each[np.abs(each) < _NEAR]) for each in logs]
    votes = np.sort(np.concatenate([[], *(each[np.diff(each, prepend=-1) > _COINCIDENCE] for each in near)]))
    support = np.searchsorted(votes, votes + _COINCIDENCE) - np.arange(len(votes))
    by_chance = len(votes) * _COINCIDENCE / _NEAR
    least = max(2 if len(votes) < 30 else 3, 3 + 20 * by_chance if len(votes) > 1000 else 0)
    strong = np.flatnonzero(support >= max(least, support.max(initial=0) / 2))
    if not len(strong):
        return None
    best = strong[np.abs(votes[strong]).argmin()]
    return float(rough * np.exp(votes[best + support[best] // 2]))
