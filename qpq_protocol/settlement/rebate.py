"""Pricing traffic against the forecast that both sides derived from the signed policy."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Floats
from qpq_protocol._util.files import StrPath, file_digest, refuse_existing
from qpq_protocol._util.folder import FORECAST_CSV, LOG
from qpq_protocol._util.text import quoted
from qpq_protocol.audit.verify import verify
from qpq_protocol.errors import InputError, VerificationError
from qpq_protocol.limits import Limits
from qpq_protocol.market.forecast import Forecast
from qpq_protocol.market.schema import ANY_ZONE
from qpq_protocol.pki.trust import TrustLike
from qpq_protocol.settlement.drift import Drift, drift
from qpq_protocol.settlement.traffic import Traffic, read_traffic
from qpq_protocol.tables.ids import find, look_alike, ranked
from qpq_protocol.tables.writer import Coded, write_table


@dataclass(frozen=True, kw_only=True)
class Settlement:
    """What the CDN owes the provider for one agreement's window. Both sides get the same from the same table.

    Attributes:
        rebate: price * discount * discounted_gigabytes. Zero after no deal.
        expected_rebate: The rebate if the traffic had been the forecast.
        method: `counted` if the table says which requests were discounted, and otherwise `pro_rata`.
        agreed: Whether the two sides signed a deal.
        negotiation_id: The id in the signed statement.
        cp: The name in the provider's certificate.
        cdn: The name in the CDN's certificate.
        price: The signed price per GB.
        discount: The signed share of the price that is waived. Zero after no deal.
        valid_from: The start of the agreement's window.
        valid_until: Its end. A row at that very time is outside.
        forecast_digest: The SHA-256 of `forecast.csv`. If it differs between the sides, one of them has the
            wrong folder.
        requests: The requests delivered within the window.
        expected_requests: The requests that the forecast expects under the policy.
        discounted_gigabytes: The delivered GB that earn the discount.
        unagreed_requests: Requests for an item that the policy never recommends in that zone.
        rows_outside_window: How many rows were left out for their time. None if the table has no times.
        strayed: The share of the requests that would have to move for their mix to be the agreed one. None
            without requests.
        strayed_by_chance: What `strayed` would be on average if the policy were served exactly.
        adoption: Near 0 for traffic like the baseline's, and near 1 for traffic like the agreed policy's.
            None without requests, or if the two expect the same mix.
        notes: Doubts about the traffic table, for the operator.
    """

    rebate: float
    expected_rebate: float
    method: Literal["counted", "pro_rata"]
    agreed: bool
    negotiation_id: str
    cp: str
    cdn: str
    price: float
    discount: float
    valid_from: datetime | None
    valid_until: datetime | None
    forecast_digest: str
    requests: float
    expected_requests: float
    discounted_gigabytes: float
    unagreed_requests: float
    rows_outside_window: int | None
    strayed: float | None
    strayed_by_chance: float | None
    adoption: float | None
    notes: tuple[str, ...]

    def as_json(self) -> dict[str, Any]:
        """The fields as `qpq settle --json` prints them."""
        return {k: v.isoformat() if isinstance(v, datetime) else v for k, v in asdict(self).items()}


def settle(
    folder: StrPath,
    traffic: Any,
    *,
    trust: TrustLike,
    out: StrPath | None = None,
    limits: Limits | None = None,
) -> Settlement:
    """Verify a negotiation's output folder, and work out the rebate for the traffic.

    Args:
        folder: The output folder of either side, or of a third-party mediator.
        traffic: A path or a data frame with the requests that followed a recommendation: the columns `item`
            and `requests`, and any of `zone`, `discounted`, `gigabytes` and `time`.
        trust: Both parties' certificates.
        out: A new table for the rebate by zone and item.
        limits: The largest traffic table to accept. By default, `Limits()`.

    Raises:
        InputError: The folder lacks its log or its forecast, the traffic is malformed or lies wholly outside
            the agreement's window, or `out` already exists.
        VerificationError: The folder's files are not what was signed and sealed.
    """
    if out is not None:
        refuse_existing(Path(out))
    path = Path(folder, FORECAST_CSV)
    if Path(folder).is_file():
        raise InputError(f"{folder} is a file: settling needs the negotiation's whole output folder")
    verified = verify(folder, trust)
    if not (path.exists() and Path(folder, LOG).exists()):
        raise InputError(f"settling needs {FORECAST_CSV}, and the {LOG} that seals it, in {folder}")
    if FORECAST_CSV not in verified.checked:
        raise VerificationError(f"{path} is not among the files that the log's owner sealed")
    outcome, price = verified.outcome, verified.terms.price
    window = (outcome.valid_from, outcome.valid_until) if outcome.valid_from and outcome.valid_until else None
    delivered = read_traffic(traffic, window, limits or Limits())
    if window and delivered.rows_outside and not len(delivered.requests):
        raise InputError(
            f"no row of {delivered.source} is within the agreement's window, "
            f"{window[0]:%F %T} to {window[1]:%F %T} UTC"
        )
    forecast = Forecast.load(path)
    if delivered.zones == [ANY_ZONE]:
        forecast = _without_zones(forecast)
    rows = _match(delivered, forecast)
    earning = _discounted_gigabytes(delivered, forecast, rows)
    discount = (outcome.discount or 0.0) if outcome.agreed else 0.0
    # Exact sums of each row's own product, so that the order of the rows cannot change a digit.
    gigabytes, requests = math.fsum(earning), math.fsum(delivered.requests)
    by_row = np.bincount(rows + 1, delivered.requests, len(forecast.agreed) + 1)[1:].astype(float)
    straying = drift(by_row, requests, forecast.baseline, forecast.agreed)
    if out is not None:
        _write_lines(Path(out), delivered, earning, price * discount)
    return Settlement(
        rebate=price * discount * gigabytes,
        expected_rebate=price * discount * math.fsum(forecast.discounted * forecast.sizes),
        method="pro_rata" if delivered.discounted is None else "counted",
        agreed=outcome.agreed,
        negotiation_id=outcome.negotiation_id or "",
        cp=verified.cp,
        cdn=verified.cdn,
        price=price,
        discount=discount,
        valid_from=outcome.valid_from,
        valid_until=outcome.valid_until,
        forecast_digest=file_digest(path),
        requests=requests,
        expected_requests=math.fsum(forecast.agreed),
        discounted_gigabytes=gigabytes,
        unagreed_requests=math.fsum(delivered.requests[_at(forecast.agreed, rows) == 0]),
        rows_outside_window=delivered.rows_outside,
        strayed=straying.strayed,
        strayed_by_chance=straying.by_chance,
        adoption=straying.adoption,
        notes=tuple(_notes(delivered, forecast, rows, straying, window[1])) if window else (),
    )


def _without_zones(forecast: Forecast) -> Forecast:
    items, first, index = np.unique(forecast.item_index, return_index=True, return_inverse=True)
    amounts = forecast.baseline, forecast.agreed, forecast.discounted
    sums = (np.bincount(index, amount, len(items)).astype(float) for amount in amounts)
    return Forecast((ANY_ZONE,), forecast.items, np.zeros_like(items), items, forecast.sizes[first], *sums)


def _match(traffic: Traffic, forecast: Forecast) -> NDArray[np.intp]:
    """For each row of the traffic, the forecast's row or -1. Its zone `*` takes the zones that it lacks."""
    zones = find(traffic.zones, forecast.zones)
    zones[zones < 0] = find([ANY_ZONE], forecast.zones)[0]
    zones, items = zones[traffic.zone_index], find(traffic.items, forecast.items)[traffic.item_index]
    wanted = zones.astype(np.int64) * len(forecast.items) + items
    keys = forecast.zone_index.astype(np.int64) * len(forecast.items) + forecast.item_index
    order = np.argsort(keys)
    rows = np.append(order, -1)[np.searchsorted(keys[order], wanted)]
    return np.where((zones >= 0) & (items >= 0) & (np.append(keys, -1)[rows] == wanted), rows, -1)


