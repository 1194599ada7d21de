"""Deals under the savings method, and the truth about them from the tables alone, with no kernel of the product."""

import itertools
from collections import defaultdict
from dataclasses import replace

import cvxpy
import numpy as np

from qpq_protocol import Terms
from qpq_protocol.bargaining.central.reference import Candidates, run_solver
from tests.bargaining.test_central import dense_policy
from tests.realistic import realistic_market
from tests.reference import true_costs


def links_of(cdn):
    """For each zone, its (cost, cache) pairs from the cheapest on."""
    links = defaultdict(list)
    for zone, cache, cost in zip(cdn.links.zones, cdn.links.caches, cdn.links.costs.tolist(), strict=True):
        links[zone].append((cost, cache))
    return {zone: sorted(pairs) for zone, pairs in links.items()}


def deliveries(provider, cdn, policy=None, rng=None):
    """What a policy, one probability for each candidate, has delivered: on average, or in one Poisson draw."""
    table, catalogue, stock, links = Candidates.of(provider), provider.catalogue, cdn.placement, links_of(cdn)
    held = {
        (stock.caches[cache], stock.items[item]): share
        for cache, item, share in zip(stock.cache_index, stock.item_index, stock.shares, strict=True)
    }
    plays = table.rates * np.maximum(table.baseline if policy is None else policy, 0)
    plays, rows = rng.poisson(plays) if rng else plays, defaultdict(float)
    for at in np.flatnonzero(plays):
        zone, item = catalogue.zones[table.zones[at]], catalogue.items[table.items[at]]
        left = plays[at] * table.sizes[at]
        for _, cache in links.get(zone) or links["*"]:
            if taken := left * (1.0 if cache == "origin" else held.get((cache, item), 0.0)):
                rows[zone, item, cache] += taken
                left -= taken
    return as_table([(*key, gigabytes) for key, gigabytes in rows.items()])


def as_table(rows, names=("zone", "item", "cache", "gigabytes", "time")):
    return dict(zip(names, map(list, zip(*rows, strict=True)), strict=False))


def by_zone(table, cdn, sizes):
    """For each zone of some deliveries: its GB, their cost, and its plays."""
    links, sums = links_of(cdn), defaultdict(lambda: np.zeros(3))
    for zone, item, cache, gigabytes in zip(
        *(table[n] for n in ("zone", "item", "cache", "gigabytes")), strict=True
    ):
        cost = next(cost for cost, name in links.get(zone) or links["*"] if name == cache)
        sums[zone] += gigabytes, gigabytes * cost, gigabytes / sizes[item]
    return sums


def metered(before, during, provider, cdn, price):
    """The saving and the volume margin of `during`, by the formulas of the specification."""
    sizes = dict(zip(provider.catalogue.items, provider.catalogue.sizes, strict=True))
    old, saving, margin = by_zone(before, cdn, sizes), 0.0, 0.0
    for zone, (gigabytes, cost, plays) in by_zone(during, cdn, sizes).items():
        reference, per_play = old[zone][1] / old[zone][0], old[zone][0] / old[zone][2]
        saving += gigabytes * reference - cost
        margin += (price - reference) * (gigabytes - plays * per_play)
    return saving, margin


