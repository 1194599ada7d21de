"""The results that every method has, and the choice of the method's own."""

from dataclasses import replace
from pathlib import Path
from typing import assert_never

from qpq_protocol._util.folder import GAIN_OPENING, INPUTS_OPENING
from qpq_protocol._util.release import RELEASE
from qpq_protocol.audit.result import save_private
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.mistakes import notes_on_cdn, notes_on_provider
from qpq_protocol.node.results import lists, savings, tariff
from qpq_protocol.outcome import Outcome, share
from qpq_protocol.protocol.bargainer import Bargainer
from qpq_protocol.protocol.methods.authors import AnyBargainer
from qpq_protocol.protocol.methods.lists.bargainer import ListsBargainer
from qpq_protocol.protocol.methods.lists.referee import ListsReferee
from qpq_protocol.protocol.methods.registry import Referee
from qpq_protocol.protocol.methods.savings.bargainer import SavingsCdn, SavingsProvider
from qpq_protocol.protocol.methods.savings.referee import SavingsReferee
from qpq_protocol.protocol.methods.tariff.bargainer import TariffCdn, TariffProvider
from qpq_protocol.protocol.methods.tariff.referee import TariffReferee

_THEIR_NOISE = "The other side negotiated on a noisy copy, and its noise may have drowned the deal."


def mediator_results(referee: Referee, public: Outcome, folder: Path) -> None:
    match referee:
        case ListsReferee():
            lists.save_forecast(referee, public, folder)
        case TariffReferee():
            tariff.save_totals(referee, public, folder)
        case SavingsReferee():
            pass  # The log and the blocks hold all that it knows.
        case _:
            assert_never(referee)


def party_results(bargainer: AnyBargainer, public: Outcome, folder: Path) -> Outcome:
    """Write a party's files, and add its own figures and notes to the public outcome."""
    own, utility = str(bargainer.role), bargainer.baseline_utility
    gain = bargainer.gain if public.agreed else 0.0
    outcome = replace(
        public,
        gains=public.gains._replace(**{own: gain if utility is None else share(gain, utility)}),
        money=public.money._replace(**{own: gain}),
        baseline_utility=public.baseline_utility._replace(**{own: utility}),
    )
    match bargainer:
        case ListsBargainer():
            outcome = lists.party_results(bargainer, outcome, folder)
        case TariffProvider():
            outcome = tariff.provider_results(bargainer, outcome, folder)
        case TariffCdn():
            outcome = tariff.cdn_results(bargainer, outcome, folder)
        case SavingsProvider():
            outcome = savings.provider_results(bargainer, outcome, folder)
        case SavingsCdn():
            outcome = savings.cdn_results(bargainer, outcome, folder)
        case _:
            assert_never(bargainer)
    _save_openings(bargainer, outcome, folder)
    mandate = bargainer.mandate
    read = mandate.party.reading.notes + (mandate.observed.reading.notes if mandate.observed else ())
    outcome = replace(outcome, notes=(*bargainer.notes, *outcome.notes, *_likely_mistakes(bargainer), *read))
    if outcome.noisy and not outcome.agreed and not mandate.noisy_copy:
        return replace(outcome, notes=(*outcome.notes, _THEIR_NOISE))
    return outcome


def _likely_mistakes(bargainer: AnyBargainer) -> list[str]:
    party, referee = bargainer.mandate.party, bargainer.referee
    if isinstance(party, Cdn):
        catalogue = referee.decoded.catalogue if isinstance(referee, ListsReferee) else referee.catalogue
        return notes_on_cdn(party, referee.terms, catalogue)
    assert bargainer.baseline_utility is not None
    return notes_on_provider(party, referee.terms, bargainer.baseline_utility, bargainer.workers)


def _save_openings(bargainer: Bargainer, outcome: Outcome, folder: Path) -> None:
    mandate, secrets = bargainer.mandate, bargainer.secrets
    whose = {"negotiation_id": outcome.negotiation_id, "role": bargainer.role}
    settings = {**bargainer.for_replay(), "release": RELEASE}
    save_private(folder / INPUTS_OPENING, {**whose, "salt": secrets("inputs").hex(), **settings})
    if outcome.agreed and mandate.method.disclosure(mandate.choices) == "commitment":
        gain, utility = bargainer.disclosed
        opening = {"salt": secrets("gain").hex(), "gain": gain, "baseline_utility": utility}
        save_private(folder / GAIN_OPENING, {**whose, **opening})
