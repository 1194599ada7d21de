"""Which agreement pays for each moment, where windows overlap."""

from collections.abc import Sequence
from datetime import timedelta

from qpq_protocol.market.timed_rows import Span
from qpq_protocol.settlement.deal import Deal


def paid_spans(deals: Sequence[Deal]) -> list[list[Span]]:
    """For each deal, what is left of its window by all that were signed later.

    Only signed facts decide, so both sides agree whatever the order of their folders. Within one second,
    the greater negotiation id counts as the later.
    """
    paid: dict[Deal, list[Span]] = {}
    taken: list[Span] = []
    for deal in sorted(deals, key=signing_order, reverse=True):
        window = [deal.window] if deal.window else []
        spans = window
        for start, end in taken:
            parts = (part for a, b in spans for part in ((a, min(b, start)), (max(a, end), b)))
            spans = [(a, b) for a, b in parts if a < b]
        paid[deal] = spans
        taken += window
    return [paid[deal] for deal in deals]


def signing_order(deal: Deal) -> tuple[int, bytes]:
    statement = deal.agreement.statement
    return statement.terms.issued_at, statement.negotiation_id


def share_of_window(deal: Deal, spans: Sequence[Span]) -> float:
    if not (window := deal.window):
        return 0.0
    return sum((end - start for start, end in spans), timedelta()) / (window[1] - window[0])


def in_words(spans: Sequence[Span]) -> str:
    return " and ".join(f"{start:%F %T} to {end:%F %T} UTC" for start, end in spans)
