"""What a curious counterparty concludes from its views of one or more negotiations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qpq_protocol._util.arrays import Flags, Floats
from qpq_protocol.leak_analysis.bounds import Bounds, read_bounds
from qpq_protocol.leak_analysis.posterior import Belief, Evidence
from qpq_protocol.leak_analysis.prior import Prior
from qpq_protocol.leak_analysis.scale import Scale, find_scale
from qpq_protocol.leak_analysis.view import PublicMarket, View
from qpq_protocol.market.model import Role

_TRIAL_USERS = 12


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """What the counterparty takes the party's secrets to be, and how sure it is of each."""

    values: Floats
    """For each candidate, its revenue, or its cost per GB."""
    deviations: Floats
    certainty: Floats
    """The share of the prior's variance that the candidate's own bounds removed."""
    pinned: Flags
    """Whether an equation ties its margin to that of another of the user's candidates."""
    cheaper: Flags
    """Whether the bounds alone put it clearly below another of the user's candidates."""
    scale_source: str | None = None
    gain: float | None = None
    """The party's gain in money, in the first negotiation that ended in a deal."""
    contradicted: int = 0


def infer(views: Sequence[View], prior: Prior) -> Estimate:
    """Estimate a party's secrets from views of it in one market. Without a proposal, that is the prior's guess."""
    market, beliefs, contradicted = views[0].market, [], 0
    scales: dict[View, Scale] = {}
    for group in _groups([view for view in views if view.moves]):
        role, price = group[0].role, group[0].terms.price
        readings = [Evidence(role, market, price, bounds, prior) for bounds in read_bounds(group)]
        if readings := [reading for reading in readings if reading.informative_users]:
            scale = find_scale(readings, group)
            scales |= dict.fromkeys(group, scale)
            beliefs += [reading.belief(scale.unit) for reading in readings]
            contradicted = max(contradicted, *(len(reading.bounds.contradicted) for reading in readings))
    if not beliefs:
        return guess(market, prior)
    estimate = _concluded(_pooled(beliefs, market, prior), market, prior)
    gain, first = None, next((view for view in views if view.deal), None)
    if first and first.deal and first in scales:
        move = first.moves[first.deal.round - 1]
        gain = (
            first.deal.absolute_gain
            or scales[first].unit * market.requests * move.weighted_gain / move.leverage
        )
    return replace(
        estimate, scale_source=next(iter(scales.values())).source, gain=gain, contradicted=contradicted
    )


def guess(market: PublicMarket, prior: Prior) -> Estimate:
    """Estimate the secrets from the prior and the baseline, without negotiating."""
    deviations = prior.means(market.block.baseline)
    nothing = np.zeros(len(deviations), bool)
    return Estimate(prior.level + deviations, deviations, np.zeros(len(deviations)), nothing, nothing)


def from_whole_copy(role: Role, market: PublicMarket, secrets: Floats, prior: Prior) -> Estimate:
    """Estimate the secrets from every noisy value, which is the most that any transcript can give."""
    unit = max(prior.noise, prior.blur)
    margins = (secrets if role is Role.CP else -secrets * market.sizes) / unit
    evidence = Evidence(role, market, 0.0, Bounds(margins, margins, 0.0, unit), prior)
    return _concluded(evidence.belief(unit), market, prior)


def _groups(views: list[View]) -> list[list[View]]:
    """Group the negotiations whose rounds fit one set of margins, so that each group reads as one long one."""
    groups: list[list[View]] = []
    for view in views:
        group = next((group for group in groups if _fit_together(group[0], view)), None)
        if group:
            group.append(view)
        else:
            groups.append([view])
    return groups


def _fit_together(first: View, second: View) -> bool:
    if (first.terms.price, first.terms.discount) != (second.terms.price, second.terms.discount):
        return False
    trials = ([first], [second], [first, second])
    one, other, together = (read_bounds(views, _TRIAL_USERS)[0].contradicted for views in trials)
    return together <= one | other and len(together) < min(_TRIAL_USERS, first.market.block.users)


def _pooled(beliefs: list[Belief], market: PublicMarket, prior: Prior) -> Belief:
    """Join the beliefs into one. Those about the same numbers complete each other, and fresh noise averages out."""
    copies: list[Belief] = []
    for belief in beliefs:
        for index, known in enumerate(copies):
            if merged := _merged(known, belief, market, prior):
                copies[index] = merged
                break
        else:
            copies.append(belief)
    if len(copies) == 1:
        return copies[0]
    counts = np.sum([copy.pinned for copy in copies], axis=0)
    totals = np.sum([np.where(copy.pinned, copy.low, 0.0) for copy in copies], axis=0)
    means, variances = prior.means(market.block.baseline), prior.variances(market.block.baseline)
    variance = 1 / (1 / variances + counts / (2 * prior.noise**2))
    mean = means + variance * (totals - counts * means) / (2 * prior.noise**2)
    return replace(
        copies[0],
        mean=np.where(counts > 2, mean, np.mean([copy.mean for copy in copies], axis=0)),
        variance=np.where(counts > 2, variance, np.mean([copy.variance for copy in copies], axis=0)),
    )


def _merged(first: Belief, second: Belief, market: PublicMarket, prior: Prior) -> Belief | None:
    """The better of two readings of each candidate, or None if they are of different noisy copies."""
    both = np.flatnonzero(first.pinned & second.pinned)
    owners, users = market.owners[both], market.block.users
    apart, counts = first.low[both] - second.low[both], np.bincount(owners, minlength=users)
    shifts = np.bincount(owners, apart, users) / np.maximum(counts, 1)
    scatter = np.abs(apart - shifts[owners])[counts[owners] > 1]
    if prior.noise and len(scatter) and np.median(scatter) > prior.noise / 3:
        return None
    shift = shifts[market.owners]
    better = (second.variance < first.variance) & ~first.pinned
    return Belief(
        np.where(better, second.mean + (0.0 if prior.noise else shift), first.mean),
        np.where(better, second.variance, first.variance),
        np.where(better, second.low + shift, first.low),
        np.where(better, second.high + shift, first.high),
        first.pinned | (better & second.pinned),
        first.levels,
    )


def _concluded(belief: Belief, market: PublicMarket, prior: Prior) -> Estimate:
    """Turn a belief into an estimate. An item's value for some users informs the others, as if all were Gaussian.

    With `r` the item's share of the variance, `e` a candidate's move from its prior mean and `k` its certainty,
    the item's part is `r * sum(e / (1 - r k)) / (1 + r * sum(k / (1 - r k)))`.
    """
    block, share = market.block, min(prior.item_share, 0.999)
    means = prior.means(block.baseline)
    moved, certainty = (
        belief.mean - means,
        np.clip(1 - belief.variance / prior.variances(block.baseline), 0, 1),
    )
    weights = 1 / (1 - share * certainty)
    sums = [share * np.bincount(block.items, each * weights) for each in (moved, certainty)]
    common = (sums[0] / (1 + sums[1]))[block.items]
    deviations = means + common + (1 - share) * (moved - certainty * common) * weights
    if not prior.noise:
        deviations = np.clip(deviations, belief.low, belief.high)
    company = np.bincount(market.owners, belief.pinned)[market.owners] > 1
    cheaper = belief.high + 4 * prior.blur < block.spread(np.maximum.reduceat(belief.low, block.offsets[:-1]))
    standing = np.add.reduceat((deviations - means) * block.baseline, block.offsets[:-1]) / block.slots
    levels = belief.levels + prior.level_slope * standing
    return Estimate(
        block.spread(levels) + deviations, deviations, certainty, belief.pinned & company, cheaper
    )
