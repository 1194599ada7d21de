"""From the provider's answer to the rule that gives the same lists at request time."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from qpq_protocol._util.folder import RANKER
from qpq_protocol.bargaining.savings.search import SharedAnswer, Steering
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.ranking.ranker import NO_RULE, Ranker
from qpq_protocol.market.ranking.rule import RankingRule, Table
from qpq_protocol.market.savings.posting import Posting
from qpq_protocol.market.terms import Terms
from qpq_protocol.outcome import Outcome


def with_ranker(
    outcome: Outcome,
    provider: ContentProvider,
    posting: Posting,
    terms: Terms,
    answer: SharedAnswer,
    folder: Path | None,
) -> Outcome:
    """Add the ranker to the outcome, and write it into the folder. Where there can be none, add a note."""
    if outcome.agreed and not answer.steerings:
        return replace(outcome, notes=(*outcome.notes, NO_RULE))
    network, steerings = posting.network, np.array(answer.steerings, float).reshape(-1, 3)
    stored, (references, gigabytes_per_play) = network.placement, posting.reference
    by_cache = np.argsort(stored.caches, kind="stable")
    tables: dict[str, Table] = {
        "mixes": dict(zip(Steering._fields, steerings.T, strict=True)),
        "zones": {
            "zone": np.array(posting.catalogue.zones, object),
            "route": network.routes,
            "origin_cost": network.origin_costs[network.routes],
            "reference": references,
            "metered": (gigabytes_per_play > 0).astype(int),
        },
        "links": {"route": network.link_routes, "cache": network.link_caches, "cost": network.link_costs},
        "placement": {
            "cache": stored.caches[by_cache],
            "item": stored.items[by_cache].astype(np.int64),
            "share": stored.shares[by_cache],
        },
    }
    rows = slice(None if outcome.agreed else 0)
    rule = RankingRule(
        negotiation_id=outcome.negotiation_id,
        valid_from=outcome.valid_from,
        valid_until=outcome.valid_until,
        price=float(terms.price),
        baseline=provider.baseline_rule,
        items={"item": np.array(posting.catalogue.items, object), "size": posting.catalogue.sizes},
        **{name: {key: column[rows] for key, column in table.items()} for name, table in tables.items()},
    )
    if folder:
        rule.save(folder / RANKER)
    return replace(outcome, ranker=Ranker(rule))
