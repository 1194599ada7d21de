"""Simulated caches that evict, and viewers for them. They share nothing with the package's model of such caches."""

import copy

import numba
import numpy as np

from qpq_protocol import Cdn, ContentProvider, Policy, Terms, solve
from qpq_protocol.market.eviction.placement import fit_placement
from tests.realistic import realistic_tables

WAYS = ("snapshot", "hit ratios", "qpq placement")
_PHASES = 4


class Caches:
    """Caches of the given capacities, which evict the least recently used of some objects of the given sizes.

    Each keeps what it holds in a ring, oldest first, which starts and ends at one more object that stands for none.
    """

    def __init__(self, capacities, sizes):
        self.room, self.sizes = np.array(capacities, float), sizes
        self.older, self.newer = np.full((2, len(capacities), len(sizes) + 1), -1)
        self.older[:, -1] = self.newer[:, -1] = len(sizes)

    @property
    def held(self):
        return self.older[:, :-1] >= 0

    def serve(self, routes, zones, objects):
        """For each request, how many of the caches on its zone's route missed it."""
        return _serve(self.room, self.sizes, self.older, self.newer, np.array(routes), zones, objects)


@numba.njit
def _serve(room, sizes, older, newer, routes, zones, objects):
    misses, end = np.zeros(len(objects), np.int64), len(sizes)
    for at in range(len(objects)):
        wanted = objects[at]
        for cache in routes[zones[at]]:
            before, after = older[cache, wanted], newer[cache, wanted]
            if before >= 0:
                newer[cache, before], older[cache, after] = after, before
            newest = older[cache, end]
            older[cache, wanted], newer[cache, wanted] = newest, end
            newer[cache, newest] = older[cache, end] = wanted
            if before >= 0:
                break
            misses[at] += 1
            room[cache] -= sizes[wanted]
            while room[cache] < 0:
                oldest = newer[cache, end]
                newer[cache, end] = newer[cache, oldest]
                older[cache, newer[cache, end]], older[cache, oldest] = end, -1
                room[cache] += sizes[oldest]
    return misses


