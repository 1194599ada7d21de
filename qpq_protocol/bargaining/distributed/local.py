"""A party's step in a round: the offer that best trades its own gain against the consensus.

Over its policies `y` and rebates `r`, in money, the party maximises

    power * log(gain) - side * (duals . y + rebate_dual * r / limit)
        - sum over users of penalty / 2 * |y - centre|^2 - rebate_penalty / 2 * (r / limit - rebate_centre)^2

where `gain = margins . (y - baseline) + offset + side * r`, and `side` is 1 for the provider and -1 for the CDN.
The provider keeps `|r| <= half_range * full_rebate(y)`, and the CDN `|r| <= limit`. Three nested steps solve it:

1. At the optimum, `power * log(gain)` has the slope `weight = power / gain`. So `weight * gain` can stand in for
   it, if the weight is the root of `weight * gain = power`.
2. For a given weight, only the provider's bound on `r` ties the users together. A multiplier stands in for that.
3. For a given weight and multiplier, `r` has a closed form, and `y` is a projection for each user.
"""

import math
from collections.abc import Callable
from operator import attrgetter
from typing import NamedTuple, Protocol

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol.bargaining.arguments import Weights
from qpq_protocol.bargaining.corners import floor_arrays
from qpq_protocol.bargaining.distributed.certificate import certified
from qpq_protocol.bargaining.distributed.consensus import Consensus, Offer
from qpq_protocol.bargaining.distributed.projection import Projection, Sums, project
from qpq_protocol.bargaining.duals import Duals
from qpq_protocol.bargaining.problem import Problem, score_of
from qpq_protocol.compute.workers import Shards
from qpq_protocol.market.model import Allocation, Block, Margins, Role

_MOST_LEVERAGE = 1e15
"""The highest weight to try, as a multiple of the weight at the party's ideal gain."""


class LocalSolver(Protocol):
    """One party's side of DCR. It may keep state, but must be deterministic, since audits replay it."""

    def can_gain(self) -> bool:
        """Whether any policy would give this party a gain. If not, there are no rounds."""

    def propose(self, consensus: Consensus) -> Offer:
        """This party's offer in the current round, from `make_offer` or from another solver.

        Args:
            consensus: The public state, to be read only. For the CDN, it has taken the provider's offer.
        """


class _Probe(NamedTuple):
    """What a rising function is at one point."""

    value: float
    """The function's value there, or zero if it is near enough to that."""
    root: float
    """A guess of where it is zero."""


class _Rebate(NamedTuple):
    """The best rebate at one weight, which is `free - sign * multiplier * compliance`."""

    free: float
    """The best rebate if it had no bound."""
    compliance: float
    """How far the rebate moves for each unit of weight or of multiplier: limit^2 / rebate_penalty."""

    @property
    def sign(self) -> float:
        return math.copysign(1.0, self.free)


