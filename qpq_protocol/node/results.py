"""What a node writes, and what a party alone knows, once the outcome is signed."""

from dataclasses import replace
from pathlib import Path

from qpq_protocol._util.files import new_file
from qpq_protocol._util.folder import (
    DEMAND_CSV,
    EFFECTS,
    FORECAST_CSV,
    GAIN_OPENING,
    INPUTS_OPENING,
    POLICY_CSV,
    WARM_START,
)
from qpq_protocol._util.release import RELEASE
from qpq_protocol.audit.result import save_private
from qpq_protocol.bargaining.caching.plan import CachePlan
from qpq_protocol.bargaining.distributed import warm_start
from qpq_protocol.bargaining.noise_cost import with_noise_cost
from qpq_protocol.compute.workers import Shards
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.effects import cdn_effects, provider_effects
from qpq_protocol.market.forecast import Forecast
from qpq_protocol.market.model import Allocation
from qpq_protocol.market.noise.protection import left_uncovered
from qpq_protocol.market.policy import Policy, write_policy
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.trimming import trim, trim_private
from qpq_protocol.outcome import Outcome, share
from qpq_protocol.protocol.bulk import MarketState
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.party import Party

_THEIR_NOISE = "The other side negotiated on a noisy copy, and its noise may have drowned the deal."


def save_forecast(negotiation: Negotiation, folder: Path) -> Forecast:
    bulk, served = _served(negotiation)
    forecast = Forecast.of(bulk.catalogue, bulk.blocks.map(trim, served))
    forecast.save(folder / FORECAST_CSV)
    return forecast


def party_results(speaker: Party, negotiation: Negotiation, public: Outcome, folder: Path) -> Outcome:
    gain, utility = speaker.gain if public.agreed else 0.0, speaker.true_model.baseline_utility
    own, party = str(speaker.role), speaker.mandate.party
    outcome = replace(
        public,
        gains=public.gains._replace(**{own: share(gain, utility)}),
        money=public.money._replace(**{own: gain}),
        baseline_utility=public.baseline_utility._replace(**{own: utility}),
    )
    forecast = save_forecast(negotiation, folder)
    if isinstance(party, ContentProvider):
        outcome = _provider_results(party, negotiation, outcome, folder)
    else:
        outcome = _cdn_results(party, speaker, negotiation, forecast, outcome, folder)
    _save_openings(speaker, outcome, folder)
    return _with_noise(speaker, negotiation, outcome)


def _served(negotiation: Negotiation) -> tuple[MarketState, Shards[Allocation]]:
    bulk = negotiation.bulk
    assert bulk
    return bulk, bulk.policy if negotiation.statement.agreed else bulk.baseline


def _provider_results(
    party: ContentProvider, negotiation: Negotiation, outcome: Outcome, folder: Path
) -> Outcome:
    bulk, served = _served(negotiation)
    pairs = party.map_blocks(trim_private, served)
    write_policy(folder / POLICY_CSV, party.catalogue, pairs)
    _save_effects(provider_effects(pairs), outcome, folder)
    del pairs
    if party.cluster:  # The policy and the warm start would bring every user into this process.
        return outcome
    if outcome.agreed and outcome.rounds:
        with new_file(folder / WARM_START, private=True) as stream:
            warm_start.save(
                stream, bulk.consensus, party.catalogue, (block.user_ids for block in party.blocks)
            )
    return replace(outcome, policy=Policy.from_blocks(party, served))


def _cdn_results(
    party: Cdn, speaker: Party, negotiation: Negotiation, forecast: Forecast, outcome: Outcome, folder: Path
) -> Outcome:
    (bulk, served), truth = _served(negotiation), speaker.true_model
    assert truth.network
    forecast.save_demand(folder / DEMAND_CSV)
    notes, details, network = party.doubts(bulk.catalogue), {}, truth.network
    if caches := truth.caches:
        agreed = speaker.position.placement(negotiation.policy_round) if outcome.agreed else None
        contents = agreed or caches.current
        plan = CachePlan(caches, contents, served, outcome.money.cdn or 0.0)
        plan.write(folder)
        notes += plan.notes()
        details = plan.details(truth.baseline_utility) if outcome.agreed else {}
        network = caches.network_with(contents)
    _save_effects(cdn_effects(forecast, truth.network, network), outcome, folder)
    return replace(outcome, details=details, notes=tuple(notes))


def _save_effects(effects: object, outcome: Outcome, folder: Path) -> None:
    save_private(folder / EFFECTS, {"negotiation_id": outcome.negotiation_id, "effects": effects})


def _save_openings(speaker: Party, outcome: Outcome, folder: Path) -> None:
    whose = {"negotiation_id": outcome.negotiation_id, "role": speaker.role}
    solver = {"own_solver": speaker.mandate.solver is not None, "release": RELEASE}
    save_private(folder / INPUTS_OPENING, {**whose, "salt": speaker.secrets("inputs").hex(), **solver})
    if outcome.agreed and speaker.mandate.disclose == "commitment":
        gain, utility = speaker.disclosed
        opening = {"salt": speaker.secrets("gain").hex(), "gain": gain, "baseline_utility": utility}
        save_private(folder / GAIN_OPENING, {**whose, **opening})


def _with_noise(speaker: Party, negotiation: Negotiation, outcome: Outcome) -> Outcome:
    if not speaker.mandate.noisy_copy:
        drowned = outcome.noisy and not outcome.agreed
        return replace(outcome, notes=(*outcome.notes, _THEIR_NOISE)) if drowned else outcome
    bulk, round_ = _served(negotiation)[0], negotiation.policy_round
    placement = speaker.position.placement(round_) if round_ else None
    consensus = bulk.consensus if negotiation.rulings else None
    outcome = with_noise_cost(
        outcome, speaker.true_model, speaker.position, bulk.policy, bulk.discount, placement, consensus
    )
    return replace(outcome, notes=(*outcome.notes, *left_uncovered(speaker.mandate.party)))
