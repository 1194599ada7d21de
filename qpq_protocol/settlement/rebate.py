"""Pricing traffic against what both sides derived from the signed policy."""

import math
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal, overload

from qpq_protocol._util.files import StrPath, refuse_existing
from qpq_protocol.audit.signers import PartyTrust, PartyTrustLike
from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.model import Role
from qpq_protocol.settlement import notes
from qpq_protocol.settlement.deal import Deal, Span
from qpq_protocol.settlement.lines import write_lines
from qpq_protocol.settlement.matching import Priced, delivered_gigabytes
from qpq_protocol.settlement.realised import Meters, RealisedGain, realised_gain
from qpq_protocol.settlement.traffic import Traffic, read_traffic
from qpq_protocol.settlement.windows import in_words, paid_spans, share_of_window, signing_order


@dataclass(frozen=True, kw_only=True)
class Settlement:
    """What the CDN owes the provider for one agreement's window. Both sides get the same from the same table.

    Attributes:
        rebate: price * discount * discounted_gigabytes. Zero after no deal.
        rebate_error: How far chance alone would move it, as a standard error, if requests are Poisson.
        expected_rebate: The rebate if the traffic had been the forecast.
        method: `counted` if the table says which requests were discounted, and otherwise `pro_rata`.
        agreed: Whether the two sides signed a deal.
        negotiation_id: The id in the signed statement.
        cp: The name that the provider's certificate gives itself. It proves nothing.
        cdn: The same for the CDN.
        cp_signer: The trusted pin or names that the provider's signature matched, in words.
        cdn_signer: The same for the CDN.
        roles_checked: Whether each signer was trusted for its own role, and not by one list for both.
        price: The signed price per GB.
        discount: The signed share of the price that is waived. Zero after no deal.
        valid_from: The start of the agreement's window.
        valid_until: Its end. A row at that very time is outside.
        share_of_window: The part of the window that it pays for: 1, unless later agreements overlap it.
        forecast_digest: The SHA-256 of `forecast.csv`, or under a tariff of `blocks.bin`. If it differs
            between the sides, one of them has the wrong folder.
        requests: The requests delivered within the window.
        expected_requests: The requests that the forecast expects under the policy. None under a tariff,
            whose totals are in GB.
        gigabytes: The GB of those requests: the table's, or else at the agreed sizes.
        expected_gigabytes: The GB expected under the policy.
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
    method: Literal["counted", "pro_rata"]
    agreed: bool
    negotiation_id: str
    cp: str
    cdn: str
    cp_signer: str
    cdn_signer: str
    roles_checked: bool
    price: float
    discount: float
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
        expected_rebate: The sum of their forecasts, each for the share of its window that it pays for.
        agreements: One settlement for each, in the order in which they were signed.
        rows_outside_window: How many rows lie in no agreement's window. None if the table has no times.
        traffic: What was read, and from where, in words.
        notes: Doubts that concern all of the agreements.
    """

    rebate: float
    expected_rebate: float
    agreements: tuple[Settlement, ...]
    rows_outside_window: int | None
    traffic: str = field(compare=False)
    notes: tuple[str, ...] = field(compare=False)

    def as_json(self) -> dict[str, Any]:
        """The fields as `qpq settle --json` prints them."""
        return {**vars(self), "agreements": [each.as_json() for each in self.agreements]}


@overload
def settle(
    folder: StrPath,
    traffic: Any,
    *,
    trust: PartyTrustLike,
    out: StrPath | None = None,
    limits: Limits | None = None,
    cdn: Cdn | None = None,
    observed: Any = None,
    observed_during: Any = None,
    placement: Any = None,
) -> Settlement: ...


@overload
def settle(
    folder: Iterable[StrPath],
    traffic: Any,
    *,
    trust: PartyTrustLike,
    out: StrPath | None = None,
    limits: Limits | None = None,
) -> Settlements: ...


