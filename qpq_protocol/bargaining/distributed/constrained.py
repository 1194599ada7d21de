"""A local solver for a party's own convex rules, written in CVXPY. The rules never cross."""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import numpy as np

from qpq_protocol._util.arrays import Flags, Floats, Indices, offsets_of
from qpq_protocol._util.text import quoted
from qpq_protocol.bargaining.corners import floor_arrays
from qpq_protocol.bargaining.distributed.certificate import certified
from qpq_protocol.bargaining.distributed.consensus import Consensus, Offer
from qpq_protocol.bargaining.distributed.projection import quantised_dense
from qpq_protocol.bargaining.duals import Duals
from qpq_protocol.bargaining.problem import Problem
from qpq_protocol.compute.workers import Shards
from qpq_protocol.errors import InputError, QpqError
from qpq_protocol.market.model import Allocation, Catalogue, Role

MAX_CANDIDATES_WITH_RULES = 1_000_000
"""The largest market for own rules. CVXPY holds all of it at once, in about 2 kB for each candidate."""
_ACCURACY = 1e-9
_ALLOWANCE = 100 * _ACCURACY
"""What is added to an optimum that the solver has certified to its accuracy, so that it is an upper bound."""
_MOST_FAILURES = 8
_DUST = 1e-7
"""The size below which a probability counts as zero. An interior-point solver leaves about this much for zero."""


@dataclass(frozen=True, eq=False, repr=False)
class Rows:
    """The public facts of every candidate, in the order of the policy variable.

    Attributes:
        catalogue: The market's `items`, `sizes` and `zones`.
        users: The number of the candidate's row among the users.
        zones: An index into `catalogue.zones`.
        items: An index into `catalogue.items`.
        requests: The requests expected if the candidate is always recommended.
        gigabytes: The traffic of those requests.
        baseline: 1 if it is recommended without a deal, and otherwise 0.
    """

    catalogue: Catalogue
    users: Indices
    zones: Indices
    items: Indices
    requests: Floats
    gigabytes: Floats
    baseline: Floats

    def of_item(self, item: str) -> Flags:
        """Which candidates are the title with the id `item`.

        Raises:
            InputError: The catalogue has no such item.
        """
        if item not in self.catalogue.items:
            raise InputError(f"a rule names the item {quoted(item)}, which is not in the catalogue")
        return np.equal(self.items, self.catalogue.items.index(item))


Rules = Callable[[Any, Rows], Iterable[Any]]
"""From a CVXPY variable with one probability for each candidate, to constraints on it."""


