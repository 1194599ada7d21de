"""A party's real secrets: the aggregates that the counterparty is granted, and the marking of its estimates."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from qpq_protocol._util.arrays import Flags, Floats, Indices
from qpq_protocol.leak_analysis.inference import Estimate
from qpq_protocol.leak_analysis.prior import Histogram, Prior
from qpq_protocol.leak_analysis.report import TOLERANCES, Accuracy, Discovery, Exposure, Finding
from qpq_protocol.leak_analysis.view import ObservedDeal, PublicMarket
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.provider import ContentProvider

_WELL_READ = 0.9


class Truth(ABC):
    """A party's real secrets, against which the counterparty's estimates are scored."""

    market: PublicMarket
    values: Floats
    """For each candidate, its revenue, or its cost per GB."""
    levels: Floats
    """Each user's level: its mean revenue, or its zone's origin cost."""
    baseline_is_top = False

    @staticmethod
    def of(party: ContentProvider | Cdn, market: PublicMarket) -> "Truth":
        return Costs(party, market) if isinstance(party, Cdn) else Revenues(party, market)

    def prior(self, noise: float) -> Prior:
        block = self.market.block
        deviations = self.values - self.levels[self.market.owners]
        outside, inside = deviations[~block.baseline], deviations[block.baseline]
        histograms = Histogram.of(outside), Histogram.of(inside)
        residuals = deviations - np.where(block.baseline, histograms[1].mean, histograms[0].mean)
        share = _item_share(block.items, residuals)
        return Prior(
            self._level(), self._level_slope(residuals), histograms, share, self.baseline_is_top, noise
        )

    def gain(self, price: float, deal: ObservedDeal) -> float:
        block = self.market.block
        change = deal.policy.dense(0, len(self.values)) - block.baseline
        return float(
            (block.spread(block.rates) * self._margins(self.market.fees(price, deal.discount))) @ change
        )

    @abstractmethod
    def amounts(
        self, guessed: Estimate, inferred: Estimate, limit: Estimate | None
    ) -> dict[str, Exposure]: ...

    def cached(self, inferred: Estimate) -> dict[str, Discovery]:
        return {}

    @abstractmethod
    def _level(self) -> float: ...

    @abstractmethod
    def _margins(self, fees: Floats) -> Floats: ...

    def _level_slope(self, residuals: Floats) -> float:
        return 0.0


class Revenues(Truth):
    """A provider's real secrets: its revenue for each candidate."""

    def __init__(self, provider: ContentProvider, market: PublicMarket) -> None:
        self.market, self.values = market, np.concatenate([block.revenue for block in provider.blocks])
        self.levels = market.user_means(self.values)
        self.baseline_is_top = all(block.baseline_is_top() for block in provider.blocks)

    def amounts(self, guessed: Estimate, inferred: Estimate, limit: Estimate | None) -> dict[str, Exposure]:
        """Score the revenues, and their differences from each user's revenue that the counterparty is surest of."""
        market, typical = self.market, float(np.abs(self.values).mean())
        order = np.lexsort((-inferred.certainty - inferred.pinned, market.owners))
        anchors = order[market.block.offsets[:-1]]
        tolerances = tuple(typical * share for share in TOLERANCES)

        def differences(estimate: Estimate) -> Accuracy:
            errors = estimate.values - self.values
            apart = np.delete(errors - errors[anchors][market.owners], anchors)
            centred = errors - market.user_means(errors)[market.owners]
            return Accuracy(accuracy(centred, ()).error, accuracy(apart, tolerances).within)

        whole = (accuracy(estimate.values - self.values, tolerances) for estimate in (guessed, inferred))
        return {
            "revenue_differences": Exposure(
                len(self.values) - len(anchors),
                tolerances,
                differences(guessed),
                differences(inferred),
                differences(limit) if limit else None,
            ),
            "revenues": Exposure(len(self.values), tolerances, *whole),
        }

    def _level(self) -> float:
        return float(self.levels.mean())

    def _level_slope(self, residuals: Floats) -> float:
        block = self.market.block
        standing = np.add.reduceat(residuals * block.baseline, block.offsets[:-1]) / block.slots
        spread = float(standing @ standing)
        return (
            float(standing @ (self.levels - self._level())) / spread
            if spread > 1e-24 * self._level() ** 2
            else 0.0
        )

    def _margins(self, fees: Floats) -> Floats:
        return self.values - fees * self.market.sizes


