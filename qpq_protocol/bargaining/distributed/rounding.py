"""The kernel that rounds one user's probabilities to the wire's whole units of 1/UNIT."""

from qpq_protocol._util.arrays import Floats
from qpq_protocol.bargaining.distributed.nearest import Picks
from qpq_protocol.compute.compiled import kernel
from qpq_protocol.market.model import UNIT


@kernel
def round_to_units(
    picks: Picks, shares: Floats, count: int, slots: int, length: int, relevance: Floats
) -> int:
    """Make the shares whole units that add up to `slots` exactly, and return how many entries remain.

    With a `relevance`, all are rounded down and the most relevant take the rest, so that a floor still holds.
    """
    if count == slots:  # The usual case, a corner.
        for place in range(count):
            shares[place] = 1.0
        return count
    missing, carry = slots * UNIT, 0.0 if len(relevance) else 0.5
    for place in range(count):
        exact = shares[place] * UNIT + carry
        units = min(int(exact), UNIT)
        carry = 0.0 if len(relevance) else exact - units
        shares[place] = units / UNIT
        missing -= units
    while missing:
        best = -1
        for place in range(count):
            if shares[place] < 1 if missing > 0 else shares[place] > 0:
                better = best < 0 or (
                    len(relevance) > 0 and (relevance[picks[place]] - relevance[picks[best]]) * missing > 0
                )
                best = place if better else best
        if best < 0:  # Values beyond 2**53 lost their fractions, and too few entries were picked.
            best = 0
            while best < count and picks[best] == best:
                best += 1
            for place in range(min(count, length - 1), best, -1):
                picks[place], shares[place] = picks[place - 1], shares[place - 1]
            picks[best], shares[best] = best, 0.0
            count += 1
        units = int(shares[best] * UNIT)
        change = min(max(missing, -units), UNIT - units)
        shares[best] = (units + change) / UNIT
        missing -= change
    kept = 0
    for place in range(count):
        picks[kept], shares[kept] = picks[place], shares[place]
        kept += shares[place] > 0
    return kept