class ConstrainedSolver:
    """A `LocalSolver` that keeps to a party's own convex rules, which never cross.

    Use it as `Peer(..., solver=functools.partial(ConstrainedSolver, rules=my_rules))`. It needs CVXPY.

    Args:
        problem: This party's problem, as a `Peer` hands it to its `solver`.
        rules: `rules(policy, rows)` returns a list of CVXPY constraints on the variable `policy`, which has one
            probability for each candidate in `rows`, a `Rows`.
        tolerance: The most by which a signed policy may break a rule, in the rule's own units. So write rules as
            shares, with both sides near one.

    Raises:
        InputError: The tolerance is not positive, the market has more than 1,000,000 candidates, or a rule is not a
            convex constraint on `policy` alone.
    """

    def __init__(self, problem: Problem, rules: Rules, tolerance: float = 1e-4) -> None:
        import cvxpy

        if not 0 < tolerance < math.inf:
            raise InputError(f"the tolerance of the rules must be a positive number, not {tolerance!r}")
        self._problem, self._tolerance = problem, tolerance
        lengths = list(problem.blocks.map(attrgetter("candidates")))
        if sum(lengths) > MAX_CANDIDATES_WITH_RULES:
            raise InputError(
                f"the market has {sum(lengths):,} candidates, and own rules allow {MAX_CANDIDATES_WITH_RULES:,} "
                "(the limit MAX_CANDIDATES_WITH_RULES): shorten the lists, or group users into cohorts"
            )
        self._starts = offsets_of(lengths, np.int64)
        self._rows = rows = _rows(problem)
        self._values = np.concatenate([margins.values for margins in problem.margins])
        self._rebates = problem.terms.price * rows.gigabytes * (1 - rows.baseline)
        self._policy = cvxpy.Variable(len(rows.items))
        stated = rules(self._policy, rows)
        if not isinstance(stated, Iterable):
            raise InputError("the function that states the rules must return a list of constraints")
        self._rules = list(stated)
        for number, rule in enumerate(self._rules, 1):
            if not (isinstance(rule, cvxpy.Constraint) and rule.is_dcp()):
                raise InputError(f"rule {number} is not a constraint that CVXPY knows to be convex")
            if any(variable is not self._policy for variable in rule.variables()):
                raise InputError(f"rule {number} uses a variable other than the policy")
        self._constraints = [*self._rules, *self._policy_constraints()]
        self._weight, self._failures = 0.0, 0

    def can_gain(self) -> bool:
        """Whether any policy within the rules would give this party a gain.

        Raises:
            InputError: No policy meets the rules.
        """
        problem = self._problem
        if not problem.ideal:
            return False
        return self._most(1 / problem.ideal, problem.half_range / problem.ideal, 0.0) > 10 * _ALLOWANCE

    def propose(self, consensus: Consensus) -> Offer:
        """The best offer within the rules. Its gap is infinite if the provider's proposal breaks one of them.

        Raises:
            QpqError: CVXPY has failed on this step for nine rounds in a row.
        """
        problem = self._problem
        found, rebate = self._step(consensus)
        policy = self._as_policy(found)
        offer = certified(problem, consensus, policy, rebate, self._weight, self._reach)
        if self.accepts(policy if problem.role is Role.CP else consensus.centre):
            return offer
        return replace(offer, report=replace(offer.report, slack=math.inf))

    def accepts(self, policy: Shards[Allocation]) -> bool:
        """Whether the policy meets every rule to the tolerance."""
        self._policy.value = self._dense((part.positions, part.probabilities) for part in policy)
        with np.errstate(all="ignore"):
            return all(np.all(rule.violation() <= self._tolerance) for rule in self._rules)

    def best_policy(
        self, weight: float, rebate_weight: float, others: Floats
    ) -> tuple[Shards[Allocation], float]:
        """The policy within the rules that maximises a blend of gains, and an upper bound on that blend.

        Args:
            weight: Of this party's gain.
            rebate_weight: Of the money that a discount of 1 would move.
            others: For each candidate, what a unit more of its probability adds to the blend.

        Raises:
            InputError: No policy meets the rules.
            QpqError: CVXPY failed.
        """
        self._policy.value = None
        bound = self._most(weight, rebate_weight, others)
        if self._policy.value is None:
            raise QpqError(
                "CVXPY could not solve within this party's rules: write them with numbers near one"
            )
        return self._as_policy(self._policy.value), bound

    def _as_policy(self, found: Floats) -> Shards[Allocation]:
        parts = np.split(np.where(found > _DUST, found, 0.0), self._starts[1:-1])
        return self._problem.blocks.map(quantised_dense, self._problem.margins, parts)

    def _step(self, consensus: Consensus) -> tuple[Floats, float]:
        """The step of `FastSolver` within the rules, by Newton's method on the logarithm.

        Solvers fail on the logarithm itself. With x = weight * gain / power, 2x - x^2/2 matches it near x = 1.
        """
        import cvxpy

        problem, policy, limit = self._problem, self._policy, consensus.rebate_limit
        centre = self._dense((part.positions, part.probabilities) for part in consensus.centre)
        duals = self._dense((part.positions, part.values) for part in consensus.duals)
        penalties = np.concatenate(list(consensus.penalties))
        share, shortfall = cvxpy.Variable(), cvxpy.Variable()
        cost = (
            problem.side * (duals @ (policy - centre) + consensus.rebate_dual * share)
            + cvxpy.sum_squares(cvxpy.multiply(np.sqrt(penalties / 2)[self._rows.users], policy - centre))
            + consensus.rebate_penalty / 2 * cvxpy.square(share - consensus.rebate_centre)
            + problem.power / 2 * cvxpy.square(shortfall)
        )
        room = float(bool(limit))
        if limit and problem.role is Role.CP:
            room = (problem.half_range / limit * self._rebates) @ policy
        constraints = [*self._constraints, cvxpy.abs(share) <= room if limit else share == 0]

        least = problem.power / problem.ideal
        guess = max(self._weight * consensus.growth, least) if self._weight else 2 * least
        for _ in range(20):
            scale = guess / problem.power
            x = (scale * self._values) @ (policy - self._rows.baseline) + scale * problem.offset
            x += scale * problem.side * limit * share
            task = cvxpy.Problem(cvxpy.Minimize(len(penalties) * cost), [*constraints, shortfall >= 2 - x])
            if _solve(task) not in cvxpy.settings.SOLUTION_PRESENT:
                self._failures += 1
                if self._failures > _MOST_FAILURES:
                    raise QpqError(
                        "CVXPY could not solve this party's step: write its rules with numbers near one"
                    )
                # Any feasible offer is valid, and agreeing lowers the penalties, which eases the next step.
                self._weight = guess
                return centre, limit * consensus.rebate_centre
            self._failures = 0
            self._weight = guess * max(2 - float(x.value), 0.25)
            if abs(float(x.value) - 1) <= 0.02:
                break
            guess *= math.sqrt(max(2 - float(x.value), 0.25) / max(float(x.value), 0.1))
            guess = min(guess, 1e12 * least)
        return policy.value, limit * float(share.value)

    def _reach(self, weight: float, rebate_weight: float, duals: Shards[Duals]) -> float:
        payments = -self._problem.side * self._dense((part.positions, part.values) for part in duals)
        return self._most(weight, rebate_weight, payments)

    def _most(self, weight: float, rebate_weight: float, payments: Floats | float) -> float:
        """An upper bound on `weight * gain + rebate_weight * full_rebate + payment` within the rules."""
        import cvxpy

        # No rebate is due on the baseline, so it too is a sum over the policy less the baseline.
        scores = weight * self._values + rebate_weight * self._rebates + payments
        users = self._rows.users
        scores -= (
            np.bincount(users, scores * self._rows.baseline) / np.bincount(users, self._rows.baseline)
        )[users]
        unit = float(np.abs(scores).mean()) or 1.0
        change = (scores / unit) @ (self._policy - self._rows.baseline)
        task = cvxpy.Problem(cvxpy.Maximize(change), self._constraints)
        for coarser in (1, 10, 100):  # A looser bound is better than none.
            status = _solve(task, coarser * _ACCURACY)
            if status == cvxpy.INFEASIBLE:
                raise InputError("no policy meets all of this party's own rules")
            if status == cvxpy.OPTIMAL:
                allowance = coarser * _ALLOWANCE * (abs(task.value) + len(scores) ** 0.5)
                return float(unit * (task.value + allowance)) + weight * self._problem.offset
        return math.inf

    def _policy_constraints(self) -> list[Any]:
        from scipy.sparse import csr_array

        policy, users = self._policy, self._rows.users
        places = (users, np.arange(len(users)))
        totals = csr_array((np.ones(len(users)), places))
        constraints = [policy >= 0, policy <= 1, totals @ policy == totals @ self._rows.baseline]
        relevance, floors = [], []
        for block, margins in zip(self._problem.blocks, self._problem.margins, strict=True):
            own_relevance, own_floors = floor_arrays(margins)
            relevance.append(own_relevance if len(own_floors) else np.zeros(len(block.items)))
            floors.append(own_floors if len(own_floors) else np.full(block.users, -np.inf))
        least = np.concatenate(floors)
        if len(bound := np.flatnonzero(least > -np.inf)):
            constraints.append(csr_array((np.concatenate(relevance), places))[bound] @ policy >= least[bound])
        return constraints

    def _dense(self, parts: Iterable[tuple[Indices, Floats]]) -> Floats:
        result = np.zeros(self._starts[-1])
        for start, (positions, values) in zip(self._starts[:-1], parts, strict=True):
            result[start + positions] = values
        return result


def _solve(task: Any, accuracy: float = _ACCURACY) -> str:
    """Run Clarabel on one thread, which keeps it deterministic, and return the status."""
    import cvxpy

    tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), accuracy)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It warns of the inaccuracy that the status also gives.
        try:
            task.solve(solver="CLARABEL", direct_solve_method="qdldl", accept_unknown=True, **tolerances)
        except cvxpy.SolverError:
            return str(cvxpy.SOLVER_ERROR)
    return str(task.status)


def _rows(problem: Problem) -> Rows:
    if problem.catalogue is None:
        raise InputError("own rules need a problem that has its catalogue")
    columns = ((b.zones, b.rates, np.diff(b.offsets), b.items, b.baseline) for b in problem.blocks)
    zones, rates, lengths, items, baseline = map(np.concatenate, zip(*columns, strict=True))
    users = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    requests = rates[users]
    gigabytes = requests * problem.sizes[items]
    return Rows(
        problem.catalogue, users, zones[users], items, requests, gigabytes, baseline.astype(np.float64)
    )
