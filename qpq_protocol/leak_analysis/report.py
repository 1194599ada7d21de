"""What `leakage` returns."""

from dataclasses import asdict, dataclass
from typing import Any

TOLERANCES = (1e-2, 1e-3, 1e-5)
"""Shares of a typical value."""


@dataclass(frozen=True)
class Accuracy:
    error: float
    """The root of the mean squared error, in money."""
    within: tuple[int, ...]
    """How many estimates are within each of the exposure's tolerances."""


@dataclass(frozen=True)
class Exposure:
    """How well one kind of amount is known."""

    count: int
    tolerances: tuple[float, ...]
    """In money: 1%, 0.1% and 0.001% of a typical revenue or link cost."""
    guessed: Accuracy
    """Without negotiating."""
    inferred: Accuracy
    whole_copy: Accuracy | None = None
    """By the same inference, if it is handed the whole noisy copy."""


@dataclass(frozen=True)
class Finding:
    right: int
    wrong: int


@dataclass(frozen=True)
class Discovery:
    """How many of the things that are cached were named as cached."""

    count: int
    guessed: Finding
    inferred: Finding
    """Those that are more likely cached than not."""
    confident: Finding
    """Those that are shown to be cheaper than another candidate, or are nine times in ten."""


@dataclass(frozen=True, kw_only=True)
class Leakage:
    """What one inference recovered. A cleverer or an active counterparty may recover more."""

    role: str
    negotiations: int
    proposals: int
    candidates: int
    pinned: int
    """Candidates whose margins, noisy if the party is protected, follow from equations."""
    scale_source: str | None
    """What turned those margins into money."""
    amounts: dict[str, Exposure]
    """`revenues` and `revenue_differences`, or `link_costs` and `link_savings`."""
    cached: dict[str, Discovery]
    """For a CDN, `items`, and `pairs` of a user and an item."""
    gain: float | None
    """The party's true gain in money, in the first negotiation that ended in a deal."""
    inferred_gain: float | None
    notes: tuple[str, ...]

    def as_json(self) -> dict[str, Any]:
        return asdict(self)
