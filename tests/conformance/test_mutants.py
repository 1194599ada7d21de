"""The proof that the suite can fail: whatever is switched off in the product, a case for it notices."""

import re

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
    Duty.NO_FALLING_BACK: ("tariff/cp-lacks-the-feature", "went on with a terms"),
    Duty.TRUE_GROUPS: ("tariff/groups-ignore-costs", "with other costs, the group of"),
    Duty.TRUE_PLAN: ("tariff/cp-connects", "plan.discounted_gigabytes is"),
    Duty.ENOUGH_USERS: ("tariff/group-for-each-item", "where 0 or at least 3 were due (R564)"),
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


def first_refusals():
    """Each rule's first case in each party's role, or else its first at all.

    A node that overlooks a mismatch may only wait, which would take a time limit to show, so those get one case.
    """
    mismatches, first = (Rule.VERSION, Rule.MEDIATOR, Rule.TERMS_MEET, Rule.FEATURES), {}
    for case in CASES:
        if isinstance(case.rule, Rule) and isinstance(case.ending, Refused):
            by_role = case.rule not in mismatches and case.setup.role is not Role.MEDIATOR
            if by_role or all(case.rule is not rule for rule, _ in first):
                first.setdefault((case.rule, case.setup.role), case)
    assert {rule for rule, _ in first} == set(Rule)
    return list(first.values())


@pytest.mark.parametrize("case", first_refusals(), ids=lambda case: f"{case.rule.name}-{case.setup.role}")
def test_the_first_case_of_a_rule_fails_when_the_rule_is_not_checked(tmp_path, case):
    result = play(tmp_path, case.rule.name, case.name)
    assert result.status is CaseStatus.FAILED
    # Only what the program sent counts, so that a slow machine or a broken mutant proves nothing.
    assert "went on with" in result.detail or "aborted with" in result.detail, result


@pytest.mark.parametrize("duty", Duty, ids=lambda duty: duty.name)
def test_a_case_fails_when_a_duty_is_neglected(tmp_path, duty):
    name, symptom = NOTICED[duty]
    result = play(tmp_path, duty.name, name, 2.0 if duty is Duty.GIVE_UP else 30.0)
    assert result.status is CaseStatus.FAILED
    assert symptom in result.detail, result


@pytest.mark.parametrize(
    ("mutant", "name", "symptom"),
    [
        ("low-reach", "deal/cp-connects", r"in round 1, proposal\.reach is \S+, where at least \S+ was due"),
        ("low-reach", "features/cdn-discount-range", r"in round 1, proposal\.reach is"),
        ("high-leverage", "deal/cdn-listens", r"proposal\.reach is .* for the leverage"),
        ("low-slack", "deal/cdn-listens", r"proposal\.slack is \S+, where at least \S+ was due"),
        (
            "one-group",
            "tariff/cdn-listens",
            r"the cost of 'film-b' in 'north' .* is 0.005, where 0.02 was due",
        ),
        ("whole-items", "deal/cdn-with-partial-shares", r"proposal\.(reach|slack) is"),
        ("whole-items", "tariff/cdn-listens", r"the cost of 'film-c' in 'north' .* is 0.005, where 0.0168"),
        ("lopsided-plan", "tariff/cp-connects", r"plan\.slack is 0\.0, where at least 0\.\d+ was due"),
        ("ENOUGH_USERS", "tariff/too-few-users", r"the outcome is agreed .*, where no_deal \(cp_declined\)"),
        ("OWN_MARKET", "deal/cp-connects", r"the rate of candidate 0 is 1\.\d+, where 0\.\d+ was due"),
        ("false-penalty", "deal/cdn-listens", r"ruling\.penalty is 0\.5, where \d\.\d+ was due"),
        (
            "false-penalty",
            "deal/cp-connects",
            r'FALSE_RULING for R506\nit did not accept ruling {"round": 1,',
        ),
        ("always-anchored", "deal/cp-lacks-anchored-duals", r"R506.*\nruling\.\w+ is|R551"),
        ("never-anchored", "features/cdn-anchored-duals", r"R506.*\nruling\.\w+ is|R551"),
        ("false-assessment", "tariff/cdn-listens", r"assessment\.cdn_gain is 7\.0, where 0\.\d+ was due"),
        ("false-statement", "deal/cdn-listens", r"signature\.statement\.rounds is 99, where \d+ was due"),
        ("false-baseline", "deal/cp-connects", r'market\.baseline_digest is "0{64}", where "\w{64}" was due'),
        ("false-chain", "deal/cdn-listens", r'transcript is "0{64}", where "\w{64}" was due'),
    ],
)
def test_a_false_value_is_shown_beside_the_true_one(tmp_path, mutant, name, symptom):
    result = play(tmp_path, mutant, name)
    assert result.status is CaseStatus.FAILED
    assert re.search(symptom, result.detail), result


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
    assert result.status is CaseStatus.FAILED
    assert symptom in result.detail, result
