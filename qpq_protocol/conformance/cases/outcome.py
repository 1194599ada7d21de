"""Harmful policies, false decisions and statements, and aborts."""

from collections.abc import Callable
from functools import partial

from qpq_protocol.conformance.case import Case, Quiet, Refused, Script, Signed
from qpq_protocol.conformance.cases.acts import (
    CCR_CDN,
    CCR_CP,
    CDN,
    CP,
    Edit,
    aborts,
    field,
    flipped,
    harmful_policy,
    lies,
    rewritten,
    says,
    unknown_field,
    yes,
)
from qpq_protocol.conformance.counterparty import Counterparty
from qpq_protocol.conformance.duties import Duty
from qpq_protocol.conformance.honest_nodes import UnsignedMessage
from qpq_protocol.protocol.envelope import STATEMENT_TYPE, signed_bytes
from qpq_protocol.protocol.methods.ccr.method import CcrState
from qpq_protocol.protocol.methods.dcr.method import DcrState
from qpq_protocol.protocol.rules import Refusal, Rule
from qpq_protocol.protocol.states import State
from qpq_protocol.v1 import messages_pb2 as pb


def _signs(change: Callable[[bytes], bytes]) -> Edit:
    def edit(move: UnsignedMessage, _: Counterparty) -> None:
        signed = move.message.signature
        signed.statement = change(signed.statement)
        signed.signature = move.identity.sign(signed_bytes(STATEMENT_TYPE, signed.statement))

    return edit


def states(path: str, value: object) -> Edit:
    """Sign a statement in which that field has another value."""
    return _signs(lambda statement: rewritten(pb.Statement, statement, path, value))


def _statement(name: str, edit: Edit, rule: Rule = Rule.STATEMENT) -> Case:
    return Case(f"statement/{name}", rule, CP, {State.CDN_SIGNATURE: lies(edit)})


def _last_signature(name: str, edit: Edit) -> Case:
    script: Script = {State.CP_SIGNATURE: lies(edit)}
    return Case(f"statement/{name}", Duty.BOTH_SIGNATURES, CDN, script, Quiet("in_doubt"))


_HARM: Script = {CcrState.SOLUTION: says(harmful_policy)}

CASES = (
    Case("harm/cp-under-ccr", Duty.OWN_GAIN, CCR_CP, _HARM, Signed(False, "cp_declined")),
    Case(
        "harm/cdn-under-ccr",
        Duty.OWN_GAIN,
        CCR_CDN,
        {**_HARM, State.CP_DECISION: says(yes)},
        Signed(False, "cdn_declined"),
    ),
    Case(
        "harm/cdn-in-every-round",
        Duty.OWN_GAIN,
        CDN,
        {
            State.CP_TERMS: says(field("terms.max_rounds", 3)),
            DcrState.CP_PROPOSAL: says(harmful_policy, field("proposal.slack", 0.0)),
            State.CP_DECISION: says(yes),
        },
        Signed(False, None, honest=False),
    ),
    Case(
        "decision/another-policy",
        Rule.DECISION,
        CDN,
        {State.CP_DECISION: lies(field("decision.policy_digest", flipped))},
    ),
    Case(
        "decision/another-discount",
        Rule.DECISION,
        CP,
        {State.CDN_DECISION: lies(field("decision.discount", 0.2))},
    ),
    Case(
        "decision/negative-gain",
        Duty.NO_FREE_TEXT,
        CDN,
        {State.CP_DECISION: lies(field("decision.gain.relative", -1.0))},
        Refused(also=(Rule.DECISION,)),
    ),
    Case(
        "decision/negative-gain-to-the-cp",
        Duty.NO_FREE_TEXT,
        CP,
        {State.CDN_DECISION: lies(field("decision.gain.relative", -1.0))},
        Refused(also=(Rule.DECISION,)),
    ),
    _statement("another-policy", states("policy_digest", flipped)),
    _statement("another-price", states("terms.price", 0.2)),
    _statement("unknown-field", _signs(lambda statement: statement + unknown_field())),
    _statement("bad-signature", field("signature.signature", flipped), Rule.STATEMENT_SIGNATURE),
    _last_signature("countersigned-on-other-terms", states("discount", 0.5)),
    _last_signature("badly-countersigned", field("signature.signature", flipped)),
    Case("abort/before-the-signatures", Duty.HEED_ABORT, CP, {State.CDN_SIGNATURE: aborts}, Quiet()),
    Case("abort/unknown-code", Duty.HEED_ABORT, CDN, {DcrState.MARKET: partial(aborts, code=999)}, Quiet()),
    Case(
        "abort/refusal",
        Duty.HEED_ABORT,
        CDN,
        {DcrState.MARKET: partial(aborts, code=pb.ERROR_CODE_TERMS_MISMATCH, rule=Refusal.WINDOW_TAKEN)},
        Quiet(exits=(1, 2)),
    ),
    Case("abort/in-place-of-the-last-signature", Duty.HEED_ABORT, CDN, {State.CP_SIGNATURE: aborts}, Quiet()),
)
