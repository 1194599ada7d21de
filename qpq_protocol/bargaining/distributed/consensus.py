"""The public state of DCR, which both parties and a mediator each compute, bit for bit alike.

The rounds are ADMM. Each party wants the policy that is best for its own log gain, and the two must agree. So each
proposes in turn, near the other's last proposal, the centre. A penalty for each user says how near. The duals are a
price that the provider pays the CDN on each probability, and they move by the proposals' disagreement until none is
left. After a round, a user's penalty rises if the two still disagree, and falls if they agree but keep moving.
`pace` has the constants of each round, and says when rounds that stall start again.

docs/spec/arithmetic.md defines every operation here, and docs/method.md gives the reasons.
"""

import hashlib
import math
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from qpq_protocol._util.arrays import Floats, Indices
from qpq_protocol.bargaining.distributed.pace import Arithmetic, Pace, calls_for_restart, pace_of
from qpq_protocol.bargaining.distributed.stopping import Report, gap_of
from qpq_protocol.bargaining.duals import NO_DUALS, Duals, anchored, largest, no_duals, ordered_sum, shift
from qpq_protocol.compute.workers import Shards
from qpq_protocol.limits import MAX_PENALTY, MIN_PENALTY
from qpq_protocol.market.model import UNIT, Allocation, Block, Role
from qpq_protocol.market.terms import Terms

MAX_START_DUAL = 2.0**60
_LEAST_REBATE_LIMIT = 2.0**-300
_LOOSEST = 2.0**-16
"""How far a penalty may fall below its first value. Further down, a local step drowns in rounding."""
_STIFFEST = 16.0
"""The anchored arithmetic's cap on a penalty, as a multiple of its largest dual. Far above, steps round to nothing."""
_RESTART_SCALE = 16.0
"""The factor on the first penalties after a restart.

It is about what the duals of a stalling market grow by in four rounds, so that a restart need not repeat those.
"""
_STILL = 2.0**-40
"""The squared distance up to which a penalty stays as it is, since so little is only the rounding of probabilities."""


@dataclass(frozen=True, eq=False)
class Offer:
    """One party's proposal in one round. Get one from `make_offer` or from a solver: making one checks nothing.

    Attributes:
        policy: For each block, ascending `positions` and their `probabilities`. These are multiples of 2^-24 that
            add up to each user's slots exactly.
        rebate: The money paid to the provider beyond the discount in the middle of the range. It may be negative,
            and is 0 for a fixed discount.
        report: This party's terms of the gap and of the no-deal bound: `slack`, `reach` and `leverage`.
    """

    policy: Shards[Allocation]
    rebate: float
    report: Report


@dataclass(frozen=True)
class Step:
    """What a round did to the public state."""

    primal_residual: float
    """The Euclidean distance between the two policies."""
    dual_residual: float
    """How far the CDN's policy moved, with each user's part weighted by its penalty."""
    penalty: float
    """The mean of the users' penalties for the next round."""
    duals_digest: bytes


@dataclass(frozen=True, eq=False, repr=False)
class Start:
    """Where one block begins, in place of the baseline. It changes the rounds, never the optimum."""

    policy: Allocation
    duals: Duals
    penalties: Floats
    rebate: float = 0.0
    """This block's share of the rebate, in units of `Consensus.rebate_limit`."""
    rebate_dual: float = 0.0
    """This block's share of the rebate's dual."""


def is_well_formed(block: Block, start: Start) -> bool:
    """Whether a start that the other side sent is safe to hand to `Consensus`."""
    policy, duals = start.policy, start.duals
    if not (
        _indexes(block, policy.positions, policy.probabilities)
        and _indexes(block, duals.positions, duals.values)
        and start.penalties.shape == (block.users,)
        and np.all((policy.probabilities > 0) & (policy.probabilities <= 1))
    ):
        return False
    units = policy.probabilities * UNIT
    return bool(
        np.all(units == np.floor(units))
        and np.array_equal(
            np.bincount(block.rows(policy.positions), policy.probabilities, block.users), block.slots
        )
        and np.all((duals.values != 0) & (np.abs(duals.values) <= MAX_START_DUAL))
        and np.all((start.penalties >= MIN_PENALTY) & (start.penalties <= MAX_PENALTY))
        and abs(start.rebate) <= 1
        and abs(start.rebate_dual) <= MAX_START_DUAL
    )


