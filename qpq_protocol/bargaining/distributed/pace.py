"""The constants of each round, under either arithmetic. docs/spec/arithmetic.md has the same table."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple, assert_never


class Arithmetic(Enum):
    """How the duals and the penalties move. Every node of a negotiation must use the same."""

    ORIGINAL = auto()
    """The arithmetic of release 0.1, for its peers and its logs. It can stall on thin deals."""
    ANCHORED = auto()
    """The same until the rounds look like stalling. Then they start again, with duals anchored to the baseline's."""


class Pace(NamedTuple):
    """The constants of one round."""

    relaxation: float
    """How much of a dual step is taken early, after the provider's offer."""
    ease: float
    """The provider's penalties, as a share of the CDN's. A power of two, so that the product is exact."""
    discord: float = 2.0
    """A user stiffens when its squared disagreement is more than this many times its squared move."""
    drift: float = 8.0
    """Otherwise it loosens when its squared move is more than this many times its squared disagreement."""
    stiffening: float = 4.0
    loosening: float = 0.25
    adapts: bool = True
    """Whether the penalties change, and the duals are rescaled."""
    anchors: bool = False
    """Whether the duals are anchored to the baseline."""
    caps: bool = False
    """Whether each penalty is capped by its duals."""


_FIXED = Pace(relaxation=0.0, ease=1.0, adapts=False)
_STEADY = Pace(relaxation=0.25, ease=1.0)
_SETTLED = _STEADY._replace(adapts=False)
"""The pace that changes no penalty. With finitely many changes before it, the rounds end as ADMM, which converges."""
_WARM = Pace(relaxation=0.5, ease=0.125, discord=8.0, drift=0.5, loosening=0.125)
"""Larger steps after a warm start. They overshoot on a cold start, whose duals lack a scale."""
_OPENING = Pace(relaxation=0.0, ease=0.125, discord=1.0, drift=4.0, anchors=True, caps=True)
_CLOSING = Pace(relaxation=0.25, ease=1.0, stiffening=2.0, loosening=0.5, anchors=True, caps=True)


def pace_of(round_: int, restarted_after: int | None, *, warm: bool, fixed_penalty: bool) -> Pace:
    """The constants of a round, counting from 1. `restarted_after` is the last round before the restart, if any."""
    if fixed_penalty:
        return _FIXED
    # A hostile partner can have the duals grow fourfold in each round that adapts, so too many would overflow.
    tapering = _STEADY if round_ <= 32 or (round_ <= 512 and round_ % 4 == 0) else _SETTLED
    if restarted_after is None:
        return _WARM if warm and round_ <= 6 else tapering
    if round_ <= restarted_after + 16:
        return _OPENING
    return _CLOSING if round_ <= 128 else tapering._replace(caps=True)


def calls_for_restart(arithmetic: Arithmetic, growths: Sequence[float], gaps: Sequence[float]) -> bool:
    """Whether rounds that have not restarted yet do so now.

    In an easy market the duals have found their scale by the fourth round. Where a deal is small for both sides, or
    there is none, they grow as fast as they may, which is fourfold. A stall shows early as steady growth in between,
    or later as a gap that stays.

    Args:
        growths: The factor by which each round so far has scaled the duals.
        gaps: The gap of each of those rounds.
    """
    match arithmetic:
        case Arithmetic.ORIGINAL:
            return False
        case Arithmetic.ANCHORED:
            keeps_growing = len(growths) >= 4 and all(1.375 < growth < 4 for growth in growths[-2:])
            return keeps_growing or (len(gaps) >= 24 and min(gaps) >= min(gaps[:-8]) / 4)
        case _:
            assert_never(arithmetic)
