"""Helpers for stating a problem over a provider's candidates in CVXPY, and for solving it."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from qpq_protocol._util.arrays import Floats, Indices
from qpq_protocol.errors import QpqError
from qpq_protocol.market.provider import ContentProvider


@dataclass(frozen=True, eq=False, repr=False)
class Candidates:
    """All of a provider's blocks end to end. `slots` and `floors` are by user, and the rest by candidate."""

    users: Indices
    zones: Indices
    items: Indices
    rates: Floats
    sizes: Floats
    baseline: Floats
    revenue: Floats
    relevance: Floats
    slots: Floats
    floors: Floats

    @staticmethod
    def of(provider: ContentProvider) -> "Candidates":
        parts, first = [], 0
        for private in provider.blocks:
            block = private.public
            rows = np.repeat(np.arange(block.users), np.diff(block.offsets))
            parts.append(
                (
                    first + rows,
                    block.zones[rows],
                    block.items,
                    block.rates[rows],
                    provider.catalogue.sizes[block.items],
                    block.baseline.astype(float),
                    private.revenue,
                    np.zeros(len(rows)) if private.relevance is None else private.relevance,
                    block.slots.astype(float),
                    np.full(block.users, -np.inf) if private.floors is None else private.floors,
                )
            )
            first += block.users
        return Candidates(*map(np.concatenate, zip(*parts, strict=True)))

    def constraints(self, policy: Any) -> list[Any]:
        """The constraints that make a CVXPY variable a policy that meets the floors."""
        from scipy.sparse import csr_array

        places = (self.users, np.arange(len(self.users)))
        rules = [
            policy >= 0,
            policy <= 1,
            csr_array((np.ones(len(self.users)), places)) @ policy == self.slots,
        ]
        if len(bound := np.flatnonzero(np.isfinite(self.floors))):
            rules.append(csr_array((self.relevance, places))[bound] @ policy >= self.floors[bound])
        return rules


def run_solver(problem: Any, solver: str = "CLARABEL", **settings: float) -> bool:
    """Solve a CVXPY problem, and say whether it is feasible."""
    import cvxpy

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It warns when it stops just short of tight tolerances.
        try:
            problem.solve(solver=solver, **settings)
        except cvxpy.SolverError as error:
            raise QpqError(f"CVXPY could not solve the problem: {error}") from None
    return problem.status in cvxpy.settings.SOLUTION_PRESENT
