"""All that a party brings to a negotiation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from qpq_protocol.bargaining.caching.placement import require_capacities
from qpq_protocol.bargaining.distributed.consensus import Start
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.observed import Observed
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.protocol.choices import Choices
from qpq_protocol.protocol.method import Method


@dataclass(frozen=True, kw_only=True, repr=False)
class Mandate:
    """A party's method, its choices and its data."""

    method: Method
    choices: Choices
    party: ContentProvider | Cdn
    noisy_copy: ContentProvider | Cdn | None = None
    """If there is one, everything sent comes from it, and the true data decides only the final yes or no."""
    start: Callable[[], Sequence[Start]] | None = None
    """Called when the market is sent, so that a large start is not held for the rest of the negotiation."""
    observed: Observed | None = None
    """A CDN's meters, against which it checks the provider's baseline."""

    def __post_init__(self) -> None:
        if isinstance(self.party, Cdn) and self.choices.terms.caching:
            require_capacities(self.party)

    @property
    def shown(self) -> ContentProvider | Cdn:
        """The data that the party's messages come from."""
        return self.noisy_copy or self.party
