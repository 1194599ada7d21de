"""What the kernels take, grouped as their formulas group it.

The groups are plain tuples, which a kernel unpacks in its first lines. Each named tuple would add microseconds to
a call, and reading its fields inside a loop is slower too.
"""

from typing import NamedTuple

from qpq_protocol._util.arrays import Floats, Indices

Lists = tuple[Indices, Indices]
"""(offsets, slots): user `u` fills `slots[u]` from the positions `offsets[u]` up to `offsets[u + 1]`."""

Sparse = tuple[Indices, Floats]
"""(positions, values): a vector over a block's candidates that is zero elsewhere. Positions ascend, unless stated."""

Floors = tuple[Floats, Floats]
"""(relevance, floors): the constraints `relevance . y >= floors[u]`. -inf is no floor. Empty if nobody has one."""

Score = tuple[tuple[float, Floats], tuple[float, Floats], tuple[float, Sparse]]
"""The vector `weight * margins + rebate_weight * rebates + dual_weight * duals`, term by term.

Empty `rebates` stand for zeros.
"""


class Weights(NamedTuple):
    """How much each of the three terms of a `Score` counts."""

    gain: float
    rebate: float
    dual: float
