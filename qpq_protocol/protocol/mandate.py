"""All that a party brings to a negotiation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from qpq_protocol.bargaining.caching.placement import require_capacities
from qpq_protocol.bargaining.distributed.consensus import Start
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.deliveries import Deliveries
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.protocol.choices import Choices
from qpq_protocol.protocol.method import Method


@dataclass(frozen=True, kw_only=True, repr=False)
class Mandate:
    """A party's choices and its data."""

    method: Method
    """The method that the choices name."""
    choices: Choices
    party: ContentProvider | Cdn
    noisy_copy: ContentProvider | Cdn | None = None
    """The party's data with noise, if any. All that is sent comes from it, and the true data only decides."""
    start: Callable[[], Sequence[Start]] | None = None
    """Loads the warm start. It is called when the market is sent, so that a large start is not held for long."""
    observed: Deliveries | None = None
    """The traffic that this party metered in a window without a deal."""

    def __post_init__(self) -> None:
        if isinstance(self.party, Cdn) and self.choices.terms.caching:
            require_capacities(self.party)

    @property
    def shown(self) -> ContentProvider | Cdn:
        """The data that the party's messages come from."""
        return self.noisy_copy or self.party