class World:
    """A realistic market of two zones, each with an LRU cache. With two `tiers`, they share a larger one behind.

    The provider already recommends what earns it most, so that all of a deal's gain comes from the caches.

    Args:
        room: An edge cache's capacity, as a share of the catalogue.
        plays: In a window, of which about 60% follow a recommendation.
        parts: A title has so many. After each, a share of its viewers leaves: 10% to 50%, by title.
        drift: The standard deviation of the change in a title's log popularity within one window.
    """

    def __init__(self, seed, *, room, plays=300_000, tiers=1, parts=1, drift=0.0):
        tables, cdn, terms = realistic_tables(seed, users=1000, zones=2, cohorts=False, baseline="profit")
        self.seed, self.terms = seed, Terms(terms.price, savings_share=(0.1, 0.9))
        users, items, rng = tables["users"], tables["items"], np.random.default_rng([seed, 1])
        users["weight"] = np.full(len(users["user"]), plays / len(users["user"]))
        self.tables, self.provider = tables, ContentProvider.from_tables(**tables)
        self.items, (self.zones, self.homes) = items["item"], np.unique(users["zone"], return_inverse=True)

        kept = (cdn["links"]["cache"] != "shield") | (tiers == 2)
        self.links = {name: column[kept] for name, column in cdn["links"].items()}
        self.servers, self.costs = (self.links[name].reshape(tiers + 1, 2) for name in ("cache", "cost"))
        self.names, routes = np.unique(self.servers[:-1], return_inverse=True)
        self.routes = routes.reshape(tiers, 2).T
        # A title's size is what an average play takes, so its parts add up to more than that.
        self.staying = rng.uniform(0.5, 0.9, len(self.items))[:, None] ** np.arange(parts)
        sizes = np.repeat(items["size"] / self.staying.sum(axis=1), parts)
        self.caches = Caches(room * sizes.sum() * np.where(self.names == "shield", 3, 1), sizes)

        # The provider's tables are true at the moment between the metered window and the next.
        walk = rng.normal(0, drift / _PHASES**0.5, (2 * _PHASES, 1, len(self.items))).cumsum(axis=0)
        trends, others = np.exp(walk - walk[_PHASES]), users["weight"] * (1 - users["follow_rate"])
        others = np.outer(np.bincount(self.homes, others), items["popularity"])
        self.baseline, self.usual_revenue = self.recommended(Policy.baseline(self.provider))
        self.others, phases = (
            _drifted(others, trends[_PHASES:]),
            _drifted(self.baseline + others, trends[:_PHASES]),
        )
        self.serve(self.caches, phases[:1], rng)  # To fill the caches.
        self.metered = self.serve(self.caches, phases, rng)
        tier, zone, item = rows = np.nonzero(self.metered)
        ids = {"zone": self.zones[zone], "item": self.items[item], "cache": self.servers[tier, zone]}
        self.observed = ids | {"gigabytes": self.metered[rows]}

    def recommended(self, policy):
        """The expected plays that follow the policy, by zone and title, and the provider's revenue from them."""
        users, candidates = self.tables["users"], self.tables["candidates"]
        rows, shown = (
            np.repeat(np.arange(len(policy)), np.diff(policy.offsets)),
            np.zeros((len(policy), len(self.items))),
        )
        shown[rows, policy.item_index] = policy.probabilities
        shown *= (users["weight"] * users["follow_rate"] / users["slots"])[:, None]
        listed = (
            np.searchsorted(users["user"], candidates["user"]),
            np.searchsorted(self.items, candidates["item"]),
        )
        return np.array([shown[self.homes == zone].sum(axis=0) for zone in (0, 1)]), shown[
            listed
        ] @ candidates["revenue"]

    def serve(self, caches, phases, rng, ceilings=None):
        """Draw Poisson plays at each phase's rates for a window, and return the GB by tier, zone and title.

        Plays are drawn at the `ceilings` and thinned out, so that runs with the same ones differ only where they must.
        """
        served = np.zeros((len(self.costs), *self.baseline.shape))
        for rates, most in zip(phases, phases if ceilings is None else ceilings, strict=True):
            draws = rng.permutation(np.repeat(np.arange(most.size), rng.poisson(most.ravel() / _PHASES)))
            zones, items = np.divmod(draws, len(self.items))
            made = rng.random(len(items)) * most[zones, items] < rates[zones, items]
            play, part = np.nonzero((self.staying[items] > rng.random(len(items))[:, None]) & made[:, None])
            objects = items[play] * self.staying.shape[1] + part
            tiers = caches.serve(self.routes, zones[play], objects)
            served.flat += np.bincount(tiers * most.size + draws[play], caches.sizes[objects], served.size)
        return served

    def placement(self, way):
        """The table that one of `WAYS` makes after the metered window."""
        if way == "qpq placement":
            return fit_placement(self.links, self.observed, self.tables["items"]).table
        hits, reached = np.zeros((2, len(self.names), len(self.items)))
        if way == "snapshot":  # Each part counts by how often it is played.
            hits += (self.caches.held.reshape(*hits.shape, -1) * self.staying).sum(axis=2)
            reached += self.staying.sum(axis=1)
        else:
            for (zone, tier), cache in np.ndenumerate(self.routes):
                hits[cache] += self.metered[tier, zone]
                reached[cache] += self.metered[tier:, zone].sum(axis=0)
        caches, items = rows = np.nonzero(hits)
        return {
            "cache": self.names[caches],
            "item": self.items[items],
            "share": (hits[rows] / reached[rows]).clip(0, 1),
        }

    def next_window(self, recommended, most):
        """The CDN's cost and the GB in each zone, in the window after the metered one.

        Calls with the same `most`, which bounds the recommended plays, share their luck.
        """
        caches, rng = copy.deepcopy(self.caches), np.random.default_rng([self.seed, 2])
        served = self.serve(caches, recommended + self.others, rng, most + self.others).sum(axis=2)
        return (served * self.costs).sum(axis=0), served.sum(axis=0)

    def deals(self, ways=WAYS):
        """For each way: the real saving over its forecast, and the real joint gain. After no deal, NaN and 0.

        Both are set against the same window without a deal.
        """
        cdns = {way: Cdn.from_tables(self.links, self.placement(way)) for way in ways}
        outcomes = {
            way: solve(self.provider, cdn, self.terms, observed=self.observed) for way, cdn in cdns.items()
        }
        agreed = {
            way: self.recommended(outcome.policy) for way, outcome in outcomes.items() if outcome.agreed
        }
        most = np.max([self.baseline, *(plays for plays, _ in agreed.values())], axis=0)
        (usual_cost, usual_gigabytes), found = (
            self.next_window(self.baseline, most),
            dict.fromkeys(ways, (np.nan, 0.0)),
        )
        for way, (plays, revenue) in agreed.items():
            cost, gigabytes = self.next_window(plays, most)
            saving = (gigabytes * usual_cost / usual_gigabytes - cost).sum()
            # The fees and the rebate only move money, so the joint gain is revenue less the CDN's costs.
            joint_gain = revenue - self.usual_revenue - (cost - usual_cost).sum()
            found[way] = saving / outcomes[way].details["forecast_saving"], joint_gain
        return found


def _drifted(plays, trends):
    """The plays under each trend, with the same total."""
    phases = plays * trends
    return phases * plays.sum() / phases.sum(axis=(1, 2), keepdims=True)
