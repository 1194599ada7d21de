"""A verified output folder, ready to have traffic set against it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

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
from qpq_protocol.market.timed_rows import Span
from qpq_protocol.protocol.methods.savings.referee import SavingsReferee
from qpq_protocol.settlement.by_group import match_totals
from qpq_protocol.settlement.by_title import match_forecast
from qpq_protocol.settlement.matching import Matched
from qpq_protocol.settlement.nights import refuse_undecided
from qpq_protocol.settlement.traffic import Traffic


@dataclass(frozen=True, eq=False, repr=False)
class Deal:
    """An agreement, and the traffic that it expects. It may say that there is no deal."""

    folder: Path
    agreement: Agreement
    signers: Signers
    catalogue: Catalogue
    """Under DCR and CCR, only the items that the baseline or the policy recommends."""
    digest: str
    """The SHA-256 of the file that the catalogue and the forecast come from."""
    match: Callable[[Traffic], Matched] | None = None
    """Under a discount: sets traffic against the forecast."""
    offered: SavingsReferee | None = None
    """Under a savings share: holds the posting and the provider's forecasts."""

    @staticmethod
    def open(folder: Path, trust: PartyTrust) -> "Deal":
        if folder.is_file():
            raise InputError(f"{folder} is a file: settling needs the negotiation's whole output folder")
        refuse_undecided(folder)
        return _opened(folder, verify_files(folder, trust))

    @property
    def window(self) -> Span | None:
        """The start and the end of the agreement's window. None after no deal."""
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


def _opened(folder: Path, files: VerifiedFiles) -> Deal:
    assert files.signers
    deal = partial(Deal, folder, files.agreement, files.signers)
    if not (method := files.agreement.method).keeps_blocks:
        path = folder / FORECAST_CSV
        if not (path.exists() and (folder / LOG).exists()):
            raise InputError(f"settling needs {FORECAST_CSV}, and the {LOG} that seals it, in {folder}")
        if FORECAST_CSV not in files.checked:
            raise VerificationError(f"{path} is not among the files that the log's owner sealed")
        forecast = Forecast.load(path)
        catalogue = Catalogue(forecast.items, _sizes(forecast), forecast.zones)
        return deal(catalogue, file_digest(path), partial(match_forecast, forecast=forecast))
    if BLOCKS not in files.checked:
        raise InputError(f"settling under the method {method.name} needs {LOG} and {BLOCKS} in {folder}")
    if isinstance(referee := files.referee, SavingsReferee):
        return deal(referee.catalogue, file_digest(folder / BLOCKS), offered=referee)
    totals = files.tariff_deal
    catalogue = totals.catalogue if totals else Catalogue((), np.empty(0), ())
    return deal(catalogue, file_digest(folder / BLOCKS), partial(match_totals, deal=totals))


def _sizes(forecast: Forecast) -> Floats:
    sizes = np.zeros(len(forecast.items))
    sizes[forecast.item_index] = forecast.sizes
    return sizes
