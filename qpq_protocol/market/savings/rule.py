"""The arithmetic of a metered saving, which settlement, the realised gain and the provider's forecast share.

    saving        = the sum of GB * (reference cost - cost of the link that served them)
    volume margin = the sum of (price - reference cost) * (GB - plays * the reference's GB a play)
    rebate        = max(0, min(share * saving, saving + volume margin))

The saving and the volume margin add up to the CDN's gain before the rebate. A deal changes which titles are
played, and so the GB and the fees, but not the number of plays: that is why plays scale the reference.
"""

import math
from typing import NamedTuple

from qpq_protocol._util.arrays import Floats


class Reference(NamedTuple):
    """The cost and the size of a play in a window without a deal, by zone, or by row that is set against it."""

    costs: Floats
    """The mean cost per GB."""
    gigabytes_per_play: Floats
    """The mean GB of a play, or zero for a zone that was not metered."""


def saving_and_margin(
    price: float, reference: Reference, gigabytes: Floats, costs: Floats, plays: Floats
) -> tuple[Floats, Floats]:
    """Each row's part of the saving, and of the volume margin."""
    extra = gigabytes - plays * reference.gigabytes_per_play
    return gigabytes * (reference.costs - costs), (price - reference.costs) * extra


def saving_variance(savings: Floats, plays: Floats) -> float:
    """The variance of the rows' total saving, if each row's plays are Poisson."""
    played = plays > 0
    return math.fsum(savings[played] ** 2 / plays[played])


def rebate(share: float, saving: float, volume_margin: float) -> float:
    """What the CDN pays back: its share of the saving, but never more than it gained, and never below zero."""
    return max(0.0, min(share * saving, saving + volume_margin))
