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

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("mutants")]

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
    Duty.FRESH_SALTS: ("salts/cdn", "hello.inputs_commitment is the same in two negotiations"),
    Duty.OWN_MARKET: ("deal/cp-listens", "R451"),
    Duty.NO_USER_IDS: ("deal/cp-connects-and-rules", "R452"),
    Duty.TRUE_REPORT: ("deal/cdn-connects", "R551"),
    Duty.WITHDRAW: ("no-deal/cdn-withdraws", "CDN_PROPOSAL"),
    Duty.NO_FALLING_BACK: ("tariff/cp-lacks-the-feature", "went on with a terms"),
    Duty.TRUE_GROUPS: ("tariff/groups-ignore-costs", "with other costs, the group of"),
    Duty.TRUE_PLAN: ("tariff/cp-connects", "plan.discounted_gigabytes is"),
    Duty.ENOUGH_USERS: ("tariff/group-for-each-item", "where 0 or at least 3 were due (R564)"),
    Duty.TRUE_POSTING: ("savings/cdn-listens", "the reference cost of 'north' is"),
    Duty.TRUE_OFFER: ("savings/cp-connects", "offer.saving is 3.8, where 3.4 was due"),
    Duty.ENOUGH_CHANGES: ("savings/too-few-users", "where no_deal (cp_declined) was due"),
    Duty.NOTHING_ELSE: ("savings/cp-listens", "the offer holds a field that the protocol does not have"),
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
        ("uncounted-change", "tariff/few-users-behind-a-change", r"behind the change in group \d are 3,"),
        (
            "uncounted-remainder-baseline",
            "tariff/*-remainders-baseline",
            r"remainder\.baseline_gigabytes are 1,",
        ),
        ("uncounted-remainder-policy", "tariff/*-remainders-policy", r"remainder\.policy_gigabytes are 1,"),
        ("uncounted-remainder-change", "tariff/*-remainders-change", r"remainder\.policy_cost are 1,"),
        ("any-moved", "plan/less-moved-than-the-net-change", "went on with"),
        ("any-moved", "plan/more-moved-than-there-is", "went on with"),
        ("any-discounted", "plan/more-moved-than-discounted", "went on with"),
        ("any-discounted", "plan/more-discounted-than-there-is", "went on with"),
        ("zero-salt", "tariff/cp-connects", "the policy's salt 0{64} is not random"),
        ("zero-salt", "savings/cp-connects", "the policy's salt 0{64} is not random"),
        ("one-salt", "tariff/cp-connects", "the baseline has the policy's salt"),
        ("nonce-as-salt", "savings/cp-connects", "the policy's salt is in a message"),
        ("constant-policy-salts", "salts/cp-under-a-tariff", r"catalogue\.baseline_commitment is the same"),
        ("constant-gain-salt", "salts/cp-under-savings", r"decision\.gain\.commitment is the same"),
        ("takes-dear-caches", "deal/cdn-with-a-dear-cache", r"R551|R652"),
        (
            "takes-dear-caches",
            "tariff/cdn-with-a-dear-cache",
            r"in 'south' .* is 0\.07, where 0\.055 was due",
        ),
        ("takes-dear-caches", "savings/cp-connects", "R572"),
        ("hides-dear-links", "savings/cdn-listens", r"the list of links of 'south' is \['origin', 'south'\]"),
        ("long-plays", "savings/cdn-listens", r"the GB a play of 'north' is \S+, where \S+ was due"),
        (
            "whole-items",
            "savings/cdn-listens",
            r"the share of 'film-c' in 'north' is 1\.0, where 0\.5 was due",
        ),
        ("TRUE_GAIN", "savings/cdn-connects", r"decision\.gain\.relative is \S+, where \S+ was due"),
        ("gain-before-the-rebate", "savings/cp-connects", r"offer\.cdn_gain is 4\.1, where 2\.0 was due"),
        ("lopsided-offer", "savings/cp-range-of-shares", r"the offer falls \S+ short of the one at \d+%"),
        ("discloses-unasked", "savings/cp-connects", r"decision\.gain\.relative is disclosed unasked"),
        ("limits-of-its-own-size", "savings/other-users", r"hello\.limits is {'users': 12, .* {'users': 24,"),
        ("one-user-fewer", "savings/too-few-users", "the outcome is agreed"),
        ("one-user-more", "savings/just-enough-users", "the outcome is no_deal"),
        ("savings-to-anyone", "savings/cp-lacks-the-feature", "went on with a terms"),
        ("finite-gap", "savings/cdn-listens", r'assessment\.gap is 0\.0, where "inf" was due'),
        ("finite-gap", "mediator/savings", r'assessment\.gap is 0\.0, where "inf" was due'),
        ("POSTING", "mediator/false-posting", "went on with"),
        ("OFFER", "mediator/false-offer", "went on with"),
        ("TARIFF_SIZE", "savings-posting/own-is-too-large", "went on with"),
        ("DECISION", "savings/yes-to-another-share", "went on with"),
    ],
)
def test_a_false_value_is_shown_beside_the_true_one(tmp_path, mutant, name, symptom):
    result = play(tmp_path, mutant, name)
    assert result.status is CaseStatus.FAILED
    assert re.search(symptom, result.detail), result


@pytest.mark.parametrize(
    "name", ["tariff/few-users-behind-a-change", *(c.name for c in select(["*-remainders-*"]))]
)
def test_the_plainest_folding_that_counts_every_figure_passes(tmp_path, name):
    """So the cases ask for the counting, and not for this implementation's choice of groups."""
    result = play(tmp_path, "counts-everything", name)
    assert result.status is CaseStatus.PASSED, result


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
