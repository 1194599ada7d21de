"""A small streaming service whose plays are drawn one user at a time, with the truth from plain arrays."""

import numpy as np

from qpq_protocol import Cdn, ContentProvider

PRICE, USERS, TITLES, SLOTS, WEIGHT, FOLLOW_RATE = 0.01, 40, 60, 3, 200, 0.6
ZONES = np.array(["east", "west"])
ITEMS = np.array([f"m{number:02}" for number in range(TITLES)])
HIT_COSTS, MISS_COSTS = np.array([0.001, 0.002]), np.array([0.006, 0.007])


class World:
    """Lists are matrices of users by titles. The last five titles are only ever found by searching."""

    def __init__(self, seed=0):
        rng = np.random.default_rng(seed)
        self.sizes, self.zones = rng.choice([0.5, 1, 2, 4], TITLES), np.arange(USERS) % 2
        self.cached = rng.random((2, TITLES)) < 0.3
        self.popularity = rng.dirichlet(np.ones(TITLES))
        self.revenue = PRICE * self.sizes + rng.uniform(0.02, 0.03, (USERS, TITLES))
        self.offered = (rng.random((USERS, TITLES)) < 0.4) & (np.arange(TITLES) < TITLES - 5)
        self.baseline = self._top(self.revenue - PRICE * self.sizes)

    def _top(self, scores):
        return np.argsort(np.argsort(-np.where(self.offered, scores, -np.inf))) < SLOTS

    def provider(self, *, decoys=False):
        """With decoys, it declares uncached titles as its baseline, and offers to "move" to its real one."""
        baseline, offered, revenue = self.baseline, self.offered, self.revenue
        if decoys:
            baseline = self._top(~self.cached[self.zones] * ~self.baseline / self.sizes)
            offered, revenue = baseline | self.baseline, revenue + self.baseline
        users, items = np.nonzero(offered)
        candidates = {"user": users, "item": ITEMS[items], "revenue": revenue[users, items]}
        return ContentProvider.from_tables(
            candidates | {"baseline": baseline[users, items]},
            {
                "user": np.arange(USERS),
                "zone": ZONES[self.zones],
                "weight": [WEIGHT] * USERS,
                "follow_rate": [FOLLOW_RATE] * USERS,
                "slots": [SLOTS] * USERS,
            },
            {"item": ITEMS, "size": self.sizes, "popularity": self.popularity},
        ), baseline

    def cdn_tables(self):
        zones, items = np.nonzero(self.cached)
        links = {
            "zone": [*ZONES, *ZONES],
            "cache": [*ZONES, "origin", "origin"],
            "cost": [*HIT_COSTS, *MISS_COSTS],
        }
        caches = {"cache": ZONES, "capacity": self.cached @ self.sizes}
        return {"links": links, "placement": {"cache": ZONES[zones], "item": ITEMS[items]}, "caches": caches}

    def cdn(self):
        return Cdn.from_tables(**self.cdn_tables())

    def lists(self, policy):
        return np.array([[policy[str(user)].get(item, 0) for item in ITEMS] for user in range(USERS)])

    def plays(self, lists, rng=None, audience=1.0):
        """Those that follow a recommendation, and all. Without `rng`, their means."""
        means = np.array(
            [FOLLOW_RATE / SLOTS * lists, np.tile((1 - FOLLOW_RATE) * self.popularity, (USERS, 1))]
        )
        followed, searched = rng.poisson(audience * WEIGHT * means) if rng else audience * WEIGHT * means
        return followed, followed + searched

    def table(self, **columns):
        """The sums over each zone's users."""
        ids = {"zone": np.repeat(ZONES, TITLES), "item": np.tile(ITEMS, len(ZONES))}
        members = np.arange(len(ZONES))[:, None] == self.zones
        return ids | {name: (members @ values).ravel() for name, values in columns.items()}

    def profit(self, plays, cached=None):
        """The CDN's, before any rebate."""
        cached = self.cached if cached is None else cached
        costs = cached * HIT_COSTS[:, None] + (1 - cached) * MISS_COSTS[:, None]
        return float(np.sum(plays * self.sizes * (PRICE - costs[self.zones])))
