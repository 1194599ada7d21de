"""What the savings method lets out. The posting says the CDN's part outright, and the offer is a few bits."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qpq_protocol._util.text import counted
from qpq_protocol.audit.log import check_log
from qpq_protocol.audit.verify import kept_transcript
from qpq_protocol.bargaining.savings.search import answer_posting
from qpq_protocol.compute.workers import Workers
from qpq_protocol.errors import InputError
from qpq_protocol.experiments.scenarios.scenario import as_table
from qpq_protocol.experiments.scenarios.traffic import expected_deliveries
from qpq_protocol.leak_analysis.report import TOLERANCES, Discovery, Exposure, Finding, Leakage
from qpq_protocol.leak_analysis.truth import accuracy
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.deliveries import Deliveries
from qpq_protocol.market.network import Network
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.savings.posting import Posting, meter, posted_links
from qpq_protocol.protocol.choices import Choices
from qpq_protocol.protocol.methods.registry import METHODS
from qpq_protocol.protocol.methods.savings.method import MOST_BITS
from qpq_protocol.protocol.methods.savings.referee import SavingsReferee


class Answered(NamedTuple):
    """All that crossed in one negotiation."""

    posting: Posting
    has_offer: bool
    is_bounded: bool
    """Whether the provider's gain stayed behind a commitment."""


def read_answered(path: Path, workers: Workers) -> Answered:
    log, blocks = kept_transcript(path)
    negotiation = check_log(log, None, transcript=(blocks, workers)).negotiation
    referee = negotiation.referee
    assert isinstance(referee, SavingsReferee)
    gains = (entry.message.decision.gain for entry in negotiation.transcript.entries if entry.sender == "cp")
    is_open = any(gain.HasField("relative") or gain.HasField("absolute") for gain in gains)
    return Answered(referee.posting, bool(referee.offer.savings_percent), not is_open)


def rehearse_answer(provider: ContentProvider, cdn: Cdn, choices: Choices, workers: Workers) -> Answered:
    """Play one exchange in this process. Without observed traffic, the reference is that of the baseline."""
    table = as_table(expected_deliveries(provider, cdn)) if choices.observed is None else choices.observed
    posting = Posting.of(meter(cdn, provider.catalogue, Deliveries.load(table)))
    answer = answer_posting(provider, posting, choices.terms, workers)
    has_offer = answer.agreed and answer.worth.changed_users >= choices.least_users
    return Answered(
        posting, has_offer, not has_offer or METHODS["savings"].disclosure(choices) == "commitment"
    )


def measure_answers(party: ContentProvider | Cdn, answers: Sequence[Answered]) -> Leakage:
    return _of_cdn(party, answers) if isinstance(party, Cdn) else _of_provider(party, answers)


def _of_provider(provider: ContentProvider, answers: Sequence[Answered]) -> Leakage:
    own = provider.catalogue.items, provider.catalogue.zones
    if any((each.posting.catalogue.items, each.posting.catalogue.zones) != own for each in answers):
        raise InputError("a transcript was negotiated on other items or zones than these tables have")
    offers, bounded = sum(each.has_offer for each in answers), all(each.is_bounded for each in answers)
    bits = MOST_BITS * len(answers) if bounded else None
    note = f"The CDN saw the catalogue, and {counted(offers, 'offer')} of a share and two forecasts with two digits. "
    note += (
        f"Beyond the catalogue and the timing, at most {bits:,} bits of that depend on these tables. That is a "
        "bound, not differential privacy: a CDN that shapes its postings can spend them on one subscriber."
        if bounded
        else "This side also disclosed its gain with all its digits, so no bound holds on what crossed."
    )
    return Leakage(
        role="cp",
        negotiations=len(answers),
        proposals=offers,
        candidates=sum(block.public.candidates for block in provider.blocks),
        most_bits=bits,
        notes=(note,),
    )


def _of_cdn(cdn: Cdn, answers: Sequence[Answered]) -> Leakage:
    """Score the posted costs against the true ones, after averaging the postings that have the same links."""
    first = answers[0].posting
    links = posted_links(cdn, first.catalogue)
    alike = [each.posting.links for each in answers if _shape(each.posting.links) == _shape(links)]
    if not alike:
        raise InputError("the transcripts were negotiated on other links than these tables have")
    true, tolerances = _costs(links), tuple(float(links.all_costs.mean()) * share for share in TOLERANCES)
    posted = np.mean([_costs(each) for each in alike], axis=0)
    held, named = np.unique(links.placement.items), np.unique(first.links.placement.items)
    found = Finding(right := len(np.intersect1d(held, named)), len(named) - right)
    return Leakage(
        role="cdn",
        negotiations=len(answers),
        proposals=len(answers),
        scale_source="the posted costs",
        amounts={
            "link_costs": Exposure(
                len(true), tolerances, *(accuracy(c - true, tolerances) for c in (true.mean(), posted))
            )
        },
        cached={"items": Discovery(len(held), Finding(0, 0), found, found)},
        notes=(
            "A posting has the placement and the caches' names as they are, and the costs with whatever noise they "
            "were given. The provider works out this side's gain at those costs.",
        ),
    )


def _shape(links: Network) -> object:
    return links.caches, links.offsets.tolist()


def _costs(links: Network) -> np.ndarray:
    """Every link's cost, in an order that the noise does not change."""
    return np.concatenate(
        (links.link_costs[np.lexsort((links.link_caches, links.link_routes))], links.origin_costs)
    )
