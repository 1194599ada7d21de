"""What `leakage` returns."""

from dataclasses import asdict, dataclass, field
from typing import Any

TOLERANCES = (1e-2, 1e-3, 1e-5)
"""The errors within which an estimate counts as right, as shares of a typical value."""


@dataclass(frozen=True)
class Accuracy:
    """How close one set of estimates came to the true amounts.

    Attributes:
        error: The root of the mean squared error, in money.
        within: How many estimates are within each of the exposure's tolerances.
    """

    error: float
    within: tuple[int, ...]


@dataclass(frozen=True)
class Exposure:
    """How well the counterparty knows one kind of amount, such as revenues.

    Attributes:
        count: How many such amounts the party has.
        tolerances: In money: 1%, 0.1% and 0.001% of a typical revenue or link cost.
        guessed: The counterparty's accuracy without negotiating.
        inferred: Its accuracy after the negotiations.
        whole_copy: Its accuracy if it is handed the whole noisy copy. None without protection, and for
            `link_costs`.
    """

    count: int
    tolerances: tuple[float, ...]
    guessed: Accuracy
    inferred: Accuracy
    whole_copy: Accuracy | None = None


@dataclass(frozen=True)
class Finding:
    """The score of one attempt to name what is cached.

    Attributes:
        right: How many of the things named are cached.
        wrong: How many are not.
    """

    right: int
    wrong: int


@dataclass(frozen=True)
class Discovery:
    """How many of the things that are cached the counterparty named as cached.

    Attributes:
        count: How many are really cached.
        guessed: Its score without negotiating, by naming the most popular.
        inferred: Its score after the negotiations, naming those that are more likely cached than not.
        confident: Its score when it names only those that are shown to be cheaper than another candidate, or
            are cached nine times in ten.
    """

    count: int
    guessed: Finding
    inferred: Finding
    confident: Finding


@dataclass(frozen=True, kw_only=True)
class Subscribers:
    """How exposed a provider's subscribers are to someone who knows a few of a person's favourite titles.

    Attributes:
        users: How many rows the provider's `users` table has.
        rows_sent: How many of them cross the wire, each with its list and without its id.
        tried: How many users were drawn to measure the shares.
        known_favourites: The numbers of favourites that were tried.
        singled_out: For each of those numbers, the share of users whose row is the one best match among the
            rows that cross.
        if_lists_crossed: The same shares under a method that sends every list.
    """

    users: int
    rows_sent: int
    tried: int
    known_favourites: tuple[int, ...]
    singled_out: tuple[float, ...]
    if_lists_crossed: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class Leakage:
    """What one inference recovered. A cleverer or an active counterparty may recover more.

    Attributes:
        role: Whose secrets these are: `cp` or `cdn`.
        method: The method of the negotiations: `dcr`, `ccr`, `tariff` or `savings`.
        negotiations: How many negotiations were pooled.
        proposals: How many of the party's proposals were read.
        candidates: How many candidates the market has, over all users.
        pinned: Candidates whose margins, noisy if the party is protected, follow from equations.
        scale_source: What turned those margins into money, such as "the proposed rebate".
        amounts: By name: `revenues` and `revenue_differences`, or `link_costs` and `link_savings`.
            Under a tariff a CDN has `group_costs`, and a provider has none.
        cached: For a CDN, what was found of the cached `items`, and of the `pairs` of a user and an item.
        gain: The party's true gain in money, in the first negotiation that ended in a deal. None without
            one, and for a CDN that negotiated its caching.
        inferred_gain: The counterparty's estimate of that gain.
        subscribers: For a provider, how exposed its subscribers are.
        most_bits: For a provider under the savings method, the most bits that depend on its tables, beyond the
            catalogue and the timing. None where no such bound holds.
        notes: What limits this report.
    """

    role: str
    method: str = "dcr"
    negotiations: int
    proposals: int = 0
    candidates: int = 0
    pinned: int = 0
    scale_source: str | None = None
    amounts: dict[str, Exposure] = field(default_factory=dict)
    cached: dict[str, Discovery] = field(default_factory=dict)
    gain: float | None = None
    inferred_gain: float | None = None
    subscribers: Subscribers | None = None
    most_bits: int | None = None
    notes: tuple[str, ...]

    def as_json(self) -> dict[str, Any]:
        """The fields as `qpq leakage --json` prints them."""
        return asdict(self)
