"""The rebate under a savings share: a part of what the deliveries cost less than their zone's reference."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from qpq_protocol._util.amounts import amount
from qpq_protocol.limits import Limits
from qpq_protocol.market.deliveries import MISS, Deliveries
from qpq_protocol.market.savings.metering import Metered
from qpq_protocol.market.savings.rule import rebate, saving_variance
from qpq_protocol.market.schema import ORIGIN
from qpq_protocol.market.timed_rows import Span
from qpq_protocol.protocol.methods.savings.referee import Forecasts
from qpq_protocol.settlement.bill import Bill, summed_by
from qpq_protocol.settlement.deal import Deal
from qpq_protocol.settlement.notes import BEYOND_CHANCE, FAR
from qpq_protocol.settlement.realised import Meters, RealisedGain, realised_gain
from qpq_protocol.tables.writer import Column


class SharedBill(Bill[Deliveries]):
    """The bill under a savings share, from all deliveries at the posted costs. It needs no word of the provider's."""

    header = ("zone", "item", "cache", "gigabytes", "saving", "volume_margin", "rebate")

    def __init__(self, deal: Deal, spans: Sequence[Span], rows: Deliveries) -> None:
        super().__init__(deal, spans, rows)
        self._forecasts, self._metered = Forecasts(0.0, 0.0, 0.0), None
        self._savings = self._margins = self._plays = np.zeros(rows.count)
        if deal.window and deal.offered:
            posting, self._forecasts = deal.offered.posting, deal.offered.forecasts
            metered = self._metered = Metered.of(rows, posting.catalogue, posting.links, posting.reference)
            self._savings, self._margins = metered.against(posting.reference, deal.agreement.terms.price)
            self._plays = metered.plays(posting.reference)
        # Exact sums of each row's own product, so that the order of the rows cannot change a digit.
        self._saving, self._margin = math.fsum(self._savings) + 0.0, math.fsum(self._margins) + 0.0
        self._rebate = rebate(self._forecasts.share, self._saving, self._margin)
        self._is_capped = self._rebate < self._forecasts.share * self._saving
        self._error = math.sqrt(saving_variance(self._savings, self._plays))

    @staticmethod
    def read(table: Any, window: Span | None, limits: Limits) -> Deliveries:
        (deliveries := Deliveries.load(table, limits, timed=True)).require_caches()
        return deliveries.within([window]) if window else deliveries

    def lines(self) -> list[Column]:
        rows, caches = (
            self.rows,
            self.rows.item_index[:0] if self.rows.cache_index is None else self.rows.cache_index,
        )
        paid = self._savings + self._margins if self._is_capped else self._forecasts.share * self._savings
        ids = (rows.zones, rows.zone_index), (rows.items, rows.item_index), (rows.caches, caches)
        return summed_by(ids, (rows.gigabytes, self._savings, self._margins, paid * bool(self._rebate)))

    def realised(self, meters: Meters, limits: Limits) -> RealisedGain:
        share = self._forecasts.share if self._rebate else 0.0
        return realised_gain(self.deal, meters, limits, self._rebate, share=share)

    def _figures(self) -> dict[str, Any]:
        gigabytes, forecasts = math.fsum(self.rows.gigabytes), self._forecasts
        return {
            "rebate": self._rebate,
            "rebate_error": forecasts.share * self._error,
            "expected_rebate": forecasts.rebate,
            "method": "metered",
            "savings_share": forecasts.share,
            "saving": self._saving,
            "volume_margin": self._margin,
            "expected_saving": forecasts.saving,
            "unknown_gigabytes": math.fsum(self.rows.gigabytes[self._metered.links < 0])
            if self._metered
            else 0.0,
            "requests": math.fsum(self._plays),
            "gigabytes": gigabytes,
            **dict.fromkeys(("expected_gigabytes", "discounted_gigabytes", "unagreed_requests"), 0.0),
            **dict.fromkeys(("expected_requests", "volume", "strayed", "strayed_by_chance", "adoption")),
        }

    def _on_unknown_caches(self, metered: Metered) -> Iterator[str]:
        """A miss lowers the saving, so leaving out rows that may have been misses can only raise the rebate."""
        assert self.deal.offered
        zones, network = metered.zones[metered.unlinked], metered.network
        extra = network.origin_costs[network.routes[zones]] - self.deal.offered.posting.reference.costs[zones]
        if (lost := math.fsum(self.rows.gigabytes[metered.unlinked] * extra)) > 0.01 * self._saving > 0:
            yield (
                "Warning: the rebate may be too high. If the GB of the unknown caches were misses, the saving is "
                f"{amount(self._saving - lost)}, not {amount(self._saving)}. Call each miss {MISS} or {ORIGIN}."
            )

    def _doubts(self) -> Iterator[str]:
        assert self._metered
        yield from self._metered.unknown("They earn nothing.")
        yield from self._on_unknown_caches(self._metered)
        saving, expected = self._saving, self.share_of_window * self._forecasts.saving
        if self._is_capped:
            yield (
                f"The rebate is capped: the plays took fewer GB than in the reference, which cost the CDN "
                f"{amount(-self._margin)} in fees less costs, and it never pays more than it gained."
            )
        metered = self._metered
        if (
            0 < 1.1 * expected < saving
            and not metered.gigabytes[metered.links >= len(metered.network.link_caches)].any()
        ):
            yield "No GB came from the origin, and the saving is above its forecast. Does the table lack the misses?"
        if expected <= 0 or not self.rows.count or abs(saving - expected) <= BEYOND_CHANCE * self._error:
            return
        if saving < expected / FAR:
            yield (
                f"Warning: the saving is {amount(saving)}, and the provider forecast {amount(expected)}. Was the "
                "policy served, does the table cover the whole window, and did the caches behave as the placement says?"
            )
        elif saving > expected * FAR:
            yield (
                f"Warning: the saving is {saving / expected:,.1f} times the provider's forecast. Is the table in "
                "GB and for this window only, and was the reference metered in a like window?"
            )
