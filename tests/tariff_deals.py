"""Tariffs between real peers, and the truth about them from the tables alone."""

import numpy as np

from qpq_protocol.audit.log import check_log
from qpq_protocol.bargaining.central.reference import Candidates
from qpq_protocol.compute.workers import Threads
from tests.bargaining.test_central import dense_policy
from tests.peers import TERMS
from tests.reference import true_costs


def options(cp=None, cdn=None):
    """Exact costs, unless the CDN is given protection."""
    cdn = cdn or {}
    return {"method": "tariff", "cp": cp or {}, "cdn": {"exact_costs": "protection" not in cdn} | cdn}


def negotiate(stage, market, terms=TERMS, *, cp=None, cdn=None, **both):
    outcomes = stage.negotiate(market, terms, **options(cp, cdn), **both)
    for outcome in outcomes:
        if isinstance(outcome, Exception):
            raise outcome
    return outcomes


def true_gains(provider, cdn, price, outcome):
    table, policy = dense_policy(provider, outcome.policy)
    fees = price * (1 - outcome.discount * (1 - table.baseline)) * table.sizes
    requests = table.rates * (policy - table.baseline)
    costs = true_costs(provider, cdn, Candidates.of(provider)) * table.sizes
    return np.array([requests @ (table.revenue - fees), requests @ (fees - costs)])


def crossed(folder):
    """The negotiation as a referee read it from that folder, and each message with its blocks."""
    messages = []
    log = check_log(
        folder / "audit.jsonl",
        None,
        transcript=(folder / "blocks.bin", Threads(1)),
        observer=lambda _, entry, blocks: messages.append((entry, list(blocks))),
    )
    return log.negotiation.referee, messages
