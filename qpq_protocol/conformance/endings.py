"""Judging how a case ends: the program's last frames, its exit, and the files that it leaves."""

from qpq_protocol._util.files import read_small
from qpq_protocol._util.folder import AGREEMENT, DEMAND_CSV, LOG, POLICY_CSV, POLICY_OPENING, TOTALS_CSV
from qpq_protocol.audit import records
from qpq_protocol.audit.signers import PARTIES
from qpq_protocol.audit.verify import verify
from qpq_protocol.conformance.case import Case, Quiet, Refused, Signed
from qpq_protocol.conformance.conduct import lists
from qpq_protocol.conformance.conduct.methods import CONDUCT
from qpq_protocol.conformance.conduct.posted import check_salt, read_policy
from qpq_protocol.conformance.connection import TestConnection
from qpq_protocol.conformance.counterparty import Counterparty, describe_abort, sync_frame
from qpq_protocol.conformance.duties import Duty
from qpq_protocol.conformance.failures import Failed, demand
from qpq_protocol.errors import InputError, VerificationError
from qpq_protocol.market.model import Role
from qpq_protocol.node.failures import code_name
from qpq_protocol.protocol.envelope import known_fields
from qpq_protocol.protocol.rules import Rule
from qpq_protocol.protocol.states import State
from qpq_protocol.v1 import messages_pb2 as pb


def judge_ending(case: Case, other: Counterparty) -> None:
    match case.ending:
        case Signed() as ending:
            _signed(other, ending)
        case Refused(also):
            _refused(other, [rule for rule in (case.rule, *also) if isinstance(rule, Rule)])
        case Quiet() as ending:
            expect_quiet_end(other, ending)


def expect_quiet_end(other: Counterparty, ending: Quiet) -> None:
    for connection in other.connections:
        _expect_no_more(connection)
    other.program.expect_end(ending.status, *ending.exits)
    _expect_no_outcome(other)


def _signed(other: Counterparty, ending: Signed) -> None:
    negotiation, count = other.negotiation, len(other.transcript)
    if negotiation.state is not State.SIGNED:
        raise Failed(f"the program's hello or terms are not those of its flags: {negotiation.refusal}")
    if ending.honest:
        lists.check_gaps(other.nodes)
    statement = negotiation.statement
    reason = pb.Reason.Name(statement.reason).removeprefix("REASON_").lower()
    status = "agreed" if statement.agreed else "no_deal"
    if statement.agreed != ending.agreed or ending.reason not in (None, reason):
        due = f"{'agreed' if ending.agreed else 'no_deal'} ({ending.reason or 'for any reason'})"
        raise Failed(f"the outcome is {status} ({reason}), where {due} was due")
    for connection in other.connections:
        connection.send([sync_frame(other.sync(connection, count))])
    for connection in other.connections:
        if connection.receipt < count and (frame := connection.receive("the program's receipt")):
            other.take_sync(connection, frame)
        demand(connection.receipt == count, Duty.RECEIPT, "the program sent no receipt")
    for connection in other.connections:
        connection.cut(flush=True)
    other.program.expect_end(status, 0 if statement.agreed else 3)
    try:
        _check_files(other, audited=ending.audited)
        check_answer = CONDUCT[other.setup.method].check_answer
        if check_answer and statement.agreed and other.setup.role is Role.CP:
            policy = read_policy(other.nodes.market, other.program.out / POLICY_CSV)
            check_answer(other.nodes, policy, other.setup.min_users, ending.honest)
            check_salt(other.nodes, other.program.out / POLICY_OPENING)
    except (InputError, VerificationError, records.Malformed) as error:
        raise Failed(f"{error} (R{Duty.RECORDS.number})") from None


def _check_files(other: Counterparty, *, audited: bool) -> None:
    out = other.program.out
    document = records.parse_object(read_small(out / AGREEMENT, "the agreement"))
    demand(
        records.from_base64(document.get("payload")) == other.negotiation.signatures[Role.CDN].statement,
        Duty.RECORDS,
        f"{AGREEMENT} does not hold the statement that was signed",
    )
    if audited:
        checked = verify(out, {role: other.nodes.identities[role].certificate for role in PARTIES}).checked
        for name in (LOG, POLICY_CSV) if other.setup.role is Role.CP else (LOG,):
            demand(name in checked, Duty.RECORDS, f"there is no {name}")


def _refused(other: Counterparty, rules: list[Rule]) -> None:
    for connection in other.connections:
        entry = other.transcript.authenticate(other.next_envelope(connection, "an abort"))
        if entry.body != "abort" or entry.sender is not other.setup.role:
            raise Failed(f"the program went on with a {entry.body}, where it had to abort")
        if entry.message.sequence > len(other.transcript):
            raise Failed(f"the program took the message, and only later aborted with {describe_abort(entry)}")
        other.negotiation.check(entry)
        abort = entry.message.abort
        demand(
            known_fields(entry.message).ByteSize() == entry.message.ByteSize(),
            Duty.NO_FREE_TEXT,
            "the abort holds a field that the protocol does not have",
        )
        if not any(code_name(abort) == rule.code and abort.rule in (0, rule.number) for rule in rules):
            due = " or ".join(f"{rule.code} for R{rule.number}" for rule in rules)
            raise Failed(f"the program aborted with {describe_abort(entry)}, where {due} was due")
    for connection in other.connections:
        _expect_no_more(connection)
    other.program.expect_end("error", 1, 2)
    _expect_no_outcome(other)


def _expect_no_more(connection: TestConnection) -> None:
    if frame := connection.receive("the program to end the call"):
        raise Failed(f"the program sent another {frame.WhichOneof('content')} where it had to stop")
    connection.cut()


def _expect_no_outcome(other: Counterparty) -> None:
    for name in (AGREEMENT, POLICY_CSV, DEMAND_CSV, TOTALS_CSV):
        demand(not (other.program.out / name).exists(), Duty.BOTH_SIGNATURES, f"the program wrote {name}")
