"""Completing an offer with its party's terms of the gap and of the no-deal bound.

Neither party may see the other's margins, yet the mediator must know how far a proposal is from the fair one. At any
duals, each party can bound alone how much more log gain and payment any policy could bring it. What one pays the
other receives, so the payments cancel, and the two bounds add up to one on the log of the Nash product. That sum is
the gap, which `stopping` judges.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol.bargaining.distributed.consensus import Consensus, Offer
from qpq_protocol.bargaining.distributed.projection import quantised_dense
from qpq_protocol.bargaining.distributed.stopping import Report
from qpq_protocol.bargaining.duals import Duals
from qpq_protocol.bargaining.problem import ROUNDING, Problem
from qpq_protocol.compute.workers import Shards
from qpq_protocol.errors import InputError
from qpq_protocol.market.model import Allocation, Role

_Bound = Callable[[float, float, Shards[Duals]], float]

_REBATE_ROUNDING = 2.0**-32
"""The allowance for rounding in a rebate, which becomes a discount through a long sum taken from left to right."""


def make_offer(
    problem: Problem, consensus: Consensus, probabilities: Iterable[Floats], rebate: float = 0.0
) -> Offer:
    """A valid offer with a true report, from any probabilities.

    They are moved to the nearest policy that fills the slots and meets the floors. So poor ones cost rounds, and
    never give a false gap.

    Args:
        problem: This party's problem.
        consensus: The state that `propose` was given.
        probabilities: One array for each block, with one number for each candidate.
        rebate: With a range of discounts, the money paid to the provider beyond its middle. It is cut to what the
            range allows.

    Raises:
        InputError: There is not one array for each block, or one has the wrong length or a number that is not finite.
    """
    if len(points := [np.asarray(part, float) for part in probabilities]) != len(problem.blocks):
        raise InputError(f"a solver must give one array for each of the {len(problem.blocks):,} blocks")
    policy = problem.blocks.map(quantised_dense, problem.margins, points)
    gain = problem.gain(policy, problem.terms.reference_discount) + problem.side * rebate
    weight = problem.power / (gain if gain > ROUNDING * problem.ideal else problem.ideal)
    return certified(problem, consensus, policy, rebate, weight)


def certified(
    problem: Problem,
    consensus: Consensus,
    policy: Shards[Allocation],
    rebate: float,
    weight: float,
    tighter: _Bound | None = None,
) -> Offer:
    """The offer of a policy that was found at `weight`, with the rebate cut to what the range allows."""
    room = consensus.rebate_room(policy) if problem.role is Role.CP else consensus.rebate_limit
    rebate = min(max(rebate, -room), room) + 0.0
    return Offer(policy, rebate, _report(problem, consensus, policy, rebate, weight, tighter))


def _report(
    problem: Problem,
    consensus: Consensus,
    policy: Shards[Allocation],
    rebate: float,
    weight: float,
    tighter: _Bound | None,
) -> Report:
    """The numbers that go with a party's own `policy` and `rebate`.

    For any t > 0, power * log(g) <= t * g - power - power * log(t / power). So with Y the provider's proposal,

        reach = max over y of  t * gain(y) + payment(y)
        slack = reach - payment(Y) - power - power * log(t * gain(Y) / power)

    bounds power * log(gain(y) / gain(Y)) + payment(y) - payment(Y) for all y. The payments cancel in the gap.
    A party with rules of its own passes `tighter`, which bounds what `Problem.best` maximises within them.
    """
    duals, rebate_dual = consensus.witness((policy, rebate) if problem.role is Role.CP else None)
    if problem.role is Role.CDN:
        policy, rebate = consensus.centre, consensus.rebate_centre * consensus.rebate_limit
    held = problem.worth(policy, duals, problem.rebate_price)
    gain = held.gain + problem.side * rebate - ROUNDING * (held.gain_size + held.full_rebate)
    gain -= _REBATE_ROUNDING * abs(rebate)
    payment = held.payment - problem.side * rebate_dual * rebate
    payment -= ROUNDING * (held.payment_size + abs(rebate_dual * rebate) + problem.power)

    def reach_at(weight: float) -> float:
        rebate_weight = problem.half_range * abs(weight - rebate_dual)
        best = problem.best(weight, rebate_weight, duals)
        rebates = rebate_weight * best.full_rebate
        sizes = weight * best.gain_size + rebates + best.payment_size
        reach = weight * best.gain + rebates + best.payment + ROUNDING * sizes
        return min(reach, tighter(weight, rebate_weight, duals)) if tighter else reach

    reach, slack, power = reach_at(weight), math.inf, problem.power
    if (ratio := weight * gain / power) > 0:
        slack = reach - payment + power * (_minus_log(ratio) - 1)
        # Any weight gives a true bound. Try the one that suits the proposal, if the misfit is much of the slack.
        if slack < min(0.05, 4 * power * (ratio - 1 + _minus_log(ratio))) and problem.role is Role.CDN:
            slack = min(slack, reach_at(power / gain) - payment - power)
    return Report(max(slack, 0.0), reach, weight * problem.ideal)


def _minus_log(x: float) -> float:
    """An upper bound on -log(x), exact to second order at 1, that has the same bits on every machine."""
    return (1 - x) / math.sqrt(x) if x < 1 else 2 * (1 - x) / (1 + x)
