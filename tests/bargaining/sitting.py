"""Both parties of a market in one process."""

import math
from dataclasses import replace
from functools import partial

import cvxpy
import numpy as np

from qpq_protocol.bargaining.central.reference import Candidates
from qpq_protocol.bargaining.central.search import solve_central
from qpq_protocol.bargaining.distributed.consensus import Consensus, Offer
from qpq_protocol.bargaining.distributed.constrained import ConstrainedSolver
from qpq_protocol.bargaining.distributed.local import FastSolver
from qpq_protocol.bargaining.distributed.pace import Arithmetic
from qpq_protocol.bargaining.distributed.simulation import bargain, play
from qpq_protocol.bargaining.distributed.stopping import Report
from qpq_protocol.bargaining.joint import JointMarket
from qpq_protocol.compute.workers import Threads
from qpq_protocol.market.model import UNIT, Allocation

ONE_THREAD = Threads(1)


class Sitting:
    """`users_a_block` cuts the market into smaller blocks than the loader would."""

    def __init__(
        self, provider, cdn, terms, *, workers=ONE_THREAD, users_a_block=None, arithmetic=Arithmetic.ANCHORED
    ):
        self.terms, self.workers, self.catalogue = terms, workers, provider.catalogue
        self.arithmetic = arithmetic
        self.private = [
            block.part(first, first + size)
            for block in provider.blocks
            for size in [users_a_block or block.public.users]
            for first in range(0, block.public.users, size)
        ]
        market = JointMarket.of(replace(provider, blocks=self.private), cdn, terms, workers)
        self.blocks, self.sizes = market.blocks, self.catalogue.sizes
        self.cp, self.cdn = market.problems()

    def new_consensus(self, start=None):
        start = start and self.workers.hold(start)
        return Consensus(self.blocks, self.sizes, self.terms, start, arithmetic=self.arithmetic)

    def _open(self, start=None, cp=FastSolver, cdn=FastSolver):
        self.consensus = self.new_consensus(start)
        return cp(self.cp), cdn(self.cdn), self.consensus, self.terms

    def bargain(self, **options):
        return bargain(*self._open(**options))

    def play(self, **options):
        return play(*self._open(**options))

    def central(self, **options):
        return solve_central(
            self.blocks, self.cp.margins, self.cdn.margins, self.sizes, self.terms, **options
        )

    def gains(self, offer):
        discount = self.consensus.discount(offer)
        return self.cp.gain(offer.policy, discount), self.cdn.gain(offer.policy, discount)

    def shortfall(self, offer, best):
        """log(best product / the offer's), where `best` has a `cp_gain` and a `cdn_gain`."""
        parts = zip(self.terms.powers, (best.cp_gain, best.cdn_gain), self.gains(offer), strict=True)
        return sum(power * math.log(most / gain) if gain > 0 else math.inf for power, most, gain in parts)

    def dense(self, policy):
        return np.concatenate(
            [dense(b, p.positions, p.probabilities) for b, p in zip(self.blocks, policy, strict=True)]
        )


def dense(block, positions, values):
    result = np.zeros(len(block.items))
    result[positions] = values
    return result


def assert_fit_for_the_wire(blocks, policy):
    for block, part in zip(blocks, policy, strict=True):
        units = part.probabilities * UNIT
        assert np.all(np.diff(part.positions) > 0)
        assert np.all((units == np.rint(units)) & (units > 0) & (units <= UNIT))
        assert np.array_equal(np.bincount(block.rows(part.positions), part.probabilities), block.slots)


def erratic_offer(sitting, random):
    """A feasible offer that serves nobody: a mix of two random lists for each user, and a random rebate."""
    parts = []
    for block in sitting.blocks:
        policy = np.zeros(len(block.items))
        for start, length, slots in zip(block.offsets, np.diff(block.offsets), block.slots, strict=False):
            share = random.integers(UNIT) / UNIT
            for weight in (share, 1 - share):
                policy[start + random.choice(length, slots, replace=False)] += weight
        parts.append(Allocation(np.flatnonzero(policy).astype(np.int32), policy[policy > 0]))
    policy = sitting.workers.hold(parts)
    room = sitting.new_consensus().rebate_room(policy)
    return Offer(policy, random.uniform(-1, 1) * room, Report(0.0, 1.0, 1.0))


def full_rebates(block, sizes, price):
    return block.spread(block.rates) * np.where(block.baseline, 0.0, price * sizes[block.items])


def solver(rules):
    return partial(ConstrainedSolver, rules=lambda policy, _: rules(policy))


def binding_rules(provider, sitting):
    """A rule for each party that the fair policy breaks: on the item that it drops most, and the one it pushes most."""
    table = Candidates.of(provider)
    unruled = sitting.dense(sitting.bargain().offer.policy)
    moves = np.bincount(table.items, table.rates * (unruled - table.baseline))
    dropped, pushed = (table.rates * (table.items == item) for item in (moves.argmin(), moves.argmax()))

    def exposure(policy):
        return [dropped @ policy / (dropped @ table.baseline) >= 0.9]

    def load(policy):
        return [cvxpy.norm(cvxpy.multiply(pushed, policy)) / np.linalg.norm(pushed * unruled) <= 0.7]

    return exposure, load
