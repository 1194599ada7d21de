"""What a failure means: which error this side's caller gets, and which fixed code the other side does."""

from datetime import UTC, datetime
from typing import NamedTuple

from qpq_protocol.errors import (
    AbortedError,
    CounterpartyError,
    InputError,
    NegotiationError,
    StoppedError,
    TermsError,
    TransportError,
)
from qpq_protocol.market.model import Role
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.opening import ROLES, WIRE_ROLES
from qpq_protocol.protocol.rules import NAMES, Refusal, Rule, Violation
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb

_MEANINGS = {
    "UNTRUSTED": "it does not trust a certificate",
    "WRONG_NEGOTIATION": "the two sides do not hold the same negotiation; run both again to start afresh",
    "LIMIT_EXCEEDED": "a limit was exceeded",
    "UNSUPPORTED": "a version or a feature is not supported",
    "TERMS_MISMATCH": "the terms or the roles do not match. Before 0.3.0, it also meant that the window has ended "
    "or is already covered by a deal",
    "OWN_INPUT": "its own data does not fit this market",
    "CANCELLED": "it was cancelled",
    "INTERNAL": "it failed internally",
}
_REFUSALS = {
    Refusal.WINDOW_ENDED: ("TERMS_MISMATCH", "the window has ended"),
    Refusal.WINDOW_TAKEN: ("TERMS_MISMATCH", "it has already signed a deal for some of these hours"),
    Refusal.ANSWERS_USED: ("LIMIT_EXCEEDED", "it has answered this partner as often as it will in 24 hours"),
}
"""For each kind of refusal, its error code and its meaning."""


class RefusedError(TermsError):
    """This side will not go on, although nobody broke a rule."""

    def __init__(self, refusal: Refusal, message: str) -> None:
        super().__init__(message, _REFUSALS[refusal][0])
        self.refusal = refusal


class Failure(NamedTuple):
    """The error to raise on this side, and the abort to send to the other."""

    error: Exception
    abort: pb.Abort | None
    """The abort to send, or None where the negotiation can be resumed."""


def raise_unless_signed(negotiation: Negotiation) -> None:
    if negotiation.refusal:
        raise negotiation.refusal
    if negotiation.abort:
        raise aborted(negotiation.abort)


def aborted(entry: Entry) -> AbortedError:
    abort = entry.message.abort
    code = code_name(abort)
    if abort.rule in _REFUSALS:
        cause = _REFUSALS[Refusal(abort.rule)][1]
        return AbortedError(
            f"{NAMES[entry.sender]} ended the negotiation with {code}: it says that {cause}",
            code,
            is_final=True,
        )
    causes = [_MEANINGS[code]] if code in _MEANINGS else []
    if abort.rule == Rule.CLOCK.number:
        causes = [f"{_clocks_differ()}. Compare it with that of {NAMES[entry.sender]}"]
    elif abort.rule and abort.culprit in ROLES:
        causes.append(f"it says that {NAMES[ROLES[abort.culprit]]} broke rule R{abort.rule}")
    return AbortedError(
        f"{NAMES[entry.sender]} ended the negotiation with {code}: {'; '.join(causes) or 'no more is known'}",
        code,
    )


def settles_doubt(abort: Entry) -> bool:
    """Whether a message ends a doubt. Only the provider's signed word, within this very negotiation, does."""
    return abort.sender is Role.CP and bool(abort.message.negotiation_id)


def code_name(abort: pb.Abort) -> str:
    known = abort.code in pb.ErrorCode.values()
    return pb.ErrorCode.Name(abort.code).removeprefix("ERROR_CODE_") if known else "UNSPECIFIED"


def classify(error: Exception, negotiation: Negotiation, own: Role, culprit: Role) -> Failure:
    if isinstance(error, TransportError | OSError | MemoryError):
        return Failure(error, None)
    if isinstance(error, RefusedError):
        return Failure(error, pb.Abort(code=_abort(error.code).code, rule=error.refusal))
    if isinstance(error, TermsError):  # The other side's hello lacks this side's method.
        return Failure(error, _abort(Rule.FEATURES.code, Rule.FEATURES))
    if not isinstance(error, Violation):
        code = "CANCELLED" if isinstance(error, StoppedError) else "INTERNAL"
        return Failure(error, _abort("OWN_INPUT" if isinstance(error, InputError) else code))
    rule, code = error.rule, error.rule.code
    if error is negotiation.refusal or rule is Rule.SYNC_ROLE:
        return Failure(TermsError(error.detail, code), _abort(code, rule))
    abort = _abort(code, rule, None if rule is Rule.CLOCK else culprit)  # Either clock may be the wrong one.
    if rule is Rule.SYNC_HISTORY:
        return Failure(NegotiationError(f"{error.detail}; run both again to start afresh", code), abort)
    if culprit is own:
        return Failure(InputError(f"this side's own message was not sent: {error}"), abort)
    return Failure(CounterpartyError(_blame(error, negotiation, culprit), code, f"R{rule.number}"), abort)


def _blame(violation: Violation, negotiation: Negotiation, culprit: Role) -> str:
    """The text that blames a node for a violation. For two violations it names the likelier, innocent cause."""
    if violation.rule is Rule.CLOCK and culprit in negotiation.stances:
        theirs = datetime.fromtimestamp(negotiation.stances[culprit].issued_at, UTC)
        return (
            f"{_clocks_differ()}, and {NAMES[culprit]}'s showed {theirs:%F %T} UTC. "
            "Either may be the wrong one"
        )
    blame = f"{NAMES[culprit]} broke the protocol: {violation}"
    if "certificates changed" in violation.detail:
        return f"{blame}. If it has renewed its certificate since this began, run both again to start afresh"
    return blame


def _clocks_differ() -> str:
    now = datetime.now(UTC)
    return f"the two clocks differ too much (R{Rule.CLOCK.number}): this side's shows {now:%F %T} UTC"


def _abort(code: str, rule: Rule | None = None, culprit: Role | None = None) -> pb.Abort:
    return pb.Abort(
        code=pb.ErrorCode.Value(f"ERROR_CODE_{code}"),
        rule=rule.number if rule else 0,
        culprit=WIRE_ROLES[culprit] if culprit else pb.ROLE_UNSPECIFIED,
    )
