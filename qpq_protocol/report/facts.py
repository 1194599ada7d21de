"""Reading an output folder for a report. All that is private ends up in one field, which a shared page lacks."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from qpq_protocol._util.folder import AGREEMENT, EFFECTS, FORECAST_CSV, LOG, RESULT
from qpq_protocol.audit import records
from qpq_protocol.audit.agreement import Agreement
from qpq_protocol.audit.result import load_private, load_result
from qpq_protocol.audit.signers import PartyTrust, PartyTrustLike, Signers
from qpq_protocol.audit.verify import verify_files
from qpq_protocol.errors import InputError, VerificationError
from qpq_protocol.market.effects import Effects
from qpq_protocol.market.forecast import Forecast
from qpq_protocol.market.tariff.totals import TariffDeal
from qpq_protocol.outcome import REASONS, Gains, Outcome, Progress
from qpq_protocol.protocol.methods.savings.referee import Forecasts, SavingsReferee

SOLVE = "solve"
"""The role in a result that was found in one place."""


@dataclass(frozen=True, kw_only=True)
class Private:
    """One side's own records, which no signature covers."""

    role: str
    outcome: Outcome
    effects: Effects


@dataclass(frozen=True, kw_only=True)
class Facts:
    """All that a report shows of one output folder."""

    outcome: Outcome | None = None
    """What both parties know. None if not even the agreement's own signatures hold."""
    price: float = 0.0
    currency: str | None = None
    """The reader's name for the tables' unit of money. Nothing signed holds one."""
    agreement: Agreement | None = None
    signers: Signers | None = None
    """None if nobody checked who signed."""
    failure: str | None = None
    """Why the folder does not verify."""
    checked: tuple[str, ...] = ()
    rounds: list[Progress] = field(default_factory=list)
    forecast: Forecast | None = None
    tariff_deal: TariffDeal | None = None
    forecasts: Forecasts | None = None
    """After a deal under the savings method, what the provider offered."""
    private: Private | None = None

    @property
    def rebate(self) -> float | None:
        """The expected rebate, as exactly as this folder's owner knows it."""
        if self.outcome and self.outcome.savings_share:
            own = self.private.outcome.details.get("forecast_rebate") if self.private else None
            return self.forecasts.rebate if own is None and self.forecasts else own
        return (
            self.price * (self.outcome.discount or 0) * self.gigabytes[2]
            if self.outcome and self.gigabytes
            else None
        )

    @property
    def gigabytes(self) -> tuple[float, float, float] | None:
        """The expected traffic without the deal and with it, and the part that is discounted."""
        if self.private and (own := self.private.effects.get("gigabytes")):
            return own[0], own[1], 0.0
        if forecast := self.forecast:
            amounts = forecast.baseline, forecast.agreed, forecast.discounted
            before, after, discounted = (math.fsum(requests * forecast.sizes) for requests in amounts)
            return before, after, discounted
        if self.tariff_deal:
            totals = self.tariff_deal.totals
            return totals.baseline_gigabytes, totals.policy_gigabytes, totals.discounted
        return None

    def shared(self) -> "Facts":
        """A copy without the private facts, which is the same from either party's folder.

        A failure's text is replaced too, since it may quote paths and user ids.
        """
        failure = self.failure and "The folder that this page was made from failed verification."
        return replace(self, private=None, checked=(), failure=failure)