def _indexes(block: Block, positions: Indices, values: Floats) -> bool:
    inside = np.all((positions >= 0) & (positions < len(block.items)))
    return positions.shape == values.shape and bool(inside and np.all(np.diff(positions) > 0))


class Consensus:
    """The public state of the rounds, as a `Peer` hands it to its solver, which must only read it.

    The party whose turn it is stays near `centre`, at a cost of `penalties`, while the provider pays the CDN `duals`.
    Whoever runs the rounds calls `take` with the provider's offer, `take` with the CDN's, and then `advance`.
    It raises no error of its own: offers and starts are checked before they get here.

    Attributes:
        blocks: The market's runs of users, as in `Problem`.
        arithmetic: The rule by which the duals and the penalties move. It follows from the hellos.
        centre: For each block, the other side's last policy, as `positions` and `probabilities`.
        duals: For each block, what the provider pays the CDN per unit of probability, in units of log gain, as
            `positions` and `values`.
        penalties: For each block, one for each user: a policy costs `penalty / 2 * |policy - centre|^2`.
        rebate_limit: The largest rebate, in money, that any policy could have room for. 0 for a fixed discount.
        rebate_centre: The other side's last rebate, in units of `rebate_limit`.
        rebate_dual: The dual of that value.
        rebate_penalty: The penalty of that value.
        growth: The factor by which the last round scaled the duals and the penalties. After a restart, which drops
            the duals, it is 0.
        cp_report: The report in the provider's last offer.
    """

    rebate_penalty: float

    def __init__(
        self,
        blocks: Shards[Block],
        sizes: Floats,
        terms: Terms,
        start: Shards[Start] | None = None,
        *,
        arithmetic: Arithmetic,
    ) -> None:
        self.blocks, self._sizes, self._terms = blocks, sizes, terms
        self.arithmetic, self._warm = arithmetic, start is not None
        low, high = terms.discount_range
        self._half_range = (high - low) / 2
        extents = blocks.map(_extent, sizes=sizes if self._half_range else None)
        self._users, rates, volume = _totals(extents)
        self._rates = rates or 1.0
        limit = self._half_range * (terms.price * volume)
        self.rebate_limit = limit if _LEAST_REBATE_LIMIT <= limit <= 1 / _LEAST_REBATE_LIMIT else 0.0
        self.growth = 1.0
        self._start_cold(1.0)
        if start is not None:
            self.centre = start.map(operator.attrgetter("policy"))
            self.duals = start.map(operator.attrgetter("duals"))
            if self.rebate_limit:
                rebate, self.rebate_dual = _totals(start.map(operator.attrgetter("rebate", "rebate_dual")))
                self.rebate_centre = min(max(rebate, -1.0), 1.0)
            if not terms.fixed_penalty:
                self._penalties = start.map(operator.attrgetter("penalties"))
        self.cp_report = Report(math.inf, 0.0, 1.0)
        self._round = 0
        self._growths: list[float] = []
        self._gaps: list[float] = []
        self._restarted_after: int | None = None
        self._begin_round()

    def take(self, role: Role, offer: Offer) -> None:
        """Make a valid offer the centre for the other party's turn."""
        rebate = self._share(offer.rebate)
        if role is Role.CP:
            self._cp, self.cp_report = (offer.policy, rebate), offer.report
            self.penalties = self._penalties
            if self._pace.relaxation:
                self.duals, self.rebate_dual = self._stepped(
                    self.duals.update, *self._cp, (self._pace.relaxation, 0.0)
                )
        else:
            self._gaps.append(gap_of(self.cp_report, offer.report))
        self.centre, self.rebate_centre = offer.policy, rebate

    def advance(self) -> Step:
        """End the round: move the duals by the two offers' disagreement, and adapt the penalties."""
        (cp, cp_rebate), (before, rebate_before), pace = self._cp, self._before, self._pace
        moves = self.duals.update(_move, self.blocks, self._penalties, cp, self.centre, before, pace=pace)
        primal, dual, dispute = _totals(moves.map(operator.attrgetter("sums")))

        apart, moved = cp_rebate - self.rebate_centre, self.rebate_centre - rebate_before
        self.rebate_dual += self.rebate_penalty * apart
        dispute += self.rebate_dual * apart
        self.growth = 2 / min(max(2 - dispute, 0.5), 8.0) if pace.adapts else 1.0
        self.rebate_dual *= self.growth
        if pace.adapts:
            first = 4 * self._half_range
            factor = float(_factors(np.array(apart * apart), np.array(moved * moved), pace))
            most = max(_STIFFEST * abs(self.rebate_dual), first) if pace.caps else math.inf
            grown = self.rebate_penalty * factor * self.growth
            self.rebate_penalty = _bounded(min(max(grown, first * _LOOSEST), most))
            self._penalties = self.blocks.map(
                _grown_penalties, moves, growth=self.growth, rates=self._rates, capped=pace.caps
            )
        self.duals = moves.update(_grown_duals, growth=self.growth)
        mean = _bounded(_total(self._penalties.map(ordered_sum)) / self._users)
        digest = hashlib.sha256(b"".join(self.duals.map(Duals.digest))).digest()
        self._growths.append(self.growth)
        may_restart = pace.adapts and self._restarted_after is None
        if may_restart and calls_for_restart(self.arithmetic, self._growths, self._gaps):
            self._restarted_after, self.growth = self._round, 0.0
            self._start_cold(_RESTART_SCALE)
        self._begin_round()
        return Step(math.sqrt(primal), math.sqrt(dual), self._terms.fixed_penalty or mean, digest)

    def witness(self, proposal: tuple[Shards[Allocation], float] | None) -> tuple[Shards[Duals], float]:
        """The duals at which this round is certified, and the rebate's dual per unit of money.

        They are those at which the provider's proposal is its best reply. The provider passes that policy and
        rebate; the CDN, for which they have been taken, passes None.
        """
        rest = 1 - self._pace.relaxation
        if proposal is None:
            duals, rebate_dual = self._stepped(self.duals.view, *self._cp, (0.0, rest))
        else:
            duals, rebate_dual = self._stepped(
                self.duals.view, proposal[0], self._share(proposal[1]), (self._pace.relaxation, rest)
            )
        return duals, rebate_dual / self.rebate_limit if self.rebate_limit else 0.0

    def rebate_room(self, policy: Shards[Allocation]) -> float:
        """The largest rebate, of either sign, that keeps the discount on this policy inside the range."""
        return self._half_range * self._full_rebate(policy) if self.rebate_limit else 0.0

    def admits_rebate(self, role: Role, offer: Offer) -> bool:
        """Only the provider's offer can be signed, so only its rebate has to fit its policy."""
        return abs(offer.rebate) <= (self.rebate_room(offer.policy) if role is Role.CP else self.rebate_limit)

    def discount(self, offer: Offer) -> float:
        """The discount that an offer by the provider stands for."""
        low, high = self._terms.discount_range
        full = self._full_rebate(offer.policy) if offer.rebate else 0.0
        return min(max(self._terms.reference_discount + (offer.rebate / full if full else 0.0), low), high)

    def _start_cold(self, scale: float) -> None:
        """Go to the baseline, with no duals, and with the first penalties times `scale`."""
        fixed = self._terms.fixed_penalty
        self.centre, self.duals = self.blocks.map(Block.baseline_policy), self.blocks.map(no_duals)
        self.rebate_centre = self.rebate_dual = 0.0
        self._penalties = self.blocks.map(_first_penalties, fixed=fixed, rates=self._rates, scale=scale)
        self.rebate_penalty = _bounded(fixed or 4 * self._half_range * scale)

    def _begin_round(self) -> None:
        self._round += 1
        self._cp = self._before = (self.centre, self.rebate_centre)
        fixed = bool(self._terms.fixed_penalty)
        self._pace = pace_of(self._round, self._restarted_after, warm=self._warm, fixed_penalty=fixed)
        ease = self._pace.ease
        self.penalties = self._penalties if ease == 1 else self._penalties.map(_scaled, factor=ease)

    def _share(self, rebate: float) -> float:
        return rebate / self.rebate_limit if self.rebate_limit else 0.0

    def _stepped(
        self,
        apply: Callable[..., Shards[Duals]],
        cp: Shards[Allocation],
        rebate: float,
        lengths: tuple[float, float],
    ) -> tuple[Shards[Duals], float]:
        """The duals after two steps along the provider's offer less the CDN's offer of the round before."""
        cdn, cdn_rebate = self._before
        eased = tuple(length * self._pace.ease for length in lengths)
        duals = apply(_step, self.blocks, self._penalties, cp, cdn, lengths=eased)
        first, second = (length * self.rebate_penalty * (rebate - cdn_rebate) for length in lengths)
        return duals, self.rebate_dual + first + second

    def _full_rebate(self, policy: Shards[Allocation]) -> float:
        """The money that a discount of 1 would move under the policy."""
        return self._terms.price * _total(self.blocks.map(_volume, policy, sizes=self._sizes))


