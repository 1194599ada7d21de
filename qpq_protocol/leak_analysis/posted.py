"""What a tariff lets out. Nothing has to be inferred: the tariff and the totals say it outright."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qpq_protocol._util.text import counted
from qpq_protocol.audit.log import check_log
from qpq_protocol.audit.verify import kept_transcript
from qpq_protocol.bargaining.posted_costs import answer_tariff
from qpq_protocol.compute.workers import Workers
from qpq_protocol.errors import InputError
from qpq_protocol.leak_analysis.report import TOLERANCES, Discovery, Exposure, Finding, Leakage
from qpq_protocol.leak_analysis.truth import accuracy
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.model import Catalogue
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.tariff.folding import TooFewUsers, fold
from qpq_protocol.market.tariff.grouping import Grouping
from qpq_protocol.market.tariff.posting import Tariff, divisions_of
from qpq_protocol.market.tariff.totals import Totals
from qpq_protocol.market.terms import Terms
from qpq_protocol.protocol.methods.tariff.referee import TariffReferee


class Exchange(NamedTuple):
    """All that crossed in one negotiation."""

    catalogue: Catalogue
    tariff: Tariff
    price: float
    discount: float = 0.0
    totals: Totals | None = None
    fewest_users: int | None = None
    """The fewest users behind any total. Only a rehearsal knows."""
    declined: bool = False
    """Whether a party said no after the totals had crossed."""


def read_exchange(path: Path, workers: Workers) -> Exchange:
    log, blocks = kept_transcript(path)
    negotiation = check_log(log, None, transcript=(blocks, workers)).negotiation
    referee, declined = negotiation.referee, not negotiation.statement.agreed
    assert isinstance(referee, TariffReferee)
    totals = referee.deal.totals if referee.deal else None
    return Exchange(
        referee.catalogue,
        referee.tariff,
        referee.terms.price,
        referee.plan.discount,
        totals,
        declined=declined,
    )


def rehearse_exchange(
    provider: ContentProvider, cdn: Cdn, terms: Terms, min_users: int, workers: Workers
) -> Exchange:
    catalogue = provider.catalogue
    network = cdn.network(catalogue)
    tariff = Tariff.of(Grouping.of(divisions_of(cdn, catalogue, network)), network)
    solution = answer_tariff(provider, tariff, terms, workers, None).solution
    blocks = workers.hold([block.public for block in provider.blocks])
    with suppress(TooFewUsers):
        if solution.agreed:
            folded = fold(blocks, solution.policy, tariff, catalogue.sizes, min_users)
            return Exchange(catalogue, tariff, terms.price, solution.discount or 0.0, *folded)
    return Exchange(catalogue, tariff, terms.price)


def measure_exchanges(party: ContentProvider | Cdn, exchanges: Sequence[Exchange]) -> Leakage:
    return _of_cdn(party, exchanges) if isinstance(party, Cdn) else _of_provider(party, exchanges)


def _of_provider(provider: ContentProvider, exchanges: Sequence[Exchange]) -> Leakage:
    own = provider.catalogue.items, provider.catalogue.zones
    if any((exchange.catalogue.items, exchange.catalogue.zones) != own for exchange in exchanges):
        raise InputError("a transcript was negotiated on other items or zones than these tables have")
    plans = [exchange.totals for exchange in exchanges if exchange.totals]
    note = "No plan was sent, so the CDN saw only the catalogue, and that there is no deal."
    if plans:
        note = (
            f"The CDN saw the catalogue, and the GB of {counted(sum(len(p.groups) for p in plans), 'group')} "
            "and a remainder. No revenue is among them, and nothing here tries to infer one from the totals."
        )
    if fewest := [exchange.fewest_users for exchange in exchanges if exchange.fewest_users]:
        note += f" The thinnest total describes {counted(min(fewest), 'user')}."
    return Leakage(
        role="cp",
        negotiations=len(exchanges),
        proposals=len(plans),
        candidates=sum(block.public.candidates for block in provider.blocks),
        notes=(note,),
    )


def _of_cdn(cdn: Cdn, exchanges: Sequence[Exchange]) -> Leakage:
    """Score the posted costs against the true ones, after averaging the tariffs that have the same groups."""
    deals = [exchange for exchange in exchanges if exchange.totals and not exchange.declined]
    catalogue, tariff, price, discount, totals, *_ = (deals or exchanges)[0]
    network = cdn.network(catalogue)
    true = Tariff.of(tariff.grouping, network).costs
    tolerances = tuple(float(true.mean()) * share for share in TOLERANCES)
    firsts = tariff.grouping.first_items.values
    alike = [
        other.tariff.costs
        for other in exchanges
        if len(other.tariff.costs) == len(true)
        and np.array_equal(other.tariff.grouping.first_items.values, firsts)
    ]
    guessed, posted = (accuracy(costs - true, tolerances) for costs in (true.mean(), np.mean(alike, axis=0)))
    held, named = np.unique(network.placement.items), np.unique(tariff.grouping.divisions.items.values)
    right = len(np.intersect1d(held, named))
    found = Finding(right, len(named) - right)
    return Leakage(
        role="cdn",
        negotiations=len(exchanges),
        proposals=len(exchanges),
        scale_source="the posted costs",
        amounts={"group_costs": Exposure(len(true), tolerances, guessed, posted)},
        cached={"items": Discovery(len(held), Finding(0, 0), found, found)},
        gain=totals.cdn_worth(tariff.costs, true, price, discount).gain if deals and totals else None,
        inferred_gain=totals.cdn_gain(tariff.costs, price, discount) if deals and totals else None,
        notes=("A tariff posts the placement as it is, and the costs with whatever noise they were given.",),
    )
