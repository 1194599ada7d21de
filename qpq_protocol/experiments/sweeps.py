"""How the gains depend on the discount, or on the savings share."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from qpq_protocol.bargaining.joint import JointMarket, deliveries_for
from qpq_protocol.compute.workers import Threads
from qpq_protocol.errors import InputError
from qpq_protocol.experiments.measures import Measures, measure
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.deliveries import Deliveries
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.terms import Terms

STEPS = 9
MAX_STEPS = 1001


@dataclass(frozen=True)
class Sweep:
    """What `sweep` found.

    Attributes:
        rows: One bargain at each discount or share, from the lowest.
        negotiated: The bargain over the whole range. Without caching, no row has a better Nash product.
    """

    rows: tuple[Measures, ...]
    negotiated: Measures


def sweep(
    provider: ContentProvider, cdn: Cdn, terms: Terms, steps: int = STEPS, *, observed: Any = None
) -> Sweep:
    """Solve at evenly spaced discounts or savings shares of a range, and once over the range itself.

    Args:
        provider: The content provider's data.
        cdn: The CDN's data.
        terms: Terms whose discount, or whose savings share, is a range.
        steps: How many to try, both ends included: from 2 to 1,001. Shares are rounded to whole percent, and
            each is tried once.
        observed: Under a savings share, the CDN's deliveries without a deal, as for `solve`.

    Raises:
        InputError: The terms have no range, `steps` is out of range, or the tables do not fit together.
    """
    check_sweep(terms, steps)
    if deliveries := deliveries_for(terms, observed):
        shares = (np.unique(np.linspace(*terms.savings_percents, steps).round()) / 100).tolist()
        every = [replace(terms, savings_share=share) for share in shares]
    else:
        every = [
            replace(terms, discount=d) for d in np.linspace(*terms.discount_range, steps).round(12).tolist()
        ]
    *rows, negotiated = _on_each(provider, cdn, [*every, terms], deliveries)
    return Sweep(tuple(rows), negotiated)


def check_sweep(terms: Terms, steps: int) -> None:
    if not isinstance(given := terms.savings_share or terms.discount, tuple):
        what = "range of shares" if terms.savings_share else "discount range"
        raise InputError(f"a sweep needs a {what} such as 0.05:0.45, not {given}")
    if not isinstance(steps, Integral) or not 2 <= steps <= MAX_STEPS:
        raise InputError(f"steps must be a whole number from 2 to {MAX_STEPS}, not {steps!r}")


def at_discounts(
    provider: ContentProvider, cdn: Cdn, terms: Terms, discounts: Iterable[float | tuple[float, float]]
) -> list[Measures]:
    return _on_each(provider, cdn, [replace(terms, discount=each) for each in discounts], None)


def _on_each(
    provider: ContentProvider, cdn: Cdn, every: Iterable[Terms], observed: Deliveries | None
) -> list[Measures]:
    with Threads() as workers:
        markets = (JointMarket.of(provider, cdn, terms, workers, observed) for terms in every)
        return [measure(market, *market.solve()) for market in markets]