def settle(
    folder: StrPath | Iterable[StrPath],
    traffic: Any,
    *,
    trust: PartyTrustLike,
    out: StrPath | None = None,
    limits: Limits | None = None,
    cdn: Cdn | None = None,
    observed: Any = None,
    observed_during: Any = None,
    placement: Any = None,
) -> Settlement | Settlements:
    """Verify a negotiation's output folder, and work out the rebate for the traffic.

    Args:
        folder: The output folder of either side, or of a third-party mediator. A list of folders gives
            `Settlements`. Where their windows overlap, the agreement that was signed last pays.
        traffic: A path or a data frame with the requests that followed a recommendation: the columns `item`
            and `requests`, and any of `zone`, `discounted`, `gigabytes` and `time`. A request is one play.
        trust: `{"cp": ..., "cdn": ...}`, as for `verify`.
        out: A new table for the rebate by zone and item.
        limits: The largest tables to accept. By default, `Limits()`.
        cdn: The CDN's tables. With the next two, and one folder, the result has the CDN's realised gain.
        observed: The `zone`, `item` and `gigabytes` of all that the CDN delivered for this provider in a like
            window without a deal.
        observed_during: The same for the agreement's window.
        placement: What the caches held during the window. By default the placement that was negotiated, or
            without caching that of `cdn`.

    Raises:
        InputError: A folder lacks its log or its forecast, a table is malformed, the traffic lies wholly
            outside the windows, several windows need times that the table lacks, or `out` already exists.
        VerificationError: A folder's files are not what was signed and sealed, or a signer is not trusted.
    """
    if out is not None:
        refuse_existing(Path(out))
    limits, trusted = limits or Limits(), PartyTrust.of(trust)
    alone = isinstance(folder, str | os.PathLike)
    if not alone and any(given is not None for given in (cdn, observed, observed_during, placement)):
        raise InputError("the realised gain is for one agreement at a time")
    folders = [Path(folder)] if isinstance(folder, str | os.PathLike) else list(map(Path, folder))
    deals, remarks = _distinct([Deal.open(each, trusted) for each in folders])
    meters = Meters.load(cdn, observed, observed_during, placement, limits)
    spans = paid_spans(deals)
    table = _read(traffic, spans, limits)
    remarks += [*deals[0].signers.notes, *_table_notes(table, spans), *table.reading.notes]
    priced, parts = [], []
    for deal, own in zip(deals, spans, strict=True):
        rows = table if alone else table.within(own)
        priced.append(Priced.of(rows, deal.match(rows)))
        parts.append(_settlement(deal, own, priced[-1], [n for n in rows.reading.notes if n not in remarks]))
    if meters and parts[0].agreed:
        parts[0] = replace(parts[0], realised=realised_gain(deals[0], priced[0], meters, limits))
    if out is not None:
        write_lines(Path(out), list(zip(deals, priced, strict=True)), with_ids=not alone)
    if alone:
        return replace(parts[0], notes=(*parts[0].notes, *remarks))
    paid_rows = sum(len(each.traffic.requests) for each in priced)
    return Settlements(
        rebate=math.fsum(part.rebate for part in parts),
        expected_rebate=math.fsum(part.expected_rebate * part.share_of_window for part in parts),
        agreements=tuple(parts),
        rows_outside_window=(
            None if table.rows_outside is None else table.rows_outside + len(table.requests) - paid_rows
        ),
        traffic=parts[0].traffic,
        notes=tuple(remarks),
    )


def _distinct(deals: Sequence[Deal]) -> tuple[list[Deal], list[str]]:
    """Each agreement once, in the order of signing, and notes on the choice of folders."""
    if not deals:
        raise InputError("there is no folder to settle")
    firsts: dict[bytes, Deal] = {}
    remarks = []
    for deal in deals:
        if (first := firsts.setdefault(deal.agreement.payload, deal)) is not deal:
            remarks.append(f"{deal.folder} holds the same agreement as {first.folder}, which is paid once.")
    if len({deal.signers for deal in deals}) > 1:
        remarks.append(
            "The agreements have different signers. They are settled as between one provider and one CDN."
        )
    return sorted(firsts.values(), key=signing_order), remarks


