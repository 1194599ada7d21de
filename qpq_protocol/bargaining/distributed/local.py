"""A party's step in a round: the policy that best trades its own gain against the consensus."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from typing import Protocol

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol.bargaining.corners import floor_arrays
from qpq_protocol.bargaining.distributed.certificate import certified
from qpq_protocol.bargaining.distributed.consensus import Consensus, Offer
from qpq_protocol.bargaining.distributed.projection import project
from qpq_protocol.bargaining.duals import Duals
from qpq_protocol.bargaining.problem import Problem, rebates
from qpq_protocol.compute.workers import Shards
from qpq_protocol.market.model import Allocation, Block, Margins, Role

_MOST_LEVERAGE = 1e15


class LocalSolver(Protocol):
    """One party's side of DCR. It may keep state, but must be deterministic, since audits replay it."""

    def can_gain(self) -> bool:
        """Whether any policy would give this party a gain. If not, there are no rounds."""

    def propose(self, consensus: Consensus) -> Offer:
        """This party's offer in the current round. For the CDN, `consensus` has taken the provider's."""


class FastSolver:
    """Maximises `power * log(gain) + payment - penalty / 2 * |policy - centre|^2`.

    For the right `weight`, that is the same as maximising `weight * gain` in place of the logarithm, which
    splits by user. The right weight is the root of `weight * gain = power`.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._multipliers = problem.margins.map(_no_multipliers)
        self._answers: Shards[_Answer] | None = None
        self._weight = 0.0
        self._tension = 0.0

    def can_gain(self) -> bool:
        return self._problem.ideal > 0

    def propose(self, consensus: Consensus) -> Offer:
        problem = self._problem
        least = problem.power / problem.ideal
        self._precision = 0.05 * math.sqrt(min(problem.terms.tolerance, 1e-4))
        self._weight = _find_root(
            lambda weight: self._try_weight(consensus, weight),
            min(max(self._weight * consensus.growth or 2 * least, least / 2), least * _MOST_LEVERAGE),
            least / 2,
            least * _MOST_LEVERAGE,
        )
        assert self._answers
        policy, self._answers = self._answers.map(attrgetter("policy")), None
        return certified(problem, consensus, policy, self._rebate, self._weight)

    def _try_weight(self, consensus: Consensus, weight: float) -> tuple[float, float]:
        """Solve at one weight. Returns the excess of `weight * gain`, and its root were the gain affine."""
        problem = self._problem
        limit = consensus.rebate_limit
        half, give = problem.half_range if limit else 0.0, limit * limit / consensus.rebate_penalty
        pull = problem.side * (weight * limit - consensus.rebate_dual) / consensus.rebate_penalty
        wish = limit * (consensus.rebate_centre + pull)
        sign = math.copysign(1.0, wish)
        if half and problem.role is Role.CP:
            # `tension` is the multiplier of |rebate| <= half * full_rebate.
            def try_tension(tension: float) -> tuple[float, float]:
                _, full, _, _, slope = self._project(consensus, weight, half * tension)
                spare = half * full - abs(wish) + tension * give
                guess = max(tension - spare / (half * half * slope + give), 0.0)
                settled = abs(spare) * max(weight, limit / give) <= self._precision**2 or guess == tension
                return 0.0 if settled else spare, guess

            most = abs(wish) / give
            self._tension = _find_root(try_tension, min(self._tension, most), 0.0, most)
        else:
            self._project(consensus, weight, 0.0)
        value, _, slope, cross, curve = self._sums
        self._rebate = wish - sign * self._tension * give
        if half and abs(self._rebate) < consensus.rebate_limit:
            slope += give
            if self._tension:
                slope -= (half * cross - sign * give) ** 2 / (half * half * curve + give)
        else:
            self._rebate = sign * consensus.rebate_limit
        gain = value - problem.baseline_utility + problem.offset + problem.side * self._rebate

        excess = weight * gain / problem.power - 1
        slope = max(slope, 0.0)
        intercept = gain - slope * weight
        root = math.sqrt(intercept * intercept + 4 * slope * problem.power)
        if intercept > 0:
            guess = 2 * problem.power / (intercept + root)
        else:
            guess = (root - intercept) / (2 * slope) if slope else math.inf
        return 0.0 if abs(excess) <= self._precision else excess, min(guess, 16 * weight)

    def _project(self, consensus: Consensus, weight: float, rebate_weight: float) -> list[float]:
        problem = self._problem
        self._answers = None  # Frees the last pass before the next is made.
        self._answers = problem.blocks.map(
            _answer,
            problem.margins,
            consensus.duals,
            consensus.centre,
            consensus.penalties,
            self._multipliers,
            weights=(weight, rebate_weight, -problem.side),
            sizes=problem.sizes,
            price=problem.rebate_price if problem.role is Role.CP else 0.0,
        )
        self._multipliers = self._answers.map(attrgetter("multipliers"))
        sums = self._answers.map(attrgetter("sums"))
        self._sums = [math.fsum(column) for column in zip(*sums, strict=True)]
        return self._sums


def _find_root(probe: Callable[[float], tuple[float, float]], start: float, low: float, high: float) -> float:
    """The root of a rising function within [low, high], which is also the last point probed.

    `probe` returns the value, zero if it is near enough, and a guess of the root. A guess is followed while
    it narrows the bracket; otherwise the bracket is halved.
    """
    point, below, above, stride = start, -math.inf, math.inf, math.inf
    for _ in range(100):
        probed = point
        value, guess = probe(point)
        if value < 0:
            below = point
        else:
            above = point
        point = min(max(guess, low), high)
        if value == 0 or point == probed or above - below <= 1e-13 * probed:
            break
        if above - below < math.inf and not (below < point < above and abs(point - probed) < stride / 2):
            point = math.sqrt(below) * math.sqrt(above) if below > 0 else above / 2
        stride = abs(point - probed)
    return probed


@dataclass(frozen=True, eq=False, repr=False)
class _Answer:
    policy: Allocation
    multipliers: Floats
    sums: Floats


def _answer(
    block: Block,
    margins: Margins,
    duals: Duals,
    centre: Allocation,
    penalties: Floats,
    multipliers: Floats,
    *,
    weights: tuple[float, float, float],
    sizes: Floats,
    price: float,
) -> _Answer:
    weight, rebate_weight, dual_weight = weights
    positions, probabilities, multipliers, sums = project(
        block.offsets,
        block.slots,
        margins.values,
        weight,
        rebates(block, sizes, price),
        rebate_weight,
        duals.positions,
        duals.values,
        dual_weight,
        centre.positions,
        centre.probabilities,
        penalties,
        *floor_arrays(margins),
        multipliers,
    )
    return _Answer(Allocation(positions, probabilities), multipliers, sums)


def _no_multipliers(margins: Margins) -> Floats:
    return np.zeros(len(floor_arrays(margins)[1]))
