"""Writing the provider's policy, whichever method found it."""

from dataclasses import replace
from pathlib import Path

from qpq_protocol._util.folder import POLICY_CSV
from qpq_protocol.audit.result import save_effects
from qpq_protocol.bargaining.advice import with_advice
from qpq_protocol.compute.workers import Shards
from qpq_protocol.market.effects import provider_effects
from qpq_protocol.market.model import Allocation
from qpq_protocol.market.policy import Policy, write_policy
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.trimming import trim_private
from qpq_protocol.outcome import Outcome
from qpq_protocol.protocol.bargainer import Bargainer


def save_policy(bargainer: Bargainer, served: Shards[Allocation], outcome: Outcome, folder: Path) -> Outcome:
    """Write the policy and its effects, and return the outcome with the policy and the advice on it."""
    provider, workers = bargainer.mandate.party, bargainer.workers
    assert isinstance(provider, ContentProvider)
    outcome = with_advice(outcome, provider, served, bargainer.referee.terms.price, workers)
    pairs = workers.hold(provider.blocks).map(trim_private, served)
    save_effects(folder, outcome, provider_effects(pairs))
    if provider.cluster:  # A `Policy` would bring every user into this process.
        write_policy(folder / POLICY_CSV, provider.catalogue, pairs)
        return outcome
    del pairs
    policy = Policy.from_blocks(provider, served)
    policy.save(folder / POLICY_CSV)
    return replace(outcome, policy=policy)
