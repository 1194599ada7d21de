"""`settle`: choosing the agreements and the rows, and adding up their bills."""

import math
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, overload

import numpy as np

from qpq_protocol._util.files import StrPath, refuse_existing
from qpq_protocol._util.folder import AGREEMENT, is_unfinished
from qpq_protocol.audit.signers import PartyTrust, PartyTrustLike
from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.timed_rows import Span, TimedRows
from qpq_protocol.settlement.bill import Bill
from qpq_protocol.settlement.deal import Deal
from qpq_protocol.settlement.discounted import DiscountedBill
from qpq_protocol.settlement.nights import why_it_holds_nothing
from qpq_protocol.settlement.realised import Meters
from qpq_protocol.settlement.result import Settlement, Settlements
from qpq_protocol.settlement.shared import SharedBill
from qpq_protocol.settlement.windows import in_words, paid_spans, signing_order
from qpq_protocol.tables.writer import Coded, Column, write_table

_UNCONFIRMED = (
    "The other side has not confirmed that it holds the agreement in {}. If its own folder is in doubt, send it "
    f"that folder's {AGREEMENT}."
)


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
            `Settlements`. Where their windows overlap, the agreement that was signed last pays. A folder
            whose negotiation failed is skipped with a note, but never one that is in doubt.
        traffic: A path or a data frame. Under a savings share it has all deliveries: `zone`, `item`, `cache`,
            `gigabytes`, and optionally `time`. Under a discount it has the plays that followed a recommendation:
            `item` and `requests`, and any of `zone`, `discounted`, `gigabytes` and `time`.
        trust: `{"cp": ..., "cdn": ...}`, as for `verify`.
        out: A new table for the rebate by zone and item.
        limits: The largest tables to accept. By default, `Limits()`.
        cdn: The CDN's tables. With the next two, and one folder, the result has the CDN's realised gain.
        observed: The `zone`, `item`, `cache` and `gigabytes` of all that the CDN delivered for this provider in a
            like window without a deal. Without `cache`, each cost is that of the placement.
        observed_during: The same for the agreement's window. Under a savings share it is `traffic` by default.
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
    failed = {} if alone else {each: why for each in folders if (why := why_it_holds_nothing(each, trusted))}
    skipped = [f"{each} was skipped: {why}." for each, why in failed.items()]
    if len(failed) == len(set(folders)):
        raise InputError(". ".join(["there is no folder to settle", *skipped[:3]]).rstrip("."))
    deals, remarks = _distinct([Deal.open(each, trusted) for each in folders if each not in failed])
    remarks += skipped + [_UNCONFIRMED.format(deal.folder) for deal in deals if is_unfinished(deal.folder)]
    kind, spans = _kind_of_bill(deals), paid_spans(deals)
    table = _read(kind, traffic, spans, limits)
    if observed_during is None and observed is not None and kind is SharedBill:
        observed_during = table
    meters = Meters.load(cdn, observed, observed_during, placement, limits)
    remarks += [*deals[0].signers.notes, *_table_notes(table, spans), *table.reading.notes]
    bills = [
        kind(deal, own, table if alone else table.within(own)) for deal, own in zip(deals, spans, strict=True)
    ]
    parts = [
        bill.settlement([note for note in bill.rows.reading.notes if note not in remarks]) for bill in bills
    ]
    if meters and parts[0].agreed:
        parts[0] = replace(parts[0], realised=bills[0].realised(meters, limits))
    if out is not None:
        header = kind.header if alone else ("negotiation_id", *kind.header)
        write_table(Path(out), header, (bill.lines() if alone else _with_id(bill) for bill in bills))
    if alone:
        return replace(parts[0], notes=(*parts[0].notes, *remarks))
    paid_rows = sum(bill.rows.count for bill in bills)
    return Settlements(
        rebate=math.fsum(part.rebate for part in parts),
        saving=math.fsum(part.saving or 0.0 for part in parts) if kind is SharedBill else None,
        expected_rebate=math.fsum(part.expected_rebate * part.share_of_window for part in parts),
        agreements=tuple(parts),
        rows_outside_window=(
            None if table.rows_outside is None else table.rows_outside + table.count - paid_rows
        ),
        traffic=parts[0].traffic,
        notes=tuple(remarks),
    )


def _distinct(deals: Sequence[Deal]) -> tuple[list[Deal], list[str]]:
    """Each agreement once, in the order of signing, and notes on the choice of folders."""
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


def _kind_of_bill(deals: Sequence[Deal]) -> type[Bill[Any]]:
    """The kind of bill that all the deals need. An agreement of no deal goes with either."""
    paying = [deal for deal in deals if deal.window] or deals[-1:]
    by_kind = {bool(deal.offered): deal.folder for deal in paying}
    if len(by_kind) > 1:
        raise InputError(
            f"{by_kind[True]} shares the saving, which is settled from all deliveries, and {by_kind[False]} gives a "
            "discount, which is settled from the recommended plays. Settle the two kinds apart, each with its table"
        )
    return SharedBill if True in by_kind else DiscountedBill


def _with_id(bill: Bill[Any]) -> list[Column]:
    lines, name = bill.lines(), bill.deal.agreement.statement.negotiation_id.hex()
    return [Coded([name], np.zeros(len(np.asarray(lines[-1])), np.int32)), *lines]


def _read(kind: type[Bill[Any]], traffic: Any, spans: Sequence[Sequence[Span]], limits: Limits) -> TimedRows:
    """The rows from the first window's start up to the last one's end."""
    every = [span for own in spans for span in own]
    hull = (min(start for start, _ in every), max(end for _, end in every)) if every else None
    table: TimedRows = kind.read(traffic, hull, limits)
    if not every:
        return table
    paying = sum(map(bool, spans))
    if table.times is None and paying > 1 and table.count:
        raise InputError(
            f"{table.source} needs a column time, to say which of the {paying} agreements pays for each row. "
            "Or settle each agreement alone, with the traffic of its own hours"
        )
    if (table.rows_outside or table.count) and not table.within(every).count:
        windows = f"the agreement's window, {in_words(every)}" if paying == 1 else "any agreement's window"
        raise InputError(f"no row of {table.source} is within {windows}")
    return table


def _table_notes(table: TimedRows, spans: Sequence[Sequence[Span]]) -> Iterator[str]:
    if not any(spans):
        return
    if not table.count:
        yield "The table has no rows: is the export complete?"
    elif table.times is None:
        yield "The table has no column time, so all of it is taken to lie within the window."