class Model:
    """For each candidate, what a unit of its probability is worth before the rebate, and what it saves."""

    def __init__(self, provider, cdn, price, observed):
        table = self.table = Candidates.of(provider)
        sizes = dict(zip(provider.catalogue.items, provider.catalogue.sizes, strict=True))
        sums, costs = by_zone(observed, cdn, sizes), true_costs(provider, cdn, table)
        references = np.array([sums[zone][1] / sums[zone][0] for zone in provider.catalogue.zones])
        self.provider, gigabytes = provider, table.rates * table.sizes
        self.cp, self.cdn = table.rates * table.revenue - price * gigabytes, (price - costs) * gigabytes
        self.saving = (references[table.zones] - costs) * gigabytes

    def gains(self, policy, share):
        """After the rebate, with its floor. The policy is an array, or a `Policy`."""
        if not isinstance(policy, np.ndarray):
            policy = dense_policy(self.provider, policy)[1]
        cp, cdn, saving = (
            values @ (policy - self.table.baseline) for values in (self.cp, self.cdn, self.saving)
        )
        return np.array([cp + share * max(saving, 0), cdn - share * max(saving, 0)])

    def fair(self, share, powers=(1, 1), *, unpaid=False, rules=lambda policy: []):
        """CVXPY's gains and saving with the rebate in the margins, or if `unpaid`, among policies that save nothing."""
        policy = cvxpy.Variable(len(self.cp))
        change, paid = policy - self.table.baseline, 0 if unpaid else share * self.saving
        margins, constraints = (
            np.array([self.cp + paid, self.cdn - paid]),
            [*self.table.constraints(policy), *rules(policy)],
        )
        constraints += [(self.saving / np.abs(self.saving).mean()) @ change <= 0] * unpaid
        if np.ptp(self.table.rates) > 1000:
            return self._by_simplex(change, margins, constraints, np.array(powers))
        units = np.abs(margins).max(axis=1)
        for _ in range(
            2
        ):  # The second time, each gain is near one, which is what the solver's tolerances need.
            gains = (margins / units[:, None]) @ change
            task = cvxpy.Problem(cvxpy.Maximize(cvxpy.geo_mean(gains, list(powers))), constraints)
            if (
                not run_solver(task, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-12)
                or gains.value.min() < 1e-7
            ):
                return np.zeros(2), 0.0
            units = units * gains.value
        return units, self.saving @ change.value

    def _by_simplex(self, change, margins, constraints, powers):
        """With cohorts, a gain may be 1e-8 of one row's margin, which is beyond an interior-point solver.

        So CVXPY's simplex solver finds corners, until the best mix of two of them is the best in its own direction.
        """

        def corner(direction):
            task = cvxpy.Problem(
                cvxpy.Maximize((1e3 * direction / direction.sum()) @ margins @ change), constraints
            )
            task.solve(solver="HIGHS")
            return np.append(margins @ change.value, self.saving @ change.value)

        corners = [np.zeros(3), corner(np.array([1.0, 0])), corner(np.array([0, 1.0]))]
        for _ in range(60):
            mixes = []
            for one, other in itertools.combinations(corners, 2):
                step = other - one
                peak = (
                    -(powers[0] * one[1] / step[1] + powers[1] * one[0] / step[0]) / powers.sum()
                    if step[:2].all()
                    else 0
                )
                mixes += [other, one + min(max(peak, 0), 1) * step]
            best = max(mixes, key=lambda point: np.prod(np.maximum(point[:2], 0) ** powers))
            front = sorted(
                (c for c in corners if not any((d[:2] > c[:2]).all() for d in corners)),
                key=lambda c: c[0] - c[1],
            )
            left, right = ([c for c in front if (c[0] > c[1]) == side] or front for side in (False, True))
            # Until some mix gives both a gain, look square to the chord that crosses the diagonal.
            direction = powers / best[:2] if best[:2].min() > 0 else np.abs(right[0] - left[-1])[1::-1]
            corners.append(corner(direction) if direction.any() else corners[0])
            if direction @ corners[-1][:2] <= max(direction @ c[:2] for c in corners[:-1]) * (1 + 1e-12):
                return (best[:2], best[2]) if best[:2].min() > 0 else (np.zeros(2), 0.0)
        raise AssertionError("the corners did not run out")


def market(seed=0, share=0.5, **shape):
    """A provider, a CDN, terms with that share, and the deliveries without a deal."""
    provider, cdn, terms = realistic_market(
        seed, **{"users": 150, "items": 120, "baseline": "profit"} | shape
    )
    return provider, cdn, replace(terms, discount=None, savings_share=share), deliveries(provider, cdn)


def options(observed, cp=None, cdn=None):
    """Exact costs, unless the CDN is given protection."""
    own = {"observed": observed, "exact_costs": "protection" not in (cdn or {})}
    return {"method": "savings", "cp": cp or {}, "cdn": own | (cdn or {})}


def negotiate(
    stage, provider, network, terms: Terms, observed, *, cp=None, cdn=None, run="negotiate", **both
):
    outcomes = getattr(stage, run)((provider, network), terms, **options(observed, cp, cdn), **both)
    for outcome in outcomes:
        if isinstance(outcome, Exception):
            raise outcome
    return outcomes