class Costs(Truth):
    """A CDN's real secrets: its links' costs, and what its caches hold."""

    def __init__(self, cdn: Cdn, market: PublicMarket) -> None:
        self._network = network = cdn.network(market.catalogue)
        zones = market.block.zones[market.owners]
        self.market, self.values = market, network.costs(zones, market.block.items)
        self.levels = network.origin_costs[network.routes[market.block.zones]]
        self._routes = network.routes[zones]
        self._cached = network.hits(zones, market.block.items) > 0

    def amounts(self, guessed: Estimate, inferred: Estimate, limit: Estimate | None) -> dict[str, Exposure]:
        """Score the links' costs and savings. The counterparty sees no cache's name, so it is told which is which."""
        network = self._network
        count = len(network.origin_costs)
        routes = np.concatenate([np.arange(count), np.repeat(np.arange(count), np.diff(network.offsets))])
        costs = np.concatenate([network.origin_costs, network.link_costs])
        usual = float(network.link_costs.mean()) if len(network.link_costs) else 0.0
        blind = np.where(np.arange(len(costs)) < count, self._level(), usual)
        tolerances = tuple(float(costs.mean()) * share for share in TOLERANCES)
        errors = [blind - costs] + [
            self._by_link(estimate, routes, costs, blind) - costs
            for estimate in (inferred, limit)
            if estimate
        ]
        savings = [(each - each[routes])[count:] for each in errors]
        return {
            "link_savings": Exposure(
                len(costs) - count, tolerances, *(accuracy(each, tolerances) for each in savings)
            ),
            "link_costs": Exposure(
                len(costs), tolerances, *(accuracy(each, tolerances) for each in errors[:2])
            ),
        }

    def cached(self, inferred: Estimate) -> dict[str, Discovery]:
        """Score what is found to be cached, beside a guess of the items on the most lists, as many as are cached."""
        block, cached = self.market.block, self._cached
        savings = (self.levels[self.market.owners] - self.values)[cached]
        usual = savings.mean() if len(savings) else np.inf
        found, sure = (inferred.cheaper | (inferred.deviations < -odds * usual) for odds in (0.5, _WELL_READ))
        listed = np.bincount(block.items) + np.bincount(block.items, block.baseline)
        popular = np.zeros(len(cached), bool)
        popular[np.argsort(-listed[block.items], kind="stable")[: cached.sum()]] = True

        def items(pairs: Flags) -> Flags:
            return np.bincount(block.items[pairs], minlength=len(listed)) > 0

        top = np.zeros(len(listed), bool)
        top[np.argsort(-listed, kind="stable")[: items(cached).sum()]] = True
        return {
            "items": _discovery(items(cached), top, items(found), items(sure)),
            "pairs": _discovery(cached, popular, found, sure),
        }

    def _by_link(self, estimate: Estimate, routes: Indices, costs: Floats, blind: Floats) -> Floats:
        """For each link, the estimate for the best-read candidate that it serves."""
        read = np.flatnonzero((estimate.certainty > _WELL_READ) | estimate.pinned)
        read = read[np.argsort((estimate.certainty + estimate.pinned)[read], kind="stable")]
        keys = zip(self._routes[read].tolist(), self.values[read].tolist(), strict=True)
        best: Mapping[tuple[int, float], float] = dict(zip(keys, estimate.values[read].tolist(), strict=True))
        links = zip(routes.tolist(), costs.tolist(), strict=True)
        return np.array([best.get(link, other) for link, other in zip(links, blind, strict=True)])

    def _level(self) -> float:
        return float(np.quantile(self.levels, 0.5, method="lower"))

    def _margins(self, fees: Floats) -> Floats:
        return (fees - self.values) * self.market.sizes


def _item_share(items: Indices, residuals: Floats) -> float:
    """The mean product of two users' residuals on one item, over the variance."""
    counts, squares = np.bincount(items), float(residuals @ residuals)
    pairs = float(counts @ (counts - 1.0))
    if not (pairs and squares):
        return 0.0
    products = float((np.bincount(items, residuals) ** 2).sum()) - squares
    return min(max(products / pairs / (squares / len(items)), 0.0), 1.0)


def accuracy(errors: Floats, tolerances: tuple[float, ...]) -> Accuracy:
    within = tuple(int(np.count_nonzero(np.abs(errors) <= tolerance)) for tolerance in tolerances)
    return Accuracy(float(np.sqrt(errors @ errors / max(len(errors), 1))), within)


def _discovery(cached: Flags, *answers: Flags) -> Discovery:
    findings = (Finding(int((named & cached).sum()), int((named & ~cached).sum())) for named in answers)
    return Discovery(int(cached.sum()), *findings)
