"""The fair policy and share, found by the provider alone once the CDN has posted its links.

At a fixed share both gains are linear in the policy, so the central search serves. Two things remain:

- **A range of shares.** A rebate only moves money, so the ideal share is the one that splits the largest joint gain
  by the parties' powers. The best product falls steadily on both sides of it, and so the best whole percent is one
  of its two neighbours, or the nearer end of the range.
- **The floor.** The linear margins charge the provider for a negative saving, which a settlement never does. Where
  they lead to one, the fair policy is among those that save nothing, and it is sought with a lower share in the
  margins. The cap needs no such care: it cannot bind while the CDN gains.
"""

import math
from dataclasses import dataclass, replace
from operator import attrgetter, itemgetter
from typing import NamedTuple

from qpq_protocol.bargaining.central.search import Solution, no_deal_solution, solve_priced
from qpq_protocol.bargaining.distributed.constrained import ConstrainedSolver
from qpq_protocol.bargaining.party_model import SolverFactory
from qpq_protocol.bargaining.posted_costs import Answer, answer_by, mixed
from qpq_protocol.bargaining.problem import Problem
from qpq_protocol.bargaining.savings.margins import Prices, SharedMargins, SharedWorth
from qpq_protocol.compute.workers import Workers
from qpq_protocol.market.model import Block, Margins, Role
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.savings.posting import Posting
from qpq_protocol.market.terms import Terms

_HALVINGS = 20
"""How often the bracket of shares is halved, in the search for a policy whose saving is exactly zero."""
_NUDGE = 1e-8
"""The share by which a `Steering`'s weight lies to either side of the Nash point's own, at which titles may tie.

That is far above the rounding of a score, and far below what would change the gains.
"""


class Steering(NamedTuple):
    """A way to score candidates, and the part of the policy that takes the best lists by it."""

    share: float
    """The savings share that the scores use. It is lower than the agreed one only at the floor."""
    weight: float
    """The weight of the CDN's margin in a score, where the provider's margin has 1."""
    chance: float


@dataclass(frozen=True, eq=False, repr=False)
class SharedAnswer:
    """The provider's solution at the posted costs."""

    solution: Solution
    """The policy, with its gains by the linear margins. `gains` has those that a settlement would give."""
    slack: float
    """A bound on log(best Nash product / this solution's). Zero for the exact search."""
    percent: int
    steerings: tuple[Steering, ...]
    """The ways of scoring that give this policy. Empty after no deal, or where own rules or a solver shaped it."""
    worth: SharedWorth

    @property
    def share(self) -> float:
        return self.percent / 100

    @property
    def gains(self) -> tuple[float, float]:
        return self.worth.gains(self.share)

    @property
    def rebate_at_risk(self) -> float:
        """The part of the rebate that the plays outside the baseline earn."""
        return self.share * self.worth.swapped_in_saving if self.worth.rebate(self.share) else 0.0

    @property
    def effects(self) -> dict[str, list[float]]:
        """For a report: the GB that follow a recommendation, without the deal and with it."""
        return {"gigabytes": [self.worth.baseline_gigabytes, self.worth.policy_gigabytes]}

    @property
    def agreed(self) -> bool:
        return self.solution.agreed


def answer_posting(
    provider: ContentProvider,
    posting: Posting,
    terms: Terms,
    workers: Workers,
    solver: SolverFactory | None = None,
) -> SharedAnswer:
    """Find the fair policy, and the best of the shares that the terms allow."""
    return _SharedSearch(provider, posting, terms, workers, solver).best()


