"""What every way of working out a rebate must give, and the part of a settlement that is the same for all."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from qpq_protocol.limits import Limits
from qpq_protocol.market.model import Role
from qpq_protocol.market.timed_rows import Span, TimedRows
from qpq_protocol.settlement.deal import Deal
from qpq_protocol.settlement.realised import Meters, RealisedGain
from qpq_protocol.settlement.result import Settlement
from qpq_protocol.settlement.windows import in_words, share_of_window
from qpq_protocol.tables.ids import ranked
from qpq_protocol.tables.writer import Coded, Column

_R = TypeVar("_R", bound=TimedRows)


class Bill(ABC, Generic[_R]):
    """One agreement, set against the rows of the hours for which it pays."""

    header: ClassVar[tuple[str, ...]]
    """The names of the columns of `lines`."""

    def __init__(self, deal: Deal, spans: Sequence[Span], rows: _R) -> None:
        self.deal, self.spans, self.rows = deal, spans, rows
        self.share_of_window = share_of_window(deal, spans)

    @staticmethod
    @abstractmethod
    def read(table: Any, window: Span | None, limits: Limits) -> _R:
        """Read this kind of bill's table of traffic, and keep the rows within the window, if one is given."""

    @abstractmethod
    def lines(self) -> list[Column]:
        """The rebate's parts in the order of the ids, so that two sides' files can be compared line by line."""

    @abstractmethod
    def realised(self, meters: Meters, limits: Limits) -> RealisedGain: ...

    @abstractmethod
    def _figures(self) -> dict[str, Any]:
        """The fields of a `Settlement` that depend on the traffic."""

    @abstractmethod
    def _doubts(self) -> Iterator[str]: ...

    def settlement(self, remarks: Sequence[str]) -> Settlement:
        deal, agreement, outcome = self.deal, self.deal.agreement, self.deal.agreement.outcome
        return Settlement(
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
            share_of_window=self.share_of_window,
            forecast_digest=deal.digest,
            rows_outside_window=self.rows.rows_outside,
            realised=None,
            traffic=str(self.rows.reading.tables[0]),
            notes=(*self._notes(), *remarks),
            **self._figures(),
        )

    def _notes(self) -> Iterator[str]:
        window, spans = self.deal.window, self.spans
        if not window:
            return
        if not spans:
            yield "Agreements that were signed later cover all of its window, so it pays for nothing."
            return
        if list(spans) != [window]:
            yield f"Agreements that were signed later overlap its window, so it pays only for {in_words(spans)}."
        if not self.rows.count and self.rows.rows_outside:
            yield "The table has no row for these hours: is the export complete?"
        yield from self._doubts()
        if datetime.now(UTC) < spans[-1][1]:
            yield "The window has not ended yet."


def summed_by(ids: Sequence[tuple[Sequence[str], Any]], amounts: Sequence[Any]) -> list[Column]:
    """The distinct rows of some columns of ids, each given as names and indices, and the sums of the amounts."""
    names, ranks = zip(*(ranked(column) for column, _ in ids), strict=True)
    keys = np.array([rank[index] for rank, (_, index) in zip(ranks, ids, strict=True)])
    keys, groups = np.unique(keys, axis=1, return_inverse=True)
    sums = (np.bincount(groups.ravel(), values, keys.shape[1]).astype(float) for values in amounts)
    return [*map(Coded, names, keys), *sums]