def _at(values: Floats, rows: NDArray[np.intp]) -> Floats:
    """Zero at the row -1."""
    return np.append(values, 0.0)[rows]


def _discounted_gigabytes(traffic: Traffic, forecast: Forecast, rows: NDArray[np.intp]) -> Floats:
    """For each row. Where the policy puts the item outside nobody's baseline, nothing is discounted."""
    if traffic.discounted is None:
        shares = _at(_ratio(forecast.discounted, forecast.agreed), rows)
    else:
        shares = _ratio(traffic.discounted, traffic.requests) * (_at(forecast.discounted, rows) > 0)
    whole = traffic.requests * _at(forecast.sizes, rows) if traffic.gigabytes is None else traffic.gigabytes
    return shares * whole


def _ratio(part: Floats, whole: Floats) -> Floats:
    ratio: Floats = np.divide(part, whole, out=np.zeros(len(part)), where=whole > 0)
    return ratio


def _notes(
    traffic: Traffic, forecast: Forecast, rows: NDArray[np.intp], straying: Drift, end: datetime
) -> Iterator[str]:
    if datetime.now(UTC) < end:
        yield "The window has not ended yet."
    if not len(traffic.requests):
        yield "The table has no rows: is the export complete?"
    elif traffic.rows_outside is None:
        yield "The table has no column time, so all of it is taken to lie within the window."
    for what, own, agreed in (
        ("item", traffic.items, forecast.items),
        ("zone", traffic.zones, forecast.zones),
    ):
        if pairs := look_alike(own, agreed):
            mine, other = next(iter(pairs.items()))
            yield f"The {what} {quoted(mine)} earns nothing, but looks like the agreement's {quoted(other)}."
    total = traffic.requests.sum()
    if traffic.requests[rows < 0].sum() > 0.05 * total:
        yield (
            f"{traffic.requests[rows < 0].sum() / total:.0%} of the requests are for zones and items that neither "
            "the policy nor the baseline has. The table should hold only requests that followed a recommendation."
        )
    if traffic.gigabytes is not None:
        full = math.fsum(traffic.requests * _at(forecast.sizes, rows))
        if traffic.gigabytes[rows >= 0].sum() > 1.5 * full:
            yield "The column gigabytes is far above the requests times the agreed sizes: is it in GB?"
    if traffic.discounted is not None:
        if refused := math.fsum(traffic.discounted[_at(forecast.discounted, rows) == 0]):
            yield f"{refused:,.10g} requests are marked as discounted where the policy has none, and earn nothing."
    elif straying.adoption is not None and straying.adoption + 3 * straying.adoption_error < 0.9:
        yield (
            "The traffic does not look like the agreed policy's, so the pro rata rebate may pay for baseline "
            "requests. Count the discounted requests, in a column discounted."
        )


def _write_lines(path: Path, traffic: Traffic, earning: Floats, per_gigabyte: float) -> None:
    """In the order of the ids, so that two sides' files can be compared line by line."""
    (zones, zone_ranks), (items, item_ranks) = ranked(traffic.zones), ranked(traffic.items)
    keys = zone_ranks[traffic.zone_index].astype(np.int64) * len(items) + item_ranks[traffic.item_index]
    keys, index = np.unique(keys, return_inverse=True)
    requests, gigabytes = (np.bincount(index, values, len(keys)) for values in (traffic.requests, earning))
    zone_index, item_index = np.divmod(keys, max(len(items), 1))
    columns = (
        Coded(zones, zone_index),
        Coded(items, item_index),
        requests,
        gigabytes,
        per_gigabyte * gigabytes,
    )
    write_table(path, ("zone", "item", "requests", "discounted_gigabytes", "rebate"), [columns])
