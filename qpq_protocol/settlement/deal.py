"""A verified output folder, ready to have traffic set against it."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import assert_never

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol._util.files import file_digest
from qpq_protocol._util.folder import BLOCKS, FORECAST_CSV, LOG
from qpq_protocol.audit.agreement import Agreement
from qpq_protocol.audit.signers import PartyTrust, Signers
from qpq_protocol.audit.verify import VerifiedFiles, verify_files
from qpq_protocol.errors import InputError, VerificationError
from qpq_protocol.market.forecast import Forecast
from qpq_protocol.market.model import Catalogue
from qpq_protocol.settlement.by_group import match_totals
from qpq_protocol.settlement.by_title import match_forecast
from qpq_protocol.settlement.matching import Matched
from qpq_protocol.settlement.traffic import Traffic

Span = tuple[datetime, datetime]
"""From a start, up to an end that is not included."""


@dataclass(frozen=True, eq=False, repr=False)
class Deal:
    """An agreement, and the traffic that it expects. It may say that there is no deal."""

    folder: Path
    agreement: Agreement
    signers: Signers
    catalogue: Catalogue
    """Under DCR and CCR, only the items that the baseline or the policy recommends."""
    match: Callable[[Traffic], Matched]
    digest: str
    """Of the file that `match` works from."""

    @staticmethod
    def open(folder: Path, trust: PartyTrust) -> "Deal":
        if folder.is_file():
            raise InputError(f"{folder} is a file: settling needs the negotiation's whole output folder")
        files = verify_files(folder, trust)
        assert files.signers
        return Deal(folder, files.agreement, files.signers, *_expectation(folder, files))

    @property
    def window(self) -> Span | None:
        """None after no deal."""
        outcome = self.agreement.outcome
        return (
            (outcome.valid_from, outcome.valid_until) if outcome.valid_from and outcome.valid_until else None
        )

    @property
    def discount(self) -> float:
        return self.agreement.statement.discount if self.window else 0.0

    @property
    def rate(self) -> float:
        """The rebate for one discounted GB."""
        return self.agreement.terms.price * self.discount


def _expectation(folder: Path, files: VerifiedFiles) -> tuple[Catalogue, Callable[[Traffic], Matched], str]:
    match name := files.agreement.method.name:
        case "dcr" | "ccr":
            path = folder / FORECAST_CSV
            if not (path.exists() and (folder / LOG).exists()):
                raise InputError(f"settling needs {FORECAST_CSV}, and the {LOG} that seals it, in {folder}")
            if FORECAST_CSV not in files.checked:
                raise VerificationError(f"{path} is not among the files that the log's owner sealed")
            forecast = Forecast.load(path)
            catalogue = Catalogue(forecast.items, _sizes(forecast), forecast.zones)
            return catalogue, partial(match_forecast, forecast=forecast), file_digest(path)
        case "tariff":
            if BLOCKS not in files.checked:
                raise InputError(f"settling a tariff needs {LOG} and {BLOCKS} in {folder}")
            deal = files.tariff_deal
            catalogue = deal.catalogue if deal else Catalogue((), np.empty(0), ())
            return catalogue, partial(match_totals, deal=deal), file_digest(folder / BLOCKS)
        case _:
            assert_never(name)


def _sizes(forecast: Forecast) -> Floats:
    sizes = np.zeros(len(forecast.items))
    sizes[forecast.item_index] = forecast.sizes
    return sizes