def _factors(apart: Floats, moved: Floats, pace: Pace) -> Floats:
    """The factor on each penalty: up where the two sides disagree, and down where they agree but keep moving."""
    looser = np.where(moved > pace.drift * apart, pace.loosening, 1.0)
    factors = np.where(apart > pace.discord * moved, pace.stiffening, looser)
    return np.where(apart + moved > _STILL, factors, 1.0)


def _bounded(penalty: float) -> float:
    return min(max(penalty, MIN_PENALTY), MAX_PENALTY)


def _total(values: Iterable[float]) -> float:
    """Add from left to right, which the built-in `sum` does not from Python 3.12 on."""
    return reduce(operator.add, values, 0.0)


def _totals(rows: Iterable[tuple[float, ...]]) -> list[float]:
    return [_total(column) for column in zip(*rows, strict=True)]


def _extent(block: Block, *, sizes: Floats | None) -> tuple[float, float, float]:
    largest = 0.0 if sizes is None else np.maximum.reduceat(sizes[block.items], block.offsets[:-1])
    return block.users, ordered_sum(block.rates), ordered_sum(block.rates * block.slots * largest)


def _volume(block: Block, policy: Allocation, *, sizes: Floats) -> float:
    at = policy.positions
    rates = np.repeat(block.rates, np.diff(np.searchsorted(at, block.offsets)))
    return ordered_sum(rates * sizes[block.items[at]] * policy.probabilities * ~block.baseline[at])


