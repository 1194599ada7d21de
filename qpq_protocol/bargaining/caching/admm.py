"""The paper's own CCRCache algorithm, for one cache and equal sizes: ADMM on the constraint z = x * y.

It has no guarantee, and each iteration calls a convex solver twice. It is here as a yardstick.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol.bargaining.caching.placement import Caches, Contents, Row
from qpq_protocol.bargaining.central.reference import Candidates, run_solver
from qpq_protocol.bargaining.central.search import Solution, no_deal_solution
from qpq_protocol.compute.workers import Workers
from qpq_protocol.errors import InputError, QpqError
from qpq_protocol.market.model import Allocation
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.terms import Terms

MAX_CANDIDATES = 5_000
_MOST_ITERATIONS = 100
_RESIDUAL = 1e-3
_DUST = 1e-7
_NO_GAIN = 1e-5


def solve_caching_admm(
    provider: ContentProvider, caches: Caches, terms: Terms, workers: Workers
) -> tuple[Solution, Contents]:
    """Start from the current placement, and return the iterate whose real gains have the best product.

    It stops when z = x * y, after 100 iterations, or at `terms.max_rounds`. The paper gives no penalty: it is
    `terms.fixed_penalty`, or else one over the number of slots.
    """
    _refuse_unsupported(provider, caches, terms)
    import cvxpy

    table, network, size = Candidates.of(provider), caches.network, float(provider.catalogue.sizes[0])
    origin, saved = network.origin_costs[network.routes], np.zeros(len(network.routes))
    for zone in range(len(saved)):
        saved[zone] = (origin[zone] - network.links(zone)[1]).sum()
    cache, width = caches.movable[0], len(provider.catalogue.items)
    old = network.placement.row(cache)
    fees = terms.price * (1 - terms.reference_discount * (1 - table.baseline))
    unit = float(table.rates @ table.baseline) * terms.price * size / 10 or 1.0  # About the size of a gain.
    to_cp = table.rates * (table.revenue - fees * size) / unit
    to_cdn = table.rates * (fees - origin[table.zones]) * size / unit
    per_hit = table.rates * saved[table.zones] * size / unit
    per_item = float(provider.direct.requests @ saved) * provider.direct.popularity * size / unit

    def gains(x: Any, y: Any, z: Any) -> tuple[Any, Any]:
        """The paper's U(Y) - U^b and G(X, Y, Z) - V^b."""
        hits = z - old[table.items] * table.baseline
        change = y - table.baseline
        return to_cp @ change, to_cdn @ change + per_hit @ hits + per_item @ (x - old)

    (p, q), penalty = terms.powers, terms.fixed_penalty or 1 / table.slots.sum()
    x, y, duals = old, table.baseline, np.zeros(len(to_cp))
    iteration, best, highest = 0, (x, y), 0.0
    while iteration < min(terms.max_rounds, _MOST_ITERATIONS):
        iteration += 1
        new_y, new_z = cvxpy.Variable(len(y)), cvxpy.Variable(len(y), bounds=[0, 1])
        cp_gain, cdn_gain = gains(x, new_y, new_z)
        apart = cvxpy.sum_squares(new_z - cvxpy.multiply(x[table.items], new_y) + duals)
        objective = p * cvxpy.log(cp_gain) + q * cvxpy.log(cdn_gain) - penalty / 2 * apart
        if not _solved(objective, table.constraints(new_y)):
            break
        y, z = _tidied(new_y.value), new_z.value

        new_x = cvxpy.Variable(width, bounds=[0, 1])
        apart = cvxpy.sum_squares(z - cvxpy.multiply(y, new_x[table.items]) + duals)
        objective = q * cvxpy.log(gains(new_x, y, z)[1]) - penalty / 2 * apart
        if not _solved(objective, [size * cvxpy.sum(new_x) <= caches.rooms[cache]]):
            break
        x, previous = _tidied(new_x.value), x
        x *= min(caches.rooms[cache] / (size * x.sum() or 1.0), 1.0)

        cp_gain, cdn_gain = gains(x, y, x[table.items] * y)
        if min(cp_gain, cdn_gain) > _NO_GAIN and cp_gain**p * cdn_gain**q > highest:
            best, highest = (x, y), cp_gain**p * cdn_gain**q

        residual = z - x[table.items] * y
        duals = duals + residual
        if max(np.abs(residual).max(), np.abs(x - previous).max()) <= _RESIDUAL:
            break

    failure = no_deal_solution(caches.blocks, terms, "no_common_gain", iteration)
    if not highest:
        return failure, caches.current
    x, y = best
    cp_gain, cdn_gain = (unit * float(gain) for gain in gains(x, y, x[table.items] * y))
    ends = np.cumsum([len(block.revenue) for block in provider.blocks])[:-1]
    policy = workers.hold([Allocation(*_nonzero(part)) for part in np.split(y, ends)])
    contents = tuple(Row(*_nonzero(x)) if at == cache else row for at, row in enumerate(caches.current))
    return replace(failure, policy=policy, cp_gain=cp_gain, cdn_gain=cdn_gain, reason="converged"), contents


def _solved(objective: Any, constraints: list[Any]) -> bool:
    import cvxpy

    problem = cvxpy.Problem(cvxpy.Maximize(objective), constraints)
    try:
        return run_solver(problem)
    except QpqError:  # Clarabel sometimes stalls on logarithms.
        return run_solver(problem, "SCS", eps=1e-8)


def _tidied(values: Floats) -> Floats:
    return np.where(values > _DUST, np.minimum(values, 1), 0)


def _nonzero(values: Floats) -> tuple[Any, Floats]:
    return np.flatnonzero(values).astype(np.int32), values[values > 0]


def _refuse_unsupported(provider: ContentProvider, caches: Caches, terms: Terms) -> None:
    linked, candidates = len(set(caches.network.link_caches)), sum(len(b.revenue) for b in provider.blocks)
    obstacles = {
        f"{linked} caches": linked != 1,
        "a cache without a capacity": linked == 1 and not caches.movable,
        "items of unequal sizes": np.ptp(provider.catalogue.sizes) > 0,
        "a discount range": isinstance(terms.discount, tuple),
        f"more than {MAX_CANDIDATES:,} candidates": candidates > MAX_CANDIDATES,
    }
    if found := [name for name, present in obstacles.items() if present]:
        raise InputError(f"the caching method admm cannot work with {' or '.join(found)}: use alternating")
