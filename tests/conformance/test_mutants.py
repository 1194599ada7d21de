"""The proof that the suite can fail: whatever is switched off in the product, a case for it notices."""

import pytest

from qpq_protocol.conformance.case import Refused
from qpq_protocol.conformance.cases import CASES
from qpq_protocol.conformance.duties import Duty
from qpq_protocol.conformance.launcher import CaseLauncher
from qpq_protocol.conformance.runner import CaseStatus, Runner, select
from qpq_protocol.market.model import Role
from qpq_protocol.protocol.rules import Rule

pytestmark = pytest.mark.usefixtures("mutants")

NOTICED = {
    Duty.MUTUAL_TLS: ("tls/strangers-call-first", "asked for no certificate"),
    Duty.SYNC_FIRST: ("deal/cdn-connects-and-rules", "ticket"),
    Duty.RESEND: ("resume/cp-calls-again", "in its place"),
    Duty.SIGN_ONCE: ("resume/cdn-is-killed", "forgotten a message"),
    Duty.GIVE_UP: ("silence/after-the-hello", "waiting for the program to end the call"),
    Duty.RECEIPT: (
        "resume/last-signature-is-lost",
        "exited while the suite waited for the program to connect",
    ),
    Duty.RELAY: ("mediator/passes-on-an-abort", "without the provider's abort"),
    Duty.KEY_TYPES: ("deal/p384-key", "BAD_SIGNATURE"),
    Duty.TOLERANCE: ("deal/unusual-but-valid", "another transcript"),
    Duty.FRESH_NONCE: ("resume/not-without-the-folder", "one nonce twice"),
    Duty.OWN_MARKET: ("deal/cp-listens", "R451"),
    Duty.NO_USER_IDS: ("deal/cp-connects-and-rules", "R452"),
    Duty.TRUE_REPORT: ("deal/cdn-connects", "R551"),
    Duty.WITHDRAW: ("no-deal/cdn-withdraws", "CDN_PROPOSAL"),
    Duty.MARGINS_STAY: ("mediator/ccr", "R553"),
    Duty.TRUE_SOLUTION: ("mediator/ccr", "R554"),
    Duty.OWN_GAIN: ("harm/cdn-under-ccr", "R651"),
    Duty.TRUE_GAIN: ("deal/cdn-listens-and-cp-rules", "R652"),
    Duty.BOTH_SIGNATURES: ("statement/badly-countersigned", "where it had to stop"),
    Duty.NO_FREE_TEXT: ("decision/negative-gain", "R751"),
    Duty.HEED_ABORT: ("abort/before-the-signatures", "exit status is 3"),
    Duty.RECORDS: ("deal/cdn-listens", "no seal"),
}


def play(folder, mutant, name, time_limit=30.0):
    commands = {role: [mutant, "mediate" if role is Role.MEDIATOR else "negotiate"] for role in Role}
    (result,) = Runner(CaseLauncher(folder, commands), time_limit).run(select([name]), 1)
    return result


@pytest.mark.parametrize("rule", Rule, ids=lambda rule: rule.name)
def test_the_first_case_of_a_rule_fails_when_the_rule_is_not_checked(tmp_path, rule):
    case = next(case for case in CASES if case.rule is rule and isinstance(case.ending, Refused))
    result = play(tmp_path, rule.name, case.name)
    assert result.verdict is CaseStatus.FAILED
    # Only what the program sent counts, so that a slow machine or a broken mutant proves nothing.
    assert "went on with" in result.detail or "aborted with" in result.detail, result


@pytest.mark.parametrize("duty", Duty, ids=lambda duty: duty.name)
def test_a_case_fails_when_a_duty_is_neglected(tmp_path, duty):
    name, symptom = NOTICED[duty]
    result = play(tmp_path, duty.name, name, 2.0 if duty is Duty.GIVE_UP else 30.0)
    assert result.verdict is CaseStatus.FAILED
    assert symptom in result.detail, result


@pytest.mark.parametrize("name", ["deal/cp-connects", "mediator/nan-margin", "forged/no-signature"])
def test_the_wrapper_alone_fails_no_case(tmp_path, name):
    assert play(tmp_path, "intact", name).verdict is CaseStatus.PASSED


@pytest.mark.parametrize(
    ("afterwards", "symptom"),
    [
        ("traceback", "crashed, with exit status 1"),
        ("killed", "crashed, with exit status -9"),
        ("hang", "waiting for the program to exit"),
        ("success", "exit status is 0"),
        ("agreement", "wrote agreement.json"),
    ],
)
def test_the_right_abort_is_no_refusal_without_a_clean_end(tmp_path, afterwards, symptom):
    result = play(tmp_path, afterwards, "forged/no-signature", 2.0 if afterwards == "hang" else 30.0)
    assert result.verdict is CaseStatus.FAILED
    assert symptom in result.detail, result