class _SharedSearch:
    """One provider's search over one posting."""

    def __init__(
        self,
        provider: ContentProvider,
        posting: Posting,
        terms: Terms,
        workers: Workers,
        solver: SolverFactory | None,
    ) -> None:
        self._catalogue, self._terms, self._solver = provider.catalogue, terms, solver
        self._private, self._prices = workers.hold(provider.blocks), Prices.of(posting, terms.price)
        self._blocks = self._private.map(attrgetter("public"))

    def best(self) -> SharedAnswer:
        low, high = self._terms.savings_percents
        answers = [self._at(percent) for percent in sorted(self._percents_to_try(low, high))]
        if deals := [answer for answer in answers if answer.agreed]:
            return max(deals, key=self._log_product)
        # That a party cannot gain is shown only at the end of the range that suits it best.
        proofs = {
            ("cp_cannot_gain", high),
            ("cdn_cannot_gain", low),
            *(("round_limit", a.percent) for a in answers),
        }
        proven = [answer for answer in answers if (answer.solution.reason, answer.percent) in proofs]
        return proven[0] if proven else self._no_deal(low)

    def _percents_to_try(self, low: int, high: int) -> set[int]:
        if low == high:
            return {low}
        joint = SharedWorth.of(self._private, self._solve(None).solution.policy, self._prices)
        if joint.saving <= 0:
            return {low, high}
        ideal = 100 * (self._terms.cp_power * (joint.cp + joint.cdn) - joint.cp) / joint.saving
        return {round_off(min(max(ideal, low), high)) for round_off in (math.floor, math.ceil)}

    def _at(self, percent: int) -> SharedAnswer:
        found = self._steered(percent, percent / 100)
        if not (found.agreed and found.worth.saving > 0):
            found = self._on_the_floor(found)
        return self._no_deal(percent) if found.agreed and min(found.gains) <= 0 else found

    def _on_the_floor(self, linear: SharedAnswer) -> SharedAnswer:
        """The best of the policies that earn no rebate, for when the `linear` search finds no deal that earns one."""
        unpaid = self._steered(linear.percent, 0.0)
        if unpaid.agreed and unpaid.worth.saving <= 0:
            return unpaid
        if not linear.agreed:
            return linear
        # With the share in the margins the saving is negative, and without it positive. The best policy saves just
        # nothing, and mixes those of two shares that lie close together on either side of that.
        saves, wastes, low, high = unpaid, linear, 0.0, linear.share
        for _ in range(_HALVINGS):
            if not (saves.agreed and wastes.agreed):
                return self._no_deal(linear.percent)
            if (found := self._steered(linear.percent, middle := (low + high) / 2)).worth.saving > 0:
                saves, low = found, middle
            else:
                wastes, high = found, middle
        return self._mixed(saves, wastes, saves.worth.saving / (saves.worth.saving - wastes.worth.saving))

    def _mixed(self, one: SharedAnswer, other: SharedAnswer, part: float) -> SharedAnswer:
        """The answer that mixes the two policies, with `part` of `other` and the rest of `one`."""
        policy = self._blocks.map(mixed, one.solution.policy, other.solution.policy, weight=part)
        steerings = [
            each._replace(chance=chance * each.chance)
            for answer, chance in ((one, 1 - part), (other, part))
            for each in answer.steerings
        ]
        return SharedAnswer(
            replace(one.solution, policy=policy),
            max(one.slack, other.slack),
            one.percent,
            tuple(steerings) if one.steerings and other.steerings else (),
            SharedWorth.of(self._private, policy, self._prices),
        )

    def _steered(self, percent: int, share: float) -> SharedAnswer:
        """The bargain at the agreed `percent`, solved with `share` in the margins."""
        (solution, slack), (p, q), steerings = self._solve(share), self._terms.powers, []
        if (lean := solution.lean) is not None:
            weight = q * solution.cp_gain / (p * solution.cdn_gain)
            ends = (weight * (1 - _NUDGE), lean), (weight * (1 + _NUDGE), 1 - lean)
            steerings = [Steering(share, *end) for end in ends if end[1]]
        worth = SharedWorth.of(self._private, solution.policy, self._prices)
        return SharedAnswer(solution, slack, percent, tuple(steerings), worth)

    def _solve(self, share: float | None) -> Answer:
        market, sizes = SharedMargins(self._blocks, self._private, self._prices, share), self._catalogue.sizes
        if self._solver is None:
            return Answer(solve_priced(market, sizes, self._terms))
        both = market.map(_margins)
        cp, cdn = (
            Problem(
                role, self._terms, self._blocks, both.map(itemgetter(side)), sizes, catalogue=self._catalogue
            )
            for side, role in enumerate((Role.CP, Role.CDN))
        )
        solver = self._solver(cp)
        if isinstance(
            solver, ConstrainedSolver
        ):  # Rules that do not bind leave the exact answer, and its ranking.
            free = solve_priced(market, sizes, self._terms)
            if free.agreed and solver.accepts(free.policy):
                return Answer(free)
        return answer_by(solver, cp, cdn)

    def _no_deal(self, percent: int) -> SharedAnswer:
        nothing = no_deal_solution(self._blocks, self._terms, "no_common_gain", 0)
        return SharedAnswer(
            nothing, 0.0, percent, (), SharedWorth.of(self._private, nothing.policy, self._prices)
        )

    def _log_product(self, answer: SharedAnswer) -> float:
        return sum(
            power * math.log(gain) for power, gain in zip(self._terms.powers, answer.gains, strict=True)
        )


def _margins(_: Block, cp: Margins, cdn: Margins) -> tuple[Margins, Margins]:
    return cp, cdn
