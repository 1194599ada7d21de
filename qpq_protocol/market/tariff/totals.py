"""A policy's traffic by group, and what it is worth to the CDN."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qpq_protocol._util.arrays import Floats, Indices
from qpq_protocol.market.model import Catalogue
from qpq_protocol.market.tariff.posting import Tariff
from qpq_protocol.tables.writer import Column, write_table

_HEADER = ("group", "example_zone", "example_item", "posted_cost", "baseline_gigabytes", "policy_gigabytes")


class Remainder(NamedTuple):
    """All the groups that are not listed, taken together. Its costs are at the posted prices."""

    baseline_gigabytes: float
    policy_gigabytes: float
    baseline_cost: float
    policy_cost: float
    moved_gigabytes: float
    """An upper bound on the sum over its groups of the change in GB, without its sign."""


class CdnWorth(NamedTuple):
    """What a plan is worth to the CDN. Each figure may be off by its doubt, either way."""

    gain: float
    gain_doubt: float
    baseline_utility: float
    utility_doubt: float


@dataclass(frozen=True, eq=False, repr=False)
class Totals:
    """All that a provider tells of its traffic, in GB."""

    groups: Indices
    baseline: Floats
    policy: Floats
    remainder: Remainder
    discounted: float

    @property
    def baseline_gigabytes(self) -> float:
        return float(self.baseline.sum()) + self.remainder.baseline_gigabytes

    @property
    def policy_gigabytes(self) -> float:
        return float(self.policy.sum()) + self.remainder.policy_gigabytes

    def unlisted(self, by_group: Floats) -> Floats:
        """The values of the groups in the remainder."""
        return np.delete(by_group, self.groups)

    def cdn_gain(self, costs: Floats, price: float, discount: float) -> float:
        """The CDN's gain at `costs`, with the remainder at the posted ones.

        The order of the operations is part of the protocol.
        """
        rest, terms = self.remainder, (price - costs[self.groups]) * (self.policy - self.baseline)
        gain = float(np.cumsum(terms)[-1]) if len(terms) else 0.0
        gain += price * (rest.policy_gigabytes - rest.baseline_gigabytes)
        gain -= rest.policy_cost - rest.baseline_cost
        return gain - price * discount * self.discounted

    def cdn_worth(self, posted: Floats, costs: Floats, price: float, discount: float) -> CdnWorth:
        """What the plan is worth to the CDN at `costs`, given that the remainder is known only at the `posted` ones.

        Each of its groups costs `middle` more than was posted, give or take `spread`.
        """
        rest, errors = self.remainder, self.unlisted(costs - posted)
        low, high = (float(errors.min()), float(errors.max())) if len(errors) else (0.0, 0.0)
        middle, spread = (high + low) / 2, (high - low) / 2
        gain = self.cdn_gain(costs, price, discount) - middle * (
            rest.policy_gigabytes - rest.baseline_gigabytes
        )
        utility = float(((price - costs[self.groups]) * self.baseline).sum())
        utility += (price - middle) * rest.baseline_gigabytes - rest.baseline_cost
        return CdnWorth(gain, spread * rest.moved_gigabytes, utility, spread * rest.baseline_gigabytes)


@dataclass(frozen=True, eq=False, repr=False)
class TariffDeal:
    """All that every node knows of a deal under a tariff."""

    catalogue: Catalogue
    tariff: Tariff
    totals: Totals

    def save(self, path: Path) -> None:
        """Write a table with one row for each listed group, and one for the remainder."""
        totals, rest = self.totals, self.totals.remainder
        zones, items = self.tariff.grouping.examples(totals.groups)
        columns: list[Column] = [
            [*map(str, totals.groups.tolist()), "remainder"],
            [*(self.catalogue.zones[zone] for zone in zones.tolist()), ""],
            [*(self.catalogue.items[item] for item in items.tolist()), ""],
            np.append(self.tariff.costs[totals.groups], np.nan),
            np.append(totals.baseline, rest.baseline_gigabytes),
            np.append(totals.policy, rest.policy_gigabytes),
        ]
        write_table(path, _HEADER, [columns])
