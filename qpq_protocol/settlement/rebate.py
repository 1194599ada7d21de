"""Pricing traffic against the forecast that both sides derived from the signed policy."""

import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, Literal, assert_never

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol._util.files import StrPath, file_digest, refuse_existing
from qpq_protocol._util.folder import BLOCKS, FORECAST_CSV, LOG
from qpq_protocol._util.text import quoted
from qpq_protocol.audit.signers import PartyTrust, PartyTrustLike
from qpq_protocol.audit.verify import VerifiedFiles, verify_files
from qpq_protocol.errors import InputError, VerificationError
from qpq_protocol.limits import Limits
from qpq_protocol.market.forecast import Forecast
from qpq_protocol.market.model import Role
from qpq_protocol.settlement.by_group import match_totals
from qpq_protocol.settlement.by_title import match_forecast
from qpq_protocol.settlement.matching import Matched, delivered_gigabytes, ratio
from qpq_protocol.settlement.traffic import Traffic, read_traffic
from qpq_protocol.tables.ids import look_alike, ranked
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
        forecast_digest: The SHA-256 of `forecast.csv`, or under a tariff of `blocks.bin`. If it differs
            between the sides, one of them has the wrong folder.
        requests: The requests delivered within the window.
        expected_requests: The requests that the forecast expects under the policy. None under a tariff,
            whose totals are in GB.
        gigabytes: The GB of those requests: the table's, or else at the agreed sizes.
        expected_gigabytes: The GB expected under the policy.
        discounted_gigabytes: The delivered GB that earn the discount.
        unagreed_requests: Requests for an item that the policy never recommends in that zone.
        rows_outside_window: How many rows were left out for their time. None if the table has no times.
        strayed: The share of the requests that would have to move for their mix to be the agreed one, or
            under a tariff the share of the GB. None without requests.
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
    expected_requests: float | None
    gigabytes: float
    expected_gigabytes: float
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
    trust: PartyTrustLike,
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
    if Path(folder).is_file():
        raise InputError(f"{folder} is a file: settling needs the negotiation's whole output folder")
    files = verify_files(Path(folder), PartyTrust.of(trust))
    match_traffic, digest = _expectation(Path(folder), files)
    agreement = files.agreement
    outcome, price = agreement.outcome, agreement.terms.price
    window = (outcome.valid_from, outcome.valid_until) if outcome.valid_from and outcome.valid_until else None
    delivered = read_traffic(traffic, window, limits or Limits())
    if window and delivered.rows_outside and not len(delivered.requests):
        raise InputError(
            f"no row of {delivered.source} is within the agreement's window, "
            f"{window[0]:%F %T} to {window[1]:%F %T} UTC"
        )
    matched = match_traffic(delivered)
    earning, straying = _discounted_gigabytes(delivered, matched), matched.drift
    discount = (outcome.discount or 0.0) if outcome.agreed else 0.0
    # Exact sums of each row's own product, so that the order of the rows cannot change a digit.
    gigabytes, requests = math.fsum(earning), math.fsum(delivered.requests)
    if out is not None:
        _write_lines(Path(out), delivered, earning, price * discount)
    return Settlement(
        rebate=price * discount * gigabytes,
        expected_rebate=price * discount * matched.expected_discounted_gigabytes,
        method="pro_rata" if delivered.discounted is None else "counted",
        agreed=outcome.agreed,
        negotiation_id=outcome.negotiation_id or "",
        cp=agreement.chains[Role.CP].name,
        cdn=agreement.chains[Role.CDN].name,
        price=price,
        discount=discount,
        valid_from=outcome.valid_from,
        valid_until=outcome.valid_until,
        forecast_digest=digest,
        requests=requests,
        expected_requests=matched.expected_requests,
        gigabytes=math.fsum(delivered_gigabytes(delivered, matched.sizes)),
        expected_gigabytes=matched.expected_gigabytes,
        discounted_gigabytes=gigabytes,
        unagreed_requests=math.fsum(delivered.requests[~matched.in_policy]),
        rows_outside_window=delivered.rows_outside,
        strayed=straying.strayed,
        strayed_by_chance=straying.by_chance,
        adoption=straying.adoption,
        notes=tuple(_notes(delivered, matched, window[1])) if window else (),
    )


def _expectation(folder: Path, files: VerifiedFiles) -> tuple[Callable[[Traffic], Matched], str]:
    """How traffic is matched under the agreement's method, and a digest of what it is matched with."""
    match name := files.agreement.method.name:
        case "dcr" | "ccr":
            path = folder / FORECAST_CSV
            if not (path.exists() and (folder / LOG).exists()):
                raise InputError(f"settling needs {FORECAST_CSV}, and the {LOG} that seals it, in {folder}")
            if FORECAST_CSV not in files.checked:
                raise VerificationError(f"{path} is not among the files that the log's owner sealed")
            return partial(match_forecast, forecast=Forecast.load(path)), file_digest(path)
        case "tariff":
            if BLOCKS not in files.checked:
                raise InputError(f"settling a tariff needs {LOG} and {BLOCKS} in {folder}")
            return partial(match_totals, deal=files.tariff_deal), file_digest(folder / BLOCKS)
        case _:
            assert_never(name)


def _discounted_gigabytes(traffic: Traffic, matched: Matched) -> Floats:
    """For each row. Where the policy puts the item outside nobody's baseline, nothing is discounted."""
    shares = matched.discounted_shares
    if traffic.discounted is not None:
        shares = ratio(traffic.discounted, traffic.requests) * (shares > 0)
    return shares * delivered_gigabytes(traffic, matched.sizes)


def _notes(traffic: Traffic, matched: Matched, end: datetime) -> Iterator[str]:
    straying = matched.drift
    if datetime.now(UTC) < end:
        yield "The window has not ended yet."
    if not len(traffic.requests):
        yield "The table has no rows: is the export complete?"
    elif traffic.rows_outside is None:
        yield "The table has no column time, so all of it is taken to lie within the window."
    for what, own, agreed in (
        ("item", traffic.items, matched.items),
        ("zone", traffic.zones, matched.zones),
    ):
        if pairs := look_alike(own, agreed):
            mine, other = next(iter(pairs.items()))
            yield f"The {what} {quoted(mine)} earns nothing, but looks like the agreement's {quoted(other)}."
    total = traffic.requests.sum()
    if (unknown := traffic.requests[~matched.known].sum()) > 0.05 * total:
        yield (
            f"{unknown / total:.0%} of the requests are for zones and items that neither "
            "the policy nor the baseline has. The table should hold only requests that followed a recommendation."
        )
    if traffic.gigabytes is not None:
        full = math.fsum(traffic.requests * matched.sizes)
        if traffic.gigabytes[matched.known].sum() > 1.5 * full:
            yield "The column gigabytes is far above the requests times the agreed sizes: is it in GB?"
    if traffic.discounted is not None:
        if refused := math.fsum(traffic.discounted[matched.discounted_shares == 0]):
            yield f"{refused:,.10g} requests are marked as discounted where the policy has none, and earn nothing."
    elif straying.adoption is not None and straying.adoption + 3 * straying.adoption_error < 0.9:
        yield (
            "The traffic does not look like the agreed policy's, so the pro rata rebate may pay for baseline "
            "requests. Count the discounted requests, in a column discounted."
        )
    elif straying.adoption is None and total and matched.expected_discounted_gigabytes:
        yield (
            "Nothing shows whether the policy was served: the table has no zones, or the plan's groups are too "
            "few. The pro rata rebate assumes that it was. Count the discounted requests, in a column discounted."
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
