"""The ruling on a round, from the numbers that the two parties report.

It uses only correctly rounded operations and no compiled code, so any auditor gets the same bits.
"""

import math
from dataclasses import dataclass
from enum import StrEnum

from qpq_protocol.market.terms import Terms

NEGLIGIBLE = 1e-4
"""A deal is worth nothing once it is shown to give at most this share of what each party could gain alone."""


@dataclass(frozen=True)
class Report:
    """One party's unitless share of the two certificates."""

    slack: float
    """Its term of the gap at the provider's proposal of this round. Infinite if it cannot accept that."""
    reach: float
    """The most that `t * gain` and the duals' payment can add up to, for a private `t > 0`."""
    leverage: float
    """The same `t`, times the most that the party could gain alone."""


class Verdict(StrEnum):
    """Whether the rounds go on after this one, and if not, why they end."""

    CONTINUE = "continue"
    AGREE = "agree"
    NO_DEAL = "no_deal"
    ROUND_LIMIT = "round_limit"


@dataclass(frozen=True)
class Judgement:
    """What the two reports of a round prove, and the verdict that follows."""

    round: int
    gap: float
    """A bound on log(best Nash product / the product at this round's proposal by the provider)."""
    no_deal_bound: float
    """A bound on the geometric mean of the two gains, each as a share of its ideal, for any policy."""
    verdict: Verdict
    best_round: int
    """The first round with the lowest finite gap so far, whose proposal is the one to sign. 0 if none."""


class StoppingRule:
    """Judges each round in turn, and remembers the one with the lowest gap."""

    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        self._round = 0
        self._best_round = 0
        self.best_gap = math.inf

    def judge(self, cp: Report, cdn: Report) -> Judgement:
        """Rule on the next round."""
        self._round += 1
        gap = gap_of(cp, cdn)
        scale = 2 * math.sqrt(cp.leverage * cdn.leverage) if cp.leverage > 0 and cdn.leverage > 0 else 0.0
        no_deal_bound = _bound((cp.reach + cdn.reach) / scale) if 0 < scale < math.inf else math.inf
        if gap < self.best_gap:
            self._best_round, self.best_gap = self._round, gap

        if gap <= self._terms.tolerance:
            verdict = Verdict.AGREE
        elif no_deal_bound <= min(self._terms.tolerance, NEGLIGIBLE):
            verdict = Verdict.NO_DEAL
        elif self._round >= self._terms.max_rounds:
            verdict = Verdict.ROUND_LIMIT
        else:
            verdict = Verdict.CONTINUE
        return Judgement(self._round, gap, no_deal_bound, verdict, self._best_round)


def gap_of(cp: Report, cdn: Report) -> float:
    return _bound(cp.slack + cdn.slack)


def _bound(value: float) -> float:
    """A computed bound, made safe: zero if it is negative, and infinite if it is NaN, which proves nothing."""
    if math.isnan(value):
        return math.inf
    return value if value > 0 else 0.0
