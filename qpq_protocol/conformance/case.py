"""What a case is made of: how the program is started, what is done to it, and how it must end."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal

from qpq_protocol.conformance.counterparty import Counterparty
from qpq_protocol.conformance.duties import Duty
from qpq_protocol.conformance.setup import Setup
from qpq_protocol.protocol.rules import Rule
from qpq_protocol.protocol.states import AnyState

Act = Callable[[Counterparty], None]
"""What the counterparty does in place of its honest step. It must move the negotiation on, or stop playing."""
Script = Mapping[AnyState, Act]


@dataclass(frozen=True)
class Signed:
    """The ending in which both parties sign, for the given `reason` or else for any."""

    agreed: bool = True
    reason: str | None = "converged"
    _: KW_ONLY
    honest: bool = True
    """Whether the counterparty tells the truth, so that a false gap can only be the program's doing."""
    audited: bool = False
    """Whether the output folder must pass `qpq verify`."""


@dataclass(frozen=True)
class Refused:
    """The ending in which the program aborts with the code of the case's rule, or of another that is broken too."""

    also: tuple[Rule, ...] = ()


@dataclass(frozen=True)
class Quiet:
    """The ending in which the program says no more, and stops without an outcome."""

    status: Literal["error", "in_doubt"] = "error"
    exits: tuple[int, ...] = (1,)
    """The exit statuses that it may end with."""


@dataclass(frozen=True)
class Case:
    """One test of one rule."""

    name: str
    rule: Rule | Duty
    setup: Setup
    script: Script = field(default_factory=dict)
    """What to do each time that the negotiation is in one of these states."""
    ending: Signed | Refused | Quiet = Refused()
    _: KW_ONLY
    opening: Act | None = None
    """What to do first, in place of making the calls and exchanging `Sync` frames."""

    def play(self, other: Counterparty) -> None:
        """Have the counterparty follow the script, and be honest wherever the script is silent."""
        (self.opening or Counterparty.open)(other)
        while other.playing and other.negotiation.speaker:
            self.script.get(other.negotiation.state, Counterparty.step)(other)
        if other.playing:
            other.catch_up()