def _read(traffic: Any, spans: Sequence[Sequence[Span]], limits: Limits) -> Traffic:
    """The rows from the first window's start up to the last one's end."""
    every = [span for own in spans for span in own]
    if not every:
        return read_traffic(traffic, None, limits)
    table = read_traffic(traffic, (min(start for start, _ in every), max(end for _, end in every)), limits)
    paying = sum(map(bool, spans))
    if table.times is None and paying > 1 and len(table.requests):
        raise InputError(
            f"{table.source} needs a column time, to say which of the {paying} agreements pays for each row. "
            "Or settle each agreement alone, with the traffic of its own hours"
        )
    if (table.rows_outside or len(table.requests)) and not len(table.within(every).requests):
        windows = f"the agreement's window, {in_words(every)}" if paying == 1 else "any agreement's window"
        raise InputError(f"no row of {table.source} is within {windows}")
    return table


def _table_notes(table: Traffic, spans: Sequence[Sequence[Span]]) -> Iterator[str]:
    if not any(spans):
        return
    if not len(table.requests):
        yield "The table has no rows: is the export complete?"
    elif table.times is None:
        yield "The table has no column time, so all of it is taken to lie within the window."


def _settlement(deal: Deal, spans: Sequence[Span], priced: Priced, remarks: Sequence[str]) -> Settlement:
    traffic, matched, earning = priced
    agreement, share = deal.agreement, share_of_window(deal, spans)
    outcome = agreement.outcome
    # Exact sums of each row's own product, so that the order of the rows cannot change a digit.
    gigabytes = math.fsum(earning)
    return Settlement(
        rebate=deal.rate * gigabytes,
        rebate_error=deal.rate * math.sqrt(priced.variance),
        expected_rebate=deal.rate * matched.expected_discounted_gigabytes,
        method="pro_rata" if traffic.discounted is None else "counted",
        agreed=outcome.agreed,
        negotiation_id=outcome.negotiation_id or "",
        cp=agreement.chains[Role.CP].name,
        cdn=agreement.chains[Role.CDN].name,
        cp_signer=str(deal.signers.cp),
        cdn_signer=str(deal.signers.cdn),
        roles_checked=deal.signers.roles_checked,
        price=agreement.terms.price,
        discount=deal.discount,
        valid_from=outcome.valid_from,
        valid_until=outcome.valid_until,
        share_of_window=share,
        forecast_digest=deal.digest,
        requests=math.fsum(traffic.requests),
        expected_requests=matched.expected_requests,
        gigabytes=math.fsum(delivered_gigabytes(traffic, matched.sizes)),
        expected_gigabytes=matched.expected_gigabytes,
        volume=notes.volume(traffic, matched, share),
        discounted_gigabytes=gigabytes,
        unagreed_requests=math.fsum(traffic.requests[~matched.in_policy]),
        rows_outside_window=traffic.rows_outside,
        strayed=matched.drift.strayed,
        strayed_by_chance=matched.drift.by_chance,
        adoption=matched.drift.adoption,
        realised=None,
        traffic=str(traffic.reading.tables[0]),
        notes=(*_window_notes(deal, spans, priced), *remarks),
    )


def _window_notes(deal: Deal, spans: Sequence[Span], priced: Priced) -> Iterator[str]:
    if not deal.window:
        return
    if not spans:
        yield "Agreements that were signed later cover all of its window, so it pays for nothing."
        return
    if list(spans) != [deal.window]:
        yield f"Agreements that were signed later overlap its window, so it pays only for {in_words(spans)}."
    if not len(priced.traffic.requests) and priced.traffic.rows_outside:
        yield "The table has no row for these hours: is the export complete?"
    yield from notes.doubts(priced.traffic, priced.matched, share_of_window(deal, spans))
    if datetime.now(UTC) < spans[-1][1]:
        yield "The window has not ended yet."
