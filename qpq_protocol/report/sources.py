"""Whose word a figure is, where the reader has not worked it out alone."""

from qpq_protocol.outcome import REASONS, Outcome
from qpq_protocol.protocol.methods.registry import METHODS

_BY_NAME = {str(name): method for name, method in METHODS.items()}
_PROVIDER, _CDN = 0, 1


def source_of_fairness(outcome: Outcome) -> str | None:
    """Whose unchecked word it is that the policy is fair, or that none exists. None after `solve`."""
    if not (method := _BY_NAME.get(outcome.method or "")):
        return None
    if method.posts_costs and _is_own(outcome, _PROVIDER):
        return "the CDN's word on its costs and caches"
    return method.fairness_rests_on


def source_of_gain(outcome: Outcome, side: int) -> str | None:
    """Words to follow one party's gain, by its place in `Gains`. None if the reader has both parties' tables."""
    if not (method := _BY_NAME.get(outcome.method or "")):
        return None
    if side == _CDN and method.shares_savings:
        return "by the provider's forecast"
    if not _is_own(outcome, side):
        return "by its own unchecked word"
    return "on the traffic that the provider declares" if side == _CDN else None


def why_no_deal(outcome: Outcome) -> str:
    """The reason in words, with whose word it is if it claims that no deal exists."""
    word = source_of_fairness(outcome) if outcome.reason.endswith("_gain") else None
    return f"{REASONS[outcome.reason]}, by {word}" if word else REASONS[outcome.reason]


def _is_own(outcome: Outcome, side: int) -> bool:
    """Whether the outcome is that party's own, as only a party itself knows its profit without a deal."""
    return outcome.baseline_utility[side] is not None
