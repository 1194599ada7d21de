"""What a party states before a negotiation, and how two such statements meet."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from datetime import datetime, timedelta
from numbers import Integral, Real

from qpq_protocol.errors import InputError, TermsError
from qpq_protocol.limits import LATEST_TIME, MAX_PENALTY, MIN_PENALTY

_LONGEST_WINDOW = timedelta(days=3660)


@dataclass(frozen=True)
class Terms:
    """The public terms that one side accepts.

    The two sides must state the same `price`, `cp_power`, `caching` and `fixed_penalty`, and discounts that
    overlap. Of `tolerance`, `max_rounds` and `valid_for`, the smaller holds.

    Attributes:
        price: What the provider pays per GB.
        discount: The share of the price waived on items outside the baseline, or a range `(low, high)` to
            negotiate within.
        cp_power: The provider's bargaining power, between 0 and 1. The CDN has the rest.
        caching: Whether the CDN may also change what its caches hold.
        tolerance: The certified gap at which to agree.
        max_rounds: After this many rounds, the best proposal so far is signed, if both gain from one.
        fixed_penalty: The paper's constant penalty, to use in place of the adaptive one.
        valid_from: When the agreement starts to hold, with a time zone. Unstated, it is now, or the other
            side's time if that is within `valid_for`.
        valid_for: How long the agreement holds, from a second to ten years.

    Raises:
        InputError: A value has the wrong type or is out of range. Every such value is named.
    """

    price: float
    discount: float | tuple[float, float]
    _: KW_ONLY
    cp_power: float = 0.5
    caching: bool = False
    tolerance: float = 1e-4
    max_rounds: int = 500
    fixed_penalty: float | None = None
    valid_from: datetime | None = None
    valid_for: timedelta = timedelta(hours=24)

    def __post_init__(self) -> None:
        ends = tuple(self.discount) if isinstance(self.discount, tuple | list) else (self.discount,) * 2
        start, span, penalty = self.valid_from, self.valid_for, self.fixed_penalty
        demands = {
            "price": ("a positive number", _within(self.price, 0, math.inf)),
            "discount": (
                "a share from 0 to 1 such as 0.3, or a range of two, low first",
                len(ends) == 2 and all(_within(end, -1, 2) for end in ends) and 0 <= ends[0] <= ends[1] <= 1,
            ),
            "cp_power": ("between 0 and 1", _within(self.cp_power, 0, 1)),
            "caching": ("true or false", isinstance(self.caching, bool)),
            "tolerance": ("between 0 and 1", _within(self.tolerance, 0, 1)),
            "max_rounds": (
                "a positive whole number",
                isinstance(self.max_rounds, Integral) and _within(self.max_rounds, 0, 1 << 32),
            ),
            "fixed_penalty": (
                f"between {MIN_PENALTY:.3g} and {MAX_PENALTY:.3g}",
                penalty is None or _within(penalty, MIN_PENALTY, MAX_PENALTY),
            ),
            "valid_from": (
                "a time after 1970 with a time zone",
                start is None
                or (
                    isinstance(start, datetime)
                    and bool(start.tzinfo)
                    and 1 <= start.timestamp() < LATEST_TIME
                ),
            ),
            "valid_for": (
                "a duration from a second to ten years",
                isinstance(span, timedelta) and timedelta(seconds=1) <= span <= _LONGEST_WINDOW,
            ),
        }
        problems = [
            f"{name} must be {wanted}, not {_shown(getattr(self, name))}"
            for name, (wanted, met) in demands.items()
            if not met
        ]
        if problems:
            raise InputError(*problems)
        low, high = float(ends[0]), float(ends[1])
        object.__setattr__(self, "discount", low if low == high else (low, high))

    @property
    def discount_range(self) -> tuple[float, float]:
        return self.discount if isinstance(self.discount, tuple) else (self.discount, self.discount)

    @property
    def reference_discount(self) -> float:
        """The middle of the range, which is the discount at which margins are computed."""
        low, high = self.discount_range
        return (low + high) / 2

    @property
    def powers(self) -> tuple[float, float]:
        """The exponents of the provider's and the CDN's gains in the Nash product. Equal power gives (1, 1)."""
        return 2 * self.cp_power, 2 - 2 * self.cp_power


def overlap(cp: Terms, cdn: Terms) -> Terms:
    """The terms that both sides accept, or a `TermsError` with both sides' values."""
    names = ["price", "cp_power", "caching", "fixed_penalty"]
    if cp.valid_from and cdn.valid_from:
        names.append("valid_from")
    clashes = [name for name in names if getattr(cp, name) != getattr(cdn, name)]
    low = max(cp.discount_range[0], cdn.discount_range[0])
    high = min(cp.discount_range[1], cdn.discount_range[1])
    if low > high:
        clashes.append("discount")
    if clashes:
        raise mismatch(*((name, getattr(cp, name), getattr(cdn, name)) for name in clashes))
    return replace(
        cp,
        discount=(low, high),
        tolerance=min(cp.tolerance, cdn.tolerance),
        max_rounds=min(cp.max_rounds, cdn.max_rounds),
        valid_from=cp.valid_from or cdn.valid_from,
        valid_for=min(cp.valid_for, cdn.valid_for),
    )


def mismatch(*clashes: tuple[str, object, object]) -> TermsError:
    """The error for terms that do not meet, from (name, the provider's value, the CDN's value)."""
    parts = (
        f"{name} is {_show(cp)} for the provider and {_show(cdn)} for the CDN" for name, cp, cdn in clashes
    )
    return TermsError("the terms do not meet: " + "; ".join(parts), "TERMS_MISMATCH")


def _show(value: object) -> str:
    if value is None:
        return "unstated"
    return ":".join(map(str, value)) if isinstance(value, tuple) else str(value)


def _shown(value: object) -> str:
    return str(value) if isinstance(value, datetime | timedelta) else repr(value)


def _within(value: object, low: float, high: float) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and low < float(value) < high
