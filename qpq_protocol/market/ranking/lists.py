"""One user's best list for a score, with or without a floor on its relevance."""

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Floats

Picks = NDArray[np.intp]

_MOST_STEPS = 200
"""A cap on the steps in search of a multiplier. A handful are needed, so it only stops a cycle of rounding errors."""


def best(scores: Floats, slots: int) -> Picks:
    """The places of the highest scores, best first. The earlier place wins a tie."""
    ranked = scores.copy()
    ranked.partition(len(scores) - slots)
    picks: Picks = (scores >= ranked[len(scores) - slots]).nonzero()[0]
    return picks[(-scores[picks]).argsort(kind="stable")[:slots]]


def best_above_floor(scores: Floats, slots: int, relevances: Floats, floor: float, draw: float) -> Picks:
    """Draw a list, so that on average the relevances add up to `floor` and the scores to as much as they can.

    That takes at most two lists, one on each side of the floor, which are both best for
    `scores + multiplier * relevances`. A floor out of reach gives the most relevant list.

    Args:
        draw: A uniform number from 0 to 1, which chooses between the two.
    """
    short, ample = best(scores, slots), np.lexsort((-scores, -relevances))[:slots]
    floor = min(floor, relevances[ample].sum())
    enough = floor - 1e-13 * abs(floor)  # Equally relevant lists may add up differently.
    if relevances[short].sum() >= enough:
        return short
    for _ in range(_MOST_STEPS):
        lacking, reached, height = relevances[short].sum(), relevances[ample].sum(), scores[short].sum()
        multiplier = max(height - scores[ample].sum(), 0.0) / (reached - lacking)
        picks = best(scores + multiplier * relevances, slots)
        found = relevances[picks].sum()
        rise = scores[picks].sum() - height + multiplier * (found - lacking)
        if not rise > 1e-14 * (abs(height) + abs(multiplier * found)):
            break
        short, ample = (picks, ample) if found < enough else (short, picks)
    picks = np.sort(ample if draw * (reached - lacking) < floor - lacking else short)
    return picks[(-scores[picks]).argsort(kind="stable")]
