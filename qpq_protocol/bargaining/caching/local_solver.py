"""Caching between two peers. The CDN re-places its caches in private, and the rounds simply go on."""

import math
from collections.abc import Iterator

from qpq_protocol.bargaining.caching.placement import Alone, Caches, Contents, Demand
from qpq_protocol.bargaining.corners import best_policy
from qpq_protocol.bargaining.distributed.consensus import Consensus, Offer
from qpq_protocol.bargaining.distributed.local import FastSolver
from qpq_protocol.bargaining.distributed.stopping import StoppingRule, Verdict
from qpq_protocol.bargaining.problem import Problem
from qpq_protocol.market.model import Role

_MOST_CHANGES = 12
_WIDEST_GAP = 0.1
"""The widest gap at which the caches are re-placed. A worse proposal says too little about the final demand."""
_HEDGES = (1.0, 0.2, 0.0)
"""The weights, in order of trial, with which to keep room for what the provider would rather recommend."""
_STAKE, _ODDS = 0.01, 5


class CachingSolver:
    """The CDN's `LocalSolver` when the terms allow caching. `problem` is its problem on today's placement.

    It bargains over the gain beyond `alone`, what the CDN can have without a deal, and so never proposes or accepts
    less. It starts on that placement, and takes another if that raises the log product at the provider's proposal
    by more than the round's gap, which puts the new optimum above the old one. Only the first change may
    stake a hundredth of the CDN's gain, to make room for the baseline and the provider's first proposal.
    If a placement is shown to allow no deal, it tries a few others. A round's certificates hold for that
    round's placement.
    """

    def __init__(self, problem: Problem, caches: Caches, alone: Alone) -> None:
        self._today, self._caches, self._alone = problem, caches, alone
        self._adopt(alone.contents, self._problem_with(alone.contents) if alone.saving else problem)
        self._by_round: list[Contents] = []
        self._wishes = [self._caches.baseline_demand]
        self._fresh_starts = self._other_starts()
        self._changes = 0

    def placement(self, round_: int) -> Contents:
        """The placement that went with a round. Rounds count from 1, and 0 gives today's."""
        return self._by_round[round_ - 1] if round_ else self._caches.current

    def can_gain(self) -> bool:
        return self._solver.can_gain() or self._start_afresh()

    def propose(self, consensus: Consensus) -> Offer:
        if not self._by_round:
            self._wishes.append(self._caches.demand(consensus.centre))
        offer = self._solver.propose(consensus)
        preview = StoppingRule(self._today.terms).judge(consensus.cp_report, offer.report)
        if preview.verdict is Verdict.NO_DEAL:
            changed = self._start_afresh()
        else:
            changed = preview.gap <= _WIDEST_GAP and self._improve(consensus, preview.gap)
        if changed:
            offer = self._solver.propose(consensus)
        self._by_round.append(self._contents)
        return offer

    def _improve(self, consensus: Consensus, gap: float) -> bool:
        problem, caches = self._problem, self._caches
        if self._changes == _MOST_CHANGES:
            return False
        rebate = consensus.rebate_centre * consensus.rebate_limit
        gain = problem.gain(consensus.centre, problem.terms.reference_discount) - rebate
        needed = gain * math.expm1(min(max(gap, problem.terms.tolerance) / problem.power, 50))
        demand, wishes = caches.demand(consensus.centre), caches.blend((0.5, wish) for wish in self._wishes)
        for hedge in _HEDGES:
            contents = caches.refill(self._contents, caches.blend([(1.0, demand), (hedge, wishes)]))
            saving = caches.saving(self._contents, contents, demand)
            gamble = not self._changes and saving > -_STAKE * gain
            if saving > needed or (
                gamble and caches.saving(self._contents, contents, wishes) > _ODDS * _STAKE * gain
            ):
                self._changes += 1
                self._adopt(contents, self._problem_with(contents))
                return True
        return False

    def _start_afresh(self) -> bool:
        """Move to the next untried placement on which this side could gain."""
        for demand in self._fresh_starts:
            contents = self._caches.refill(self._alone.contents, demand)
            if contents is not self._alone.contents and (problem := self._problem_with(contents)).ideal > 0:
                self._adopt(contents, problem)
                return True
        return False

    def _other_starts(self) -> Iterator[Demand]:
        """Demands for which to fill the caches afresh, in the order in which to try them.

        The baseline's comes first: if a placement for it saves anything, a small step from it pays both.
        """
        caches = self._caches
        yield caches.baseline_demand
        yield from self._wishes[1:]
        yield caches.demand(caches.blocks.map(best_policy, caches.extreme_margins(self._today.terms)[1]))

    def _adopt(self, contents: Contents, problem: Problem) -> None:
        self._contents, self._problem, self._solver = contents, problem, FastSolver(problem)

    def _problem_with(self, contents: Contents) -> Problem:
        today = self._today
        margins, offset = self._caches.margins(contents, today.terms)
        return Problem(Role.CDN, today.terms, today.blocks, margins, today.sizes, offset - self._alone.saving)
