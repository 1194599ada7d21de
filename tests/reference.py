"""The paper's CCR in CVXPY: slow, and independent of every kernel, so that it can check them."""

from typing import NamedTuple

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol.bargaining.central.reference import Candidates, run_solver
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.terms import Terms

_TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


class Optimum(NamedTuple):
    """An optimum to the solver's accuracy. Where there is no deal, a gain is zero to that accuracy."""

    cp_gain: float
    cdn_gain: float
    probabilities: Floats
    """For every candidate, in the order of the blocks."""


def solve_reference(provider: ContentProvider, cdn: Cdn, terms: Terms, solver: str = "CLARABEL") -> Optimum:
    """Maximise the weighted geometric mean of the gains, with the rebate as a variable, on a fixed placement.

    Clarabel fails on the paper's sum of logarithms, and on coefficients far from one.
    """
    import cvxpy

    table = Candidates.of(provider)
    volumes = table.rates * table.sizes
    to_cp = table.rates * table.revenue - terms.price * volumes
    to_cdn = (terms.price - true_costs(provider, cdn, table)) * volumes
    rebates = terms.price * volumes * (1 - table.baseline)
    unit = float(rebates.max()) or 1.0

    policy = cvxpy.Variable(len(volumes))
    rules = table.constraints(policy)
    low, high = terms.discount_range
    if low == high:
        rebate = (low * rebates / unit) @ policy
    else:
        rebate, full = cvxpy.Variable(), (rebates / unit) @ policy
        rules += [rebate >= low * full, rebate <= high * full]
    change = policy - table.baseline
    gains = cvxpy.hstack([(to_cp / unit) @ change + rebate, (to_cdn / unit) @ change - rebate])
    problem = cvxpy.Problem(cvxpy.Maximize(cvxpy.geo_mean(gains, list(terms.powers))), rules)
    if not run_solver(problem, solver, **(_TIGHT if solver == "CLARABEL" else {})):
        return Optimum(0.0, 0.0, table.baseline)
    return Optimum(unit * float(gains.value[0]), unit * float(gains.value[1]), policy.value)


def true_costs(provider: ContentProvider, cdn: Cdn, table: Candidates) -> Floats:
    """Each candidate's cost per GB, straight from the tables: the cheapest cache that has it serves it."""
    catalogue, stock = provider.catalogue, cdn.placement
    index = {item: place for place, item in enumerate(catalogue.items)}
    stored = {cache: np.zeros(len(index)) for cache in (*cdn.links.caches, *stock.caches)}
    for cache, item, share in zip(stock.cache_index, stock.item_index, stock.shares, strict=True):
        if stock.items[item] in index:
            stored[stock.caches[cache]][index[stock.items[item]]] = share
    stored["origin"] = np.ones(len(index))
    links: dict[str, list[tuple[float, str]]] = {}
    for zone, name, cost in zip(cdn.links.zones, cdn.links.caches, cdn.links.costs, strict=True):
        links.setdefault(zone, []).append((cost, name))

    costs = np.zeros(len(table.items))
    for place, zone in enumerate(catalogue.zones):
        here, missing = table.zones == place, np.ones(len(index))
        for cost, name in sorted(links.get(zone) or links["*"]):
            costs[here] += (cost * missing * stored[name])[table.items[here]]
            missing *= 1 - stored[name]
    return costs