def read_facts(folder: Path, trust: PartyTrustLike | None) -> Facts:
    """Verify a folder and gather its facts. One that fails gives the failure, and no more than its agreement says."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder" if folder.exists() else f"{folder} does not exist")
    if not any((folder / name).exists() for name in (AGREEMENT, LOG)):
        return _solved(folder, trust)
    try:
        files = verify_files(folder, None if trust is None else PartyTrust.of(trust))
        agreement, checked = files.agreement, files.checked
        private = _private(folder)
        if private:
            _compare(private, agreement, folder / RESULT)
    except VerificationError as error:
        try:
            agreement = Agreement.load(folder / AGREEMENT)
        except (VerificationError, InputError):
            return Facts(failure=str(error))
        return replace(_stated(agreement), failure=str(error))
    return replace(
        _stated(agreement),
        signers=files.signers,
        checked=tuple(name for name in checked if name not in files.partly_checked),
        rounds=_rounds(folder / LOG) if LOG in checked else [],
        forecast=Forecast.load(folder / FORECAST_CSV) if FORECAST_CSV in checked else None,
        tariff_deal=files.tariff_deal,
        forecasts=referee.forecasts if isinstance(referee := files.referee, SavingsReferee) else None,
        private=private,
    )


def _stated(agreement: Agreement) -> Facts:
    return Facts(outcome=agreement.outcome, price=agreement.terms.price, agreement=agreement)


def _solved(folder: Path, trust: PartyTrustLike | None) -> Facts:
    private = _private(folder)
    if not private or private.role != SOLVE:
        raise InputError(f"{folder} holds neither {AGREEMENT} nor the {RESULT} of qpq solve")
    if trust:
        raise InputError(f"{folder} comes from qpq solve, which signs nothing: leave out --trust")
    price = load_private(folder / RESULT, RESULT).get("price")
    _require(_is_number(price), folder / RESULT)
    # The gains stay as shares, which is what a negotiation discloses by default.
    public = replace(private.outcome, money=Gains(), baseline_utility=Gains(), details={}, notes=())
    forecast = Forecast.load(folder / FORECAST_CSV) if (folder / FORECAST_CSV).exists() else None
    return Facts(outcome=public, price=price or 0.0, forecast=forecast, private=private)


def _private(folder: Path) -> Private | None:
    path, effects = folder / RESULT, {}
    if not path.exists():
        return None
    role, outcome = load_private(path, RESULT).get("role"), load_result(folder)
    optional = (
        *outcome.gains,
        *outcome.money,
        *outcome.baseline_utility,
        outcome.discount,
        outcome.savings_share,
        outcome.gap,
    )
    _require(
        role in ("cp", "cdn", "mediator", SOLVE)
        and outcome.reason in tuple(REASONS)
        and isinstance(outcome.rounds, int)
        and isinstance(outcome.details, dict)
        and all(
            map(
                _is_number,
                (*(v for v in outcome.details.values() if v == v), *(v for v in optional if v is not None)),
            )
        )
        and all(isinstance(note, str) for note in outcome.notes),
        path,
    )
    if (path := folder / EFFECTS).exists():
        document = load_private(path, EFFECTS)
        effects = document.get("effects", [])
        _require(isinstance(effects, dict) and all(map(_is_pair, effects.values())), path)
        if document.get("negotiation_id") != outcome.negotiation_id:
            raise InputError(f"{path} comes from another negotiation than {folder / RESULT}")
    return Private(role=str(role), outcome=outcome, effects=effects)


def _compare(private: Private, agreement: Agreement, path: Path) -> None:
    """Raise `VerificationError` if the private result, which no signature covers, contradicts what was signed."""
    own, signed = private.outcome, agreement.outcome
    if (own.negotiation_id, own.status) != (signed.negotiation_id, signed.status):
        raise VerificationError(f"{path} is not the result of the negotiation that was signed")
    for side, party in enumerate(Gains._fields):
        gain, money, utility = own.gains[side], own.money[side], own.baseline_utility[side]
        if party == private.role:
            pairs = [(money, None if gain is None or utility is None else gain * utility)]
            if not getattr(agreement.statement, party).noisy:
                pairs += [(gain, signed.gains[side]), (money, signed.money[side])]
            same = all(a is None or b is None or math.isclose(a, b, rel_tol=1e-9) for a, b in pairs)
        else:
            same = (gain, money, utility) == (signed.gains[side], signed.money[side], None)
        if not same:
            raise VerificationError(f"{path} states another gain than the one that was signed")


def _rounds(log: Path) -> list[Progress]:
    """The ruling on each round, from the log's views, which the verifier has compared with the signed bytes."""
    with log.open("rb") as stream:
        views = [r.fields["view"] for r in records.read_records(stream, str(log)) if r.kind == "message"]
    rulings = (view["ruling"] for view in views if "ruling" in view)
    return [Progress(r["round"], *(float(r[name]) for name in Progress._fields[1:])) for r in rulings]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and abs(value) < 1e300


def _is_pair(value: Any) -> bool:
    return isinstance(value, list) and len(value) == 2 and all(map(_is_number, value))


def _require(sound: bool, path: Path) -> None:
    if not sound:
        raise InputError(f"{path} is damaged: a field is missing or has the wrong type")
