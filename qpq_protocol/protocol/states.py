"""The states that every negotiation passes through, and the form of a row in the table of transitions."""

from enum import Enum, StrEnum, auto
from typing import NamedTuple

from qpq_protocol.market.model import Role


class State(Enum):
    """The states before and after a method's own. Each is named for the message that is due."""

    CP_HELLO = auto()
    CDN_HELLO = auto()
    MEDIATOR_HELLO = auto()
    CDN_TERMS = auto()
    CP_TERMS = auto()
    CP_DECISION = auto()
    CDN_DECISION = auto()
    CDN_SIGNATURE = auto()
    CP_SIGNATURE = auto()
    SIGNED = auto()
    REFUSED = auto()
    ABORTED = auto()


class MethodState(Enum):
    """The base of each method's own states, which lie between the terms and the decisions."""


AnyState = State | MethodState


class Body(StrEnum):
    """The messages that all methods share, by their names in the .proto file. None has blocks."""

    HELLO = "hello"
    TERMS = "terms"
    DECISION = "decision"
    SIGNATURE = "signature"
    ABORT = "abort"


class When(StrEnum):
    """What a message turned out to mean, where more than one state can follow it."""

    ALWAYS = ""
    THIRD_PARTY = "third party"
    MISMATCH = "mismatch"
    POLICY = "a policy"
    NO_DEAL = "no deal"


class Transition(NamedTuple):
    """In `state`, `speaker` may send `body`. If it turns out to mean `when`, the next state is `then`."""

    state: AnyState
    speaker: Role
    """Who may send it. MEDIATOR stands for whichever node hosts the mediator."""
    body: str
    when: str
    """A `When`, or after the terms the name of the method that they chose."""
    then: AnyState


OPENING = (
    Transition(State.CP_HELLO, Role.CP, Body.HELLO, When.ALWAYS, State.CDN_HELLO),
    Transition(State.CDN_HELLO, Role.CDN, Body.HELLO, When.ALWAYS, State.CDN_TERMS),
    Transition(State.CDN_HELLO, Role.CDN, Body.HELLO, When.THIRD_PARTY, State.MEDIATOR_HELLO),
    Transition(State.CDN_HELLO, Role.CDN, Body.HELLO, When.MISMATCH, State.REFUSED),
    Transition(State.MEDIATOR_HELLO, Role.MEDIATOR, Body.HELLO, When.ALWAYS, State.CDN_TERMS),
    Transition(State.MEDIATOR_HELLO, Role.MEDIATOR, Body.HELLO, When.MISMATCH, State.REFUSED),
    Transition(State.CDN_TERMS, Role.CDN, Body.TERMS, When.ALWAYS, State.CP_TERMS),
    Transition(State.CP_TERMS, Role.CP, Body.TERMS, When.MISMATCH, State.REFUSED),
)
CLOSING = (
    Transition(State.CP_DECISION, Role.CP, Body.DECISION, When.ALWAYS, State.CDN_DECISION),
    Transition(State.CP_DECISION, Role.CP, Body.DECISION, When.NO_DEAL, State.CDN_SIGNATURE),
    Transition(State.CDN_DECISION, Role.CDN, Body.DECISION, When.ALWAYS, State.CDN_SIGNATURE),
    Transition(State.CDN_DECISION, Role.CDN, Body.DECISION, When.NO_DEAL, State.CDN_SIGNATURE),
    Transition(State.CDN_SIGNATURE, Role.CDN, Body.SIGNATURE, When.ALWAYS, State.CP_SIGNATURE),
    Transition(State.CP_SIGNATURE, Role.CP, Body.SIGNATURE, When.ALWAYS, State.SIGNED),
)
