"""How the gains depend on the discount."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from qpq_protocol.bargaining.joint import JointMarket
from qpq_protocol.compute.workers import Threads
from qpq_protocol.errors import InputError
from qpq_protocol.experiments.measures import Measures, measure
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.terms import Terms

STEPS = 9
MAX_STEPS = 1001


@dataclass(frozen=True)
class Sweep:
    """What `sweep` found.

    Attributes:
        rows: One bargain at each discount, from the lowest.
        negotiated: The bargain over the whole range. Without caching, no row has a better Nash product.
    """

    rows: tuple[Measures, ...]
    negotiated: Measures


def sweep(provider: ContentProvider, cdn: Cdn, terms: Terms, steps: int = STEPS) -> Sweep:
    """Solve at evenly spaced discounts of a range, and once over the range itself.

    Args:
        provider: The content provider's data.
        cdn: The CDN's data.
        terms: Terms whose discount is a range.
        steps: How many discounts to try, both ends included: from 2 to 1,001.

    Raises:
        InputError: The discount is not a range, `steps` is out of range, or the two sides' tables do not fit
            together.
    """
    check_sweep(terms, steps)
    discounts = np.linspace(*terms.discount_range, steps).round(12).tolist()
    *rows, negotiated = at_discounts(provider, cdn, terms, [*discounts, terms.discount])
    return Sweep(tuple(rows), negotiated)


def check_sweep(terms: Terms, steps: int) -> None:
    if not isinstance(terms.discount, tuple):
        raise InputError(f"a sweep needs a discount range such as 0.05:0.45, not {terms.discount}")
    if not isinstance(steps, Integral) or not 2 <= steps <= MAX_STEPS:
        raise InputError(f"steps must be a whole number from 2 to {MAX_STEPS}, not {steps!r}")


def at_discounts(
    provider: ContentProvider, cdn: Cdn, terms: Terms, discounts: Iterable[float | tuple[float, float]]
) -> list[Measures]:
    with Threads() as workers:
        markets = (
            JointMarket.of(provider, cdn, replace(terms, discount=each), workers) for each in discounts
        )
        return [measure(market, *market.solve()) for market in markets]
