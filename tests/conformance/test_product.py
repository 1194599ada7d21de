"""The product passes its own suite, as forks of one warm process and, for a few cases, as a user would run it."""

import shlex
import sys

import pytest

from qpq_protocol.cli.main import main
from qpq_protocol.conformance.cases import CASES

QPQ = shlex.join([sys.executable, "-m", "qpq_protocol"])
GROUPS = dict.fromkeys(case.name.partition("/")[0] for case in CASES)


def assert_passes(capsys, program, names):
    commands = "--command", f"{program} negotiate", "--mediator-command", f"{program} mediate"
    filters = [word for name in names for word in ("--filter", name)]
    status = main(["conformance", *commands, *filters, "--jobs", "2", "--time-limit", "120"])
    printed = capsys.readouterr().out
    assert status == 0, printed
    assert printed.splitlines()[-1].startswith(f"{len(names)} passed in "), printed


SLOW_GROUPS = ("deal", "features", "mediator", "resume", "savings", "silence")


@pytest.mark.usefixtures("mutants")
@pytest.mark.parametrize(
    "group", [pytest.param(g, marks=[pytest.mark.slow] * (g in SLOW_GROUPS)) for g in GROUPS]
)
def test_the_product_passes_every_case(group, capsys):
    assert_passes(capsys, "intact", [case.name for case in CASES if case.name.startswith(f"{group}/")])


@pytest.mark.usefixtures("mutants")
def test_a_program_that_lists_no_feature_is_judged_by_the_plain_arithmetic(capsys):
    names = "deal/cp-listens deal/cdn-listens deal/cp-lacks-anchored-duals ruling/false-duals mediator/dcr"
    assert_passes(capsys, "without-features", names.split())


@pytest.mark.slow
def test_the_command_passes_a_case_for_each_way_of_ending(capsys):
    """A fork skips the interpreter's start and its exit, where a thread that was left running would show."""
    names = "deal/cdn-listens no-deal/cp-withdraws forged/sender abort/in-place-of-the-last-signature"
    assert_passes(capsys, QPQ, [*names.split(), "tariff/cp-is-killed", "mediator/ccr"])
