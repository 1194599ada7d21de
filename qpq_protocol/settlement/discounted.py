"""The rebate under a discount: so much for each GB that was recommended outside a baseline."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

from qpq_protocol.limits import Limits
from qpq_protocol.settlement import notes
from qpq_protocol.settlement.bill import Bill, summed_by
from qpq_protocol.settlement.by_group import match_totals
from qpq_protocol.settlement.matching import Priced, delivered_gigabytes
from qpq_protocol.settlement.realised import Meters, RealisedGain, realised_gain
from qpq_protocol.settlement.traffic import Traffic, read_traffic
from qpq_protocol.tables.writer import Column


class DiscountedBill(Bill[Traffic]):
    """The bill under a discount, which works from the plays that followed a recommendation."""

    header = ("zone", "item", "requests", "discounted_gigabytes", "rebate")
    read = staticmethod(read_traffic)

    @cached_property
    def _priced(self) -> Priced:
        """The rows, matched with the forecast.

        An agreement without a forecast for such traffic is one of no deal, and matches nothing.
        """
        match = self.deal.match
        return Priced.of(self.rows, match(self.rows) if match else match_totals(self.rows, None))

    @property
    def _rebate(self) -> float:
        """The rebate, from an exact sum of the rows' own products, so that their order cannot change a digit."""
        return self.deal.rate * math.fsum(self._priced.discounted_gigabytes)

    def lines(self) -> list[Column]:
        rows, earning = self.rows, self._priced.discounted_gigabytes
        ids = (rows.zones, rows.zone_index), (rows.items, rows.item_index)
        return summed_by(ids, (rows.requests, earning, self.deal.rate * earning))

    def realised(self, meters: Meters, limits: Limits) -> RealisedGain:
        return realised_gain(self.deal, meters, limits, self._rebate, priced=self._priced)

    def _figures(self) -> dict[str, Any]:
        (traffic, matched, earning), rate = self._priced, self.deal.rate
        return {
            "rebate": self._rebate,
            "rebate_error": rate * math.sqrt(self._priced.variance),
            "expected_rebate": rate * matched.expected_discounted_gigabytes,
            "method": "pro_rata" if traffic.discounted is None else "counted",
            "requests": math.fsum(traffic.requests),
            "expected_requests": matched.expected_requests,
            "gigabytes": math.fsum(delivered_gigabytes(traffic, matched.sizes)),
            "expected_gigabytes": matched.expected_gigabytes,
            "volume": notes.volume(traffic, matched, self.share_of_window),
            "discounted_gigabytes": math.fsum(earning),
            "unagreed_requests": math.fsum(traffic.requests[~matched.in_policy]),
            "strayed": matched.drift.strayed,
            "strayed_by_chance": matched.drift.by_chance,
            "adoption": matched.drift.adoption,
        }

    def _doubts(self) -> Iterator[str]:
        return notes.doubts(self.rows, self._priced.matched, self.share_of_window)
