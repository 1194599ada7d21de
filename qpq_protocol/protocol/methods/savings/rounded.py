"""Amounts with two significant digits, which is all that an offer may say of money."""

import math
from decimal import Decimal

from qpq_protocol.v1.messages_pb2 import Rounded

EXPONENTS = range(-20, 20)


def rounded_down(amount: float) -> Rounded:
    """The largest such amount that is at most `amount`, or the lowest if there is none."""
    exact = Decimal(repr(float(amount)))  # The shortest digits, so that 0.29 stays 0.29.
    exponent = min(max(exact.adjusted() - 1, EXPONENTS[0]), EXPONENTS[-1])
    digits = math.floor(exact.scaleb(-exponent))
    if digits == -100 and exponent + 1 in EXPONENTS:
        digits, exponent = -10, exponent + 1
    if 0 <= digits < 10:
        return Rounded()
    return Rounded(digits=min(digits, 99) if digits > 0 else min(max(digits, -99), -10), exponent=exponent)


def value_of(amount: Rounded) -> float:
    """The double that is nearest to a rounded amount."""
    return float(f"{amount.digits}e{amount.exponent}")


def is_rounded(amount: Rounded) -> bool:
    """Whether it has the one form that its value can have."""
    if amount.digits == 0:
        return amount.exponent == 0
    return 10 <= abs(amount.digits) <= 99 and amount.exponent in EXPONENTS
