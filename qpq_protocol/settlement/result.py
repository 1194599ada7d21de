"""What `settle` returns."""

from dataclasses import asdict, dataclass, field
from datetime import datetime
from typing import Any, Literal

from qpq_protocol.settlement.realised import RealisedGain


@dataclass(frozen=True, kw_only=True)
class Settlement:
    """What the CDN owes the provider for one agreement's window. Both sides get the same from the same table.

    Attributes:
        rebate: price * discount * discounted_gigabytes, or under a savings share
            max(0, min(savings_share * saving, saving + volume_margin)). Zero after no deal.
        rebate_error: How far chance alone would move it, as a standard error, if requests are Poisson.
        expected_rebate: The rebate if the traffic had been the forecast, which comes from the provider.
        method: `metered` under a savings share. Otherwise `counted` if the table says which requests were
            discounted, and `pro_rata` if not.
        agreed: Whether the two sides signed a deal.
        negotiation_id: The id in the signed statement.
        cp: The name that the provider's certificate gives itself. It proves nothing.
        cdn: The same for the CDN.
        cp_signer: The trusted pin or names that the provider's signature matched, in words.
        cdn_signer: The same for the CDN.
        roles_checked: Whether each signer was trusted for its own role, and not by one list for both.
        price: The signed price per GB.
        discount: The signed share of the price that is waived. Zero after no deal, and under a savings share.
        savings_share: The signed share of the saving, or zero after no deal. None under a discount, as are the
            next four.
        saving: The delivered GB times their zone's reference cost, less what they cost at the posted links.
        volume_margin: The CDN's fees less its reference costs, on the GB by which the plays grew or shrank.
        expected_saving: The provider's forecast of the saving.
        unknown_gigabytes: The GB of zones and caches that the agreement does not know. They earn nothing.
        valid_from: The start of the agreement's window.
        valid_until: Its end. A row at that very time is outside.
        share_of_window: The part of the window that it pays for: 1, unless later agreements overlap it.
        forecast_digest: The SHA-256 of `forecast.csv`, or where the CDN posted its costs, of `blocks.bin`. If it
            differs between the sides, one of them has the wrong folder.
        requests: The requests delivered within the window. Under a savings share, GB over the titles' sizes.
        expected_requests: The requests that the forecast expects under the policy. None under a tariff,
            whose totals are in GB, and under a savings share.
        gigabytes: The GB of those requests: the table's, or else at the agreed sizes.
        expected_gigabytes: The GB expected under the policy. Zero under a savings share, which forecasts none.
        volume: The requests as a multiple of the forecast for the hours paid, or under a tariff their GB at
            the agreed sizes. None if nothing is expected.
        discounted_gigabytes: The delivered GB that earn the discount.
        unagreed_requests: Requests for an item that the policy never recommends in that zone.
        rows_outside_window: How many rows were left out for their time. None if the table has no times.
        strayed: The share of the requests that would have to move for their mix to be the agreed one, or
            under a tariff the share of the GB. None without requests.
        strayed_by_chance: What `strayed` would be on average if the policy were served exactly.
        adoption: Near 0 for traffic like the baseline's, and near 1 for traffic like the agreed policy's.
            None without requests, or if the two expect the same mix.
        realised: The CDN's realised gain, if it gave its meters and there is a deal.
        traffic: What was read, and from where, in words.
        notes: Warnings and doubts, for the operator. They name files, so they do not count in `==`.
    """

    rebate: float
    rebate_error: float
    expected_rebate: float
    method: Literal["counted", "pro_rata", "metered"]
    agreed: bool
    negotiation_id: str
    cp: str
    cdn: str
    cp_signer: str
    cdn_signer: str
    roles_checked: bool
    price: float
    discount: float
    savings_share: float | None = None
    saving: float | None = None
    volume_margin: float | None = None
    expected_saving: float | None = None
    unknown_gigabytes: float | None = None
    valid_from: datetime | None
    valid_until: datetime | None
    share_of_window: float
    forecast_digest: str
    requests: float
    expected_requests: float | None
    gigabytes: float
    expected_gigabytes: float
    volume: float | None
    discounted_gigabytes: float
    unagreed_requests: float
    rows_outside_window: int | None
    strayed: float | None
    strayed_by_chance: float | None
    adoption: float | None
    realised: RealisedGain | None
    traffic: str = field(compare=False)
    notes: tuple[str, ...] = field(compare=False)

    def as_json(self) -> dict[str, Any]:
        """The fields as `qpq settle --json` prints them."""
        return {k: v.isoformat() if isinstance(v, datetime) else v for k, v in asdict(self).items()}


@dataclass(frozen=True, kw_only=True)
class Settlements:
    """What the CDN owes under several agreements, with each request paid by at most one of them.

    Attributes:
        rebate: The sum of the agreements' rebates.
        saving: The sum of their savings, each before its floor and cap. None under a discount.
        expected_rebate: The sum of their forecasts, each for the share of its window that it pays for.
        agreements: One settlement for each, in the order in which they were signed.
        rows_outside_window: How many rows lie in no agreement's window. None if the table has no times.
        traffic: What was read, and from where, in words.
        notes: Doubts that concern all of the agreements.
    """

    rebate: float
    saving: float | None = None
    expected_rebate: float
    agreements: tuple[Settlement, ...]
    rows_outside_window: int | None
    traffic: str = field(compare=False)
    notes: tuple[str, ...] = field(compare=False)

    def as_json(self) -> dict[str, Any]:
        """The fields as `qpq settle --json` prints them."""
        return {**vars(self), "agreements": [each.as_json() for each in self.agreements]}