def _first_penalties(block: Block, *, fixed: float | None, rates: float, scale: float) -> Floats:
    if fixed:
        return np.full(block.users, fixed, np.float64)
    return np.clip(block.rates / rates * scale, MIN_PENALTY, MAX_PENALTY)


def _scaled(penalties: Floats, *, factor: float) -> Floats:
    return penalties * factor


def _step(
    duals: Duals,
    block: Block,
    penalties: Floats,
    cp: Allocation,
    cdn: Allocation,
    *,
    lengths: tuple[float, float],
) -> Duals:
    return shift(block, duals, penalties, cp, cdn, lengths).duals


class _Move(NamedTuple):
    """One block's state after both offers, before it is scaled by the round's growth."""

    duals: Duals
    penalties: Floats
    sums: tuple[float, float, float]
    """The squares of the two residuals, and the duals times the disagreement."""


def _move(
    duals: Duals,
    block: Block,
    penalties: Floats,
    cp: Allocation,
    cdn: Allocation,
    before: Allocation,
    *,
    pace: Pace,
) -> _Move:
    duals, apart, dispute = shift(block, duals, penalties, cp, cdn)
    moved = shift(block, NO_DUALS, penalties, cdn, before).squares
    sums = (ordered_sum(apart), ordered_sum(penalties * penalties * moved), dispute)
    if pace.anchors:
        duals = anchored(block, duals, penalties, cp, cdn)
    return _Move(duals, penalties * _factors(apart, moved, pace), sums)


def _grown_duals(move: _Move, *, growth: float) -> Duals:
    positions, values = move.duals.positions, move.duals.values * growth
    if values.all():
        return Duals(positions, values)
    return Duals(positions[values != 0], values[values != 0])


def _grown_penalties(block: Block, move: _Move, *, growth: float, rates: float, capped: bool) -> Floats:
    shares = block.rates / rates
    penalties = np.maximum(move.penalties * growth, shares * _LOOSEST)
    if capped:
        penalties = np.minimum(
            penalties, np.maximum(_STIFFEST * (largest(block, move.duals) * growth), shares)
        )
    return np.clip(penalties, MIN_PENALTY, MAX_PENALTY)
