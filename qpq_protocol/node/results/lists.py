"""The results of DCR and CCR, under which every node holds the whole policy."""

from dataclasses import replace
from pathlib import Path

from qpq_protocol._util.files import new_file
from qpq_protocol._util.folder import (
    DEMAND_CSV,
    FORECAST_CSV,
    WARM_START,
)
from qpq_protocol.audit.result import save_effects
from qpq_protocol.bargaining.caching.plan import CachePlan
from qpq_protocol.bargaining.distributed import warm_start
from qpq_protocol.bargaining.distributed.consensus import Consensus
from qpq_protocol.bargaining.noise_cost import with_noise_notes
from qpq_protocol.compute.workers import Shards
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.effects import cdn_effects, doubts_with_shares
from qpq_protocol.market.forecast import Forecast
from qpq_protocol.market.model import Allocation
from qpq_protocol.market.noise.protection import left_uncovered
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.trimming import trim
from qpq_protocol.node.results.policy import save_policy
from qpq_protocol.outcome import Outcome
from qpq_protocol.protocol.methods.dcr.referee import DcrReferee
from qpq_protocol.protocol.methods.lists.bargainer import ListsBargainer
from qpq_protocol.protocol.methods.lists.referee import ListsReferee


def save_forecast(referee: ListsReferee, outcome: Outcome, folder: Path) -> Forecast:
    market = referee.decoded
    forecast = Forecast.of(market.catalogue, market.blocks.map(trim, _served(referee, outcome)))
    forecast.save(folder / FORECAST_CSV)
    return forecast


def party_results(bargainer: ListsBargainer, outcome: Outcome, folder: Path) -> Outcome:
    party, forecast = bargainer.mandate.party, save_forecast(bargainer.referee, outcome, folder)
    if isinstance(party, ContentProvider):
        outcome = _provider_results(party, bargainer, outcome, folder)
    else:
        outcome = _cdn_results(party, bargainer, forecast, outcome, folder)
    return _with_noise(bargainer, outcome) if bargainer.mandate.noisy_copy else outcome


def _served(referee: ListsReferee, outcome: Outcome) -> Shards[Allocation]:
    return referee.decoded.policy if outcome.agreed else referee.decoded.baseline


def _last_consensus(referee: ListsReferee) -> Consensus | None:
    """The public state after DCR's last round, or None if there were no rounds."""
    return referee.rounds.consensus if isinstance(referee, DcrReferee) and referee.rulings else None


def _provider_results(
    party: ContentProvider, bargainer: ListsBargainer, outcome: Outcome, folder: Path
) -> Outcome:
    referee = bargainer.referee
    # From a cluster, the warm start would bring every user into this process.
    if outcome.agreed and not party.cluster and (consensus := _last_consensus(referee)):
        with new_file(folder / WARM_START, private=True) as stream:
            warm_start.save(stream, consensus, party.catalogue, (block.user_ids for block in party.blocks))
    return save_policy(bargainer, _served(referee, outcome), outcome, folder)


def _cdn_results(
    party: Cdn, bargainer: ListsBargainer, forecast: Forecast, outcome: Outcome, folder: Path
) -> Outcome:
    referee, truth = bargainer.referee, bargainer.true_model
    assert truth.network
    forecast.save_demand(folder / DEMAND_CSV)
    notes, details, network = (
        doubts_with_shares(party, referee.decoded.catalogue, referee.decoded.blocks),
        {},
        truth.network,
    )
    if caches := truth.caches:
        agreed = bargainer.model.placement(referee.policy_round) if outcome.agreed else None
        contents = agreed or caches.current
        plan = CachePlan(caches, contents, _served(referee, outcome), outcome.money.cdn or 0.0)
        plan.write(folder)
        notes += plan.notes()
        details = plan.details(truth.baseline_utility) if outcome.agreed else {}
        network = caches.network_with(contents)
    save_effects(folder, outcome, cdn_effects(forecast, truth.network, network))
    return replace(outcome, details=details, notes=tuple(notes))


def _with_noise(bargainer: ListsBargainer, outcome: Outcome) -> Outcome:
    referee, model = bargainer.referee, bargainer.model
    market, round_ = referee.decoded, referee.policy_round
    on_the_table = market.policy, market.discount, model.placement(round_) if round_ else None
    outcome = with_noise_notes(outcome, bargainer.true_model, model, *on_the_table)
    return replace(outcome, notes=(*outcome.notes, *left_uncovered(bargainer.mandate.party)))
