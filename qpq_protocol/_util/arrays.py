"""Names for the kinds of NumPy array that the package passes around."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int32]
Flags = NDArray[np.bool_]


def offsets_of(counts: ArrayLike, kind: type = np.int32) -> NDArray[Any]:
    """Where each of the runs with these lengths starts, and after that where the last one ends."""
    offsets: NDArray[Any] = np.concatenate(([0], np.cumsum(counts, dtype=np.int64))).astype(kind)
    return offsets
