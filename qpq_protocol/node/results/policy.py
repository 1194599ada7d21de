"""Writing the provider's policy, whichever method found it."""

from dataclasses import replace
from pathlib import Path

from qpq_protocol._util.folder import POLICY_CSV, POLICY_OPENING
from qpq_protocol.audit.result import save_effects, save_private
from qpq_protocol.bargaining.advice import with_advice
from qpq_protocol.bargaining.savings.search import SharedAnswer
from qpq_protocol.compute.allocator import return_freed_memory
from qpq_protocol.compute.workers import Shards
from qpq_protocol.market.effects import provider_effects
from qpq_protocol.market.model import Allocation
from qpq_protocol.market.policy import Policy, write_policy
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.outcome import Outcome
from qpq_protocol.protocol.bargainer import Bargainer
from qpq_protocol.protocol.methods.posted.bargainer import PostedProvider

_MANY_BLOCKS = 64
"""From here on, the search has left enough memory behind to be worth returning."""


def save_committed_policy(
    bargainer: PostedProvider,
    found: Shards[Allocation],
    outcome: Outcome,
    folder: Path,
    shared: SharedAnswer | None = None,
) -> Outcome:
    """`save_policy` for the policy that was found, or after no deal the baseline, with what opens its commitment."""
    salt = bargainer.policy_salt(of_baseline=not outcome.agreed)
    whose = {"negotiation_id": outcome.negotiation_id, "role": bargainer.role}
    save_private(folder / POLICY_OPENING, {**whose, "salt": salt.hex()})
    if not outcome.agreed:
        return save_policy(bargainer, bargainer.baseline, outcome, folder)
    return save_policy(bargainer, found, outcome, folder, shared)


def save_policy(
    bargainer: Bargainer,
    served: Shards[Allocation],
    outcome: Outcome,
    folder: Path,
    shared: SharedAnswer | None = None,
) -> Outcome:
    """Write the policy and its effects, and return the outcome with the policy and the advice on it."""
    provider, workers = bargainer.mandate.party, bargainer.workers
    assert isinstance(provider, ContentProvider)
    outcome = with_advice(outcome, provider, served, bargainer.referee.terms.price, workers, shared)
    blocks = workers.hold(provider.blocks)
    save_effects(folder, outcome, provider_effects(blocks, served) | (shared.effects if shared else {}))
    if provider.cluster:  # A `Policy` would bring every user into this process.
        write_policy(folder / POLICY_CSV, provider.catalogue, blocks, served, provider.baseline_rule)
        return outcome
    if len(blocks) > _MANY_BLOCKS:
        return_freed_memory()
    policy = Policy.from_blocks(provider, served)
    policy.save_in(folder)
    return replace(outcome, policy=policy)
