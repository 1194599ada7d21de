"""The two kinds of sample market. They differ in where relevances and popularities come from."""

import numpy as np

from qpq_protocol._util.files import StrPath
from qpq_protocol.errors import InputError
from qpq_protocol.experiments.scenarios.completion import Completion
from qpq_protocol.experiments.scenarios.scenario import Scenario
from qpq_protocol.experiments.scenarios.setting import Lists, Range, Setting


def synthetic(
    users: int,
    *,
    items: int = 2000,
    candidates: int | None = None,
    slots: int = 5,
    zones: int | None = None,
    caches: int = 9,
    caches_per_user: int | None = None,
    cache_size: Range = (0.01, 0.04),
    revenue: Range = (0.15, 0.24),
    seed: int = 0,
) -> Scenario:
    """A random market with the paper's prices, in which a few titles are on most users' lists.

    By default there are 50 candidates a user, 50 zones and 2 caches a user, or as many as fit.
    `cache_size` is a share of the catalogue, and revenue rises with relevance across its range.
    """
    setting = Setting(
        users=users,
        items=items,
        candidates=_or_at_most(candidates, 50, items),
        slots=slots,
        zones=_or_at_most(zones, 50, users),
        caches=caches,
        caches_per_user=_or_at_most(caches_per_user, 2, caches),
        cache_size=cache_size,
        revenue=revenue,
        seed=seed,
    )
    width = setting.candidates
    by_rank = setting.random("ranks").permutation(items)
    popularity = np.empty(items)
    popularity[by_rank] = np.diff(np.cbrt(np.linspace(0, 1, items + 1)))

    def lists() -> Lists:
        for run in setting.runs(width):
            random, shape = setting.random("lists", run.start), (run.stop - run.start, width)
            # A cube has about the popularity as its density. Adding 0, 1, 2, ... makes sorted draws distinct.
            ranks = (np.sort(random.random(shape)) ** 3 * (items - width + 1)).astype(np.int64)
            yield np.sort(by_rank[ranks + np.arange(width)]), random.uniform(0.5, 1, shape)

    seen = (popularity * setting.random("tastes", cache).lognormal(0, 0.5, items) for cache in range(caches))
    user_ids, item_ids = [f"user-{u}" for u in range(users)], [f"item-{i}" for i in range(items)]
    return setting.scenario(user_ids, item_ids, lists, popularity, seen)


def movielens(
    ratings: StrPath | Completion,
    *,
    users: int | None = None,
    items: int | None = None,
    candidates: int | None = None,
    slots: int = 5,
    caches: int = 9,
    caches_per_user: int | None = None,
    cache_size: Range = (0.01, 0.04),
    revenue: Range = (0.15, 0.24),
    seed: int = 0,
) -> Scenario:
    """The paper's Scenario I, from a ratings file or from a `Completion` of one.

    By default it has 100 random users and the 6,000 most rated films, or as many as the file has. All films
    are candidates, unless `candidates` keeps only each user's most relevant. Each user is a zone of its own.
    Scenario II is `caches=1, cache_size=0.05`.
    """
    model = ratings if isinstance(ratings, Completion) else Completion.fit(ratings)
    users, items = _or_at_most(users, 100, len(model.users)), _or_at_most(items, 6000, len(model.items))
    setting = Setting(
        users=users,
        items=items,
        candidates=items if candidates is None else candidates,
        slots=slots,
        zones=users,
        caches=caches,
        caches_per_user=_or_at_most(caches_per_user, 2, caches),
        cache_size=cache_size,
        revenue=revenue,
        seed=seed,
    )
    for name, wanted, known in (("users", users, model.users), ("items", items, model.items)):
        if wanted > len(known):
            raise InputError(f"{name} is {wanted:,}, but the ratings have only {len(known):,}")
    viewers = np.sort(setting.random("users").permutation(len(model.users))[:users])
    films = model.most_rated(items)

    seen = np.zeros((caches, items))
    for run in setting.runs(items):
        for row, reached in zip(model.relevance(viewers[run], films), setting.zone_caches[run], strict=True):
            seen[reached] += row

    def lists() -> Lists:
        for run in setting.runs(items):
            relevance = model.relevance(viewers[run], films)
            best = np.sort(np.argsort(-relevance, kind="stable")[:, : setting.candidates])
            yield best, np.take_along_axis(relevance, best, axis=1)

    user_ids, item_ids = [model.users[u] for u in viewers], [model.items[i] for i in films]
    return setting.scenario(user_ids, item_ids, lists, seen.sum(axis=0), seen)


def _or_at_most(given: int | None, default: int, most: int) -> int:
    return min(default, most) if given is None else given
