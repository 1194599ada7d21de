"""What a party states before a negotiation, and how two such statements meet."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from datetime import datetime, timedelta
from numbers import Integral, Real
from typing import Any

from qpq_protocol.errors import InputError, TermsError
from qpq_protocol.limits import LATEST_TIME, MAX_PENALTY, MIN_PENALTY

_LONGEST_WINDOW = timedelta(days=3660)


@dataclass(frozen=True)
class Terms:
    """The public terms that one side accepts.

    The two sides must state the same `price`, `cp_power`, `caching` and `fixed_penalty`, and discounts or
    savings shares that overlap. Of `tolerance`, `max_rounds` and `valid_for`, the smaller holds.

    Attributes:
        price: What the provider pays per GB.
        discount: The share of the price waived on items outside the baseline, or a range `(low, high)` to
            negotiate within.
        savings_share: In place of `discount`, for the savings method: the part of the metered saving that the
            CDN pays back, in whole percent from 0.01 to 0.99, or a range of two.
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
    discount: float | tuple[float, float] | None = None
    _: KW_ONLY
    savings_share: float | tuple[float, float] | None = None
    cp_power: float = 0.5
    caching: bool = False
    tolerance: float = 1e-4
    max_rounds: int = 500
    fixed_penalty: float | None = None
    valid_from: datetime | None = None
    valid_for: timedelta = timedelta(hours=24)

    def __post_init__(self) -> None:
        is_share = self.savings_share is not None
        rate = "savings_share" if is_share else "discount"
        ends = tuple(given) if isinstance(given := getattr(self, rate), tuple | list) else (given,) * 2
        in_order = (
            len(ends) == 2 and all(_within(end, -1, 2) for end in ends) and 0 <= ends[0] <= ends[1] <= 1
        )
        start, span, penalty = self.valid_from, self.valid_for, self.fixed_penalty
        demands = {
            "price": ("a positive number", _within(self.price, 0, math.inf)),
            "discount": (
                ("left out where there is a savings_share", self.discount is None)
                if is_share
                else ("a share from 0 to 1 such as 0.3, or a range of two, low first", in_order)
            ),
            "savings_share": (
                "a whole percent from 0.01 to 0.99 such as 0.5, or a range of two, low first",
                not is_share or (in_order and all(map(_is_whole_percent, ends))),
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
        low, high = (round(100 * end) / 100 if is_share else float(end) for end in ends)
        object.__setattr__(self, rate, low if low == high else (low, high))

    @property
    def discount_range(self) -> tuple[float, float]:
        """The lowest and the highest discount. Both are 0 under a savings share."""
        return _ends(self.discount)

    @property
    def savings_percents(self) -> tuple[int, int]:
        """The lowest and the highest savings share, in percent. Both are 0 under a discount."""
        low, high = _ends(self.savings_share)
        return round(100 * low), round(100 * high)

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
    rate = "savings_share" if cp.savings_share or cdn.savings_share else "discount"
    lows, highs = zip(*(_ends(getattr(side, rate)) for side in (cp, cdn)), strict=True)
    if max(lows) > min(highs):
        clashes.append(rate)
    shared: dict[str, Any] = {rate: (max(lows), min(highs))}
    if clashes:
        raise mismatch(*((name, getattr(cp, name), getattr(cdn, name)) for name in clashes))
    return replace(
        cp,
        **shared,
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


def _ends(rate: float | tuple[float, float] | None) -> tuple[float, float]:
    return rate if isinstance(rate, tuple) else (rate or 0.0, rate or 0.0)


def _is_whole_percent(share: float) -> bool:
    return 1 <= round(100 * share) <= 99 and abs(100 * share - round(100 * share)) < 1e-5


def _show(value: object) -> str:
    if value is None:
        return "unstated"
    return ":".join(map(str, value)) if isinstance(value, tuple) else str(value)


def _shown(value: object) -> str:
    return str(value) if isinstance(value, datetime | timedelta) else repr(value)


def _within(value: object, low: float, high: float) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and low < float(value) < high