class FastSolver:
    """The default `LocalSolver`. It takes the exact local step, in a few passes over the users.

    It keeps to the slots, the relevance floors and the range of discounts, and raises no error of its own.

    Args:
        problem: This party's problem, as a `Peer` hands it to its `solver`.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._precision = 0.05 * math.sqrt(min(problem.terms.tolerance, 1e-4))
        # The last pass. Its weight and multipliers are where the next round's searches begin.
        self._weight = self._range_multiplier = self._rebate = 0.0
        self._floor_multipliers = problem.margins.map(_no_multipliers)
        self._projections: Shards[Projection] | None = None
        self._sums = Sums(0.0, 0.0, 0.0, 0.0, 0.0)

    def can_gain(self) -> bool:
        """Whether any policy within the floors would give this party a gain."""
        return self._problem.ideal > 0

    def propose(self, consensus: Consensus) -> Offer:
        """The best offer against `consensus`, with its report. Call it only if `can_gain()`."""
        problem = self._problem
        at_ideal = problem.power / problem.ideal
        low, high = at_ideal / 2, at_ideal * _MOST_LEVERAGE
        start = min(max(self._weight * consensus.growth or 2 * at_ideal, low), high)
        self._weight = _find_root(lambda weight: self._try_weight(consensus, weight), start, low, high)
        assert self._projections
        policy, self._projections = self._projections.map(attrgetter("policy")), None
        return certified(problem, consensus, policy, self._rebate, self._weight)

    def _try_weight(self, consensus: Consensus, weight: float) -> _Probe:
        """Step 1: probe `weight * gain / power - 1`.

        Nearby, `gain = intercept + slope * weight`, so the guess solves the quadratic `weight * gain = power`.
        """
        power = self._problem.power
        gain, slope = self._solve_at(consensus, weight)
        excess = weight * gain / power - 1
        intercept = gain - slope * weight
        radical = math.sqrt(intercept * intercept + 4 * slope * power)
        if intercept > 0:  # Of the root's two forms, take the one in which nothing cancels.
            root = 2 * power / (intercept + radical)
        else:
            root = (radical - intercept) / (2 * slope) if slope else math.inf
        return _Probe(0.0 if abs(excess) <= self._precision else excess, min(root, 16 * weight))

    def _solve_at(self, consensus: Consensus, weight: float) -> tuple[float, float]:
        """Find the best policy and rebate at one weight. Returns their gain, and its derivative by the weight."""
        problem, limit, penalty = self._problem, consensus.rebate_limit, consensus.rebate_penalty
        half_range = problem.half_range if limit else 0.0
        move = problem.side * (weight * limit - consensus.rebate_dual) / penalty
        rebate = _Rebate(free=limit * (consensus.rebate_centre + move), compliance=limit * limit / penalty)
        if half_range and problem.role is Role.CP:
            highest = abs(rebate.free) / rebate.compliance  # At this multiplier the rebate is zero.
            self._range_multiplier = _find_root(
                lambda multiplier: self._try_multiplier(consensus, weight, rebate, multiplier),
                min(self._range_multiplier, highest),
                0.0,
                highest,
            )
        else:
            self._project(consensus, weight, 0.0)

        sums, slope = self._sums, self._sums.utility_slope
        self._rebate = rebate.free - rebate.sign * self._range_multiplier * rebate.compliance
        if half_range and abs(self._rebate) < limit:
            slope += rebate.compliance
            if self._range_multiplier:  # The bound binds, so the multiplier moves with the weight to keep it.
                room_by_weight = half_range * sums.cross_slope - rebate.sign * rebate.compliance
                slope -= room_by_weight**2 / self._room_by_multiplier(rebate)
        else:
            self._rebate = rebate.sign * limit
        gain = sums.utility - problem.baseline_utility + problem.offset + problem.side * self._rebate
        return gain, max(slope, 0.0)

    def _try_multiplier(
        self, consensus: Consensus, weight: float, rebate: _Rebate, multiplier: float
    ) -> _Probe:
        """Step 2: probe `room = half_range * full_rebate - |r|`. The guess is Newton's."""
        half_range = self._problem.half_range
        self._project(consensus, weight, half_range * multiplier)
        room = half_range * self._sums.full_rebate - abs(rebate.free) + multiplier * rebate.compliance
        root = max(multiplier - room / self._room_by_multiplier(rebate), 0.0)
        at_stake = abs(room) * max(weight, consensus.rebate_limit / rebate.compliance)
        return _Probe(0.0 if at_stake <= self._precision**2 or root == multiplier else room, root)

    def _room_by_multiplier(self, rebate: _Rebate) -> float:
        half_range = self._problem.half_range
        return half_range * half_range * self._sums.rebate_slope + rebate.compliance

    def _project(self, consensus: Consensus, weight: float, rebate_weight: float) -> None:
        """Step 3: one pass over the users."""
        problem = self._problem
        self._projections = None  # Frees the last pass before the next is made.
        self._projections = problem.blocks.map(
            _project_block,
            problem.margins,
            consensus.duals,
            consensus.centre,
            consensus.penalties,
            self._floor_multipliers,
            weights=Weights(gain=weight, rebate=rebate_weight, dual=-problem.side),
            sizes=problem.sizes,
            price=problem.rebate_price if problem.role is Role.CP else 0.0,
        )
        self._floor_multipliers = self._projections.map(attrgetter("multipliers"))
        self._sums = Sums(*map(math.fsum, zip(*self._projections.map(attrgetter("sums")), strict=True)))


def _find_root(probe: Callable[[float], _Probe], start: float, low: float, high: float) -> float:
    """The root of a rising function within [low, high], which is also the last point probed.

    A probe's guess is followed while it narrows the bracket; otherwise the bracket is halved.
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


def _project_block(
    block: Block,
    margins: Margins,
    duals: Duals,
    centre: Allocation,
    penalties: Floats,
    multipliers: Floats,
    *,
    weights: Weights,
    sizes: Floats,
    price: float,
) -> Projection:
    score = score_of(block, margins, duals, weights, sizes, price)
    return project(block, score, centre, penalties, floor_arrays(margins), multipliers)


def _no_multipliers(margins: Margins) -> Floats:
    return np.zeros(len(floor_arrays(margins)[1]))
