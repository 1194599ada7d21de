"""Seeded markets at today's prices, for tests and benchmarks.

Popularity follows Zipf's law, a GB costs 0.002 to 0.01, and titles take 0.05 to 20 GB. Each zone has a cache of its
own, and all zones share a larger and dearer one.
"""

import itertools

import numpy as np

from qpq_protocol.bargaining.joint import JointMarket
from qpq_protocol.compute.workers import Threads
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.terms import Terms

REVENUES = ("flat", "tiers", "cents", "advertising")
BASELINES = ("relevance", "profit")
THIN = 0.01
"""A deal is thin if one side's fair gain is under this share of the most that it could gain alone."""
_THINNEST = 1e-3
"""A thin deal's geometric mean of the two shares stays above this: ten times what may be ruled no deal."""


def realistic_market(seed, **shape):
    """A `ContentProvider`, a `Cdn` and `Terms` that suit them. The keywords are those of `realistic_tables`."""
    return _parties(*realistic_tables(seed, **shape))


def realistic_tables(seed, *, thin=False, **shape):
    """The provider's tables and the CDN's, each a dict of tables that are dicts of columns, and the `Terms`.

    Args:
        seed: The same seed and keywords give the same market.
        thin: Give a deal that exists but is `THIN`. It has short lists, flat or tiered revenues, and a baseline by
            profit, unless `shape` says otherwise. Markets are drawn and solved until one is thin, which takes a few.
        **shape: Any of the following. What is left out is drawn from the seed, unless it has a default.
            users (2000), items (500), zones (1 to 5), candidates (a list's length), slots, price, discount;
            revenue: one of `REVENUES`;
            baseline: one of `BASELINES`, or "none" for no such column;
            cohorts: whether a row stands for up to 1e7 viewers;
            floors (False): whether users have a `min_relevance`, which their baselines meet;
            tuned (False): whether the caches hold what is best for the traffic without a deal, in place of titles
            that were popular lately.
    """
    if not thin:
        return _draw(np.random.default_rng([seed, 0]), **shape)
    for attempt in range(1, 201):
        rng = np.random.default_rng([seed, attempt])
        lean = {"revenue": rng.choice(REVENUES[:2]), "baseline": "profit", "candidates": 10}
        tables = _draw(rng, **lean | shape)
        cp, cdn = fair_shares(*_parties(*tables))
        if min(cp, cdn) < THIN and cp * cdn > _THINNEST**2:
            return tables
    raise ValueError(f"200 markets of the shape {shape} had no thin deal")


def fair_shares(provider, cdn, terms):
    """Each side's fair gain, as a share of the most that it could gain alone. Zeros if there is no deal."""
    market = JointMarket.of(provider, cdn, terms, Threads(1))
    best, _ = market.solve()
    if not best.agreed:
        return 0.0, 0.0
    cp, cdn = market.problems()
    return best.cp_gain / cp.ideal, best.cdn_gain / cdn.ideal


def _parties(provider, cdn, terms):
    return ContentProvider.from_tables(**provider), Cdn.from_tables(**cdn), terms


def _draw(rng, *, users=2000, items=500, floors=False, tuned=False, **given):
    drawn = {
        "zones": rng.integers(1, 6),
        "candidates": rng.choice([10, 20, 50]),
        "slots": rng.choice([1, 3, 5]),
        "price": rng.choice([0.002, 0.003, 0.005, 0.01]),
        "discount": rng.choice([0.1, 0.2, 0.3]),
        "revenue": rng.choice(REVENUES),
        "baseline": rng.choice(BASELINES),
        "cohorts": rng.random() < 1 / 3,
    }
    if unknown := given.keys() - drawn.keys():
        raise TypeError(f"a realistic market has no {', '.join(sorted(unknown))}")
    zones, length, slots, price, discount, model, baseline, cohorts = (
        value.item() if isinstance(value, np.generic) else value for value in (drawn | given).values()
    )
    user_ids, item_ids, zone_ids = _ids("user", users), _ids("title", items), _ids("zone", zones)
    popularity = rng.permutation(np.arange(1.0, items + 1) ** -rng.uniform(0.7, 1.1))
    popularity /= popularity.sum()
    sizes = np.exp(rng.uniform(np.log(0.05), np.log(20), items)).round(2)

    listed = _lists(rng, popularity, users, min(length, items))
    relevance = rng.uniform(0.2, 1, listed.shape).round(3)
    revenue = _revenues(rng, model, listed, relevance, sizes)
    merit = {"relevance": relevance, "profit": revenue - price * sizes[listed], "none": revenue}[baseline]
    shown = np.argsort(np.argsort(-merit, axis=1, kind="stable"), axis=1) < slots
    homes, follow_rate = rng.integers(0, zones, users), rng.uniform(0.3, 0.9, users).round(2)
    weight = (10 ** rng.uniform(0, 7, users)).round() if cohorts else np.ones(users)

    people = {
        "user": user_ids,
        "zone": zone_ids[homes],
        "follow_rate": follow_rate,
        "slots": np.full(users, slots),
        "weight": weight,
    }
    if floors:
        people["min_relevance"] = (relevance * shown).sum(axis=1) / slots * rng.uniform(0.85, 0.99, users)
    candidates = {
        "user": user_ids.repeat(listed.shape[1]),
        "item": item_ids[listed.ravel()],
        "revenue": revenue.ravel(),
        "relevance": relevance.ravel(),
    }
    if baseline != "none":
        candidates["baseline"] = shown.ravel().astype(int)
    provider = {
        "candidates": candidates,
        "users": people,
        "items": {"item": item_ids, "size": sizes, "popularity": popularity},
    }

    requests = popularity * rng.lognormal(0, 1, (zones, items))
    if tuned:
        requests = np.outer(np.bincount(homes, weight * (1 - follow_rate), zones), popularity)
        np.add.at(requests, (homes[:, None], listed), (weight * follow_rate / slots)[:, None] * shown)
    return provider, _network(rng, zone_ids, item_ids, sizes, price, requests), Terms(price, discount)


def _lists(rng, popularity, users, length):
    """Each user's candidates, ascending: a draw by popularity without repeats."""
    parts = []
    for count in np.diff([*range(0, users, 1000), users]):
        waits = rng.exponential(size=(count, len(popularity))) / popularity
        parts.append(np.sort(np.argpartition(waits, length - 1, axis=1)[:, :length], axis=1))
    return np.concatenate(parts)


def _revenues(rng, model, listed, relevance, sizes):
    """What a play earns. Advertising pays by the break, so a long title that is watched through earns most."""
    tiers = rng.choice([0.05, 0.99, 2.99], len(sizes), p=[0.75, 0.2, 0.05])
    breaks = np.ceil(2 * sizes**0.5)
    return {
        "flat": np.full(listed.shape, 0.25),
        "tiers": tiers[listed],
        "cents": (0.1 + 0.2 * relevance).round(2),
        "advertising": (rng.uniform(0.01, 0.03, (len(listed), 1)) * breaks[listed] * relevance).round(5),
    }[model]


def _network(rng, zone_ids, item_ids, sizes, price, requests):
    """Each cache is exactly full of the titles with the most `requests` that reach it."""
    zones, room = len(zone_ids), rng.uniform(0.03, 0.12) * sizes.sum()
    held = [_fill(wanted, sizes, room) for wanted in requests]
    missed = requests.copy()
    for zone, row in enumerate(held):
        missed[zone, row] = 0
    held.append(_fill(missed.sum(axis=0), sizes, 4 * room))
    cache_ids = np.array([*_ids("edge", zones), "shield"])
    costs = price * np.array([rng.uniform(*span, zones) for span in ((0.1, 0.25), (0.3, 0.45), (0.7, 0.9))])
    return {
        "links": {
            "zone": np.tile(zone_ids, 3),
            "cache": np.array([*cache_ids[:-1], *["shield"] * zones, *["origin"] * zones]),
            "cost": costs.ravel().round(6),
        },
        "placement": {
            "cache": cache_ids.repeat([len(row) for row in held]),
            "item": item_ids[list(itertools.chain(*held))],
        },
        "caches": {"cache": cache_ids, "capacity": np.array([sizes[row].sum() for row in held])},
    }


def _fill(requests, sizes, room):
    order = np.argsort(-requests, kind="stable")
    return order[: max(1, np.searchsorted(np.cumsum(sizes[order]), room))]


def _ids(prefix, count):
    return np.array([f"{prefix}{index:05}" for index in range(count)])
