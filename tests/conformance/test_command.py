import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path
from xml.etree import ElementTree

import pytest

from qpq_protocol.cli.main import main
from qpq_protocol.conformance.cases import CASES

pytestmark = pytest.mark.slow


def conformance(capsys, *words):
    status = main(["conformance", *map(str, words)])
    printed = capsys.readouterr()
    return status, printed.out, printed.err


def python(source):
    return shlex.join([sys.executable, "-c", source])


def test_the_list_can_be_filtered_by_name_and_by_rule(capsys):
    assert (
        len(conformance(capsys, "--list")[1].splitlines()) == len({case.name for case in CASES}) == len(CASES)
    )
    status, out, _ = conformance(capsys, "--list", "--filter", "R405", "--filter", "*/reflected")
    assert (status, out) == (0, "R208  order/reflected\nR405  market/nan-in-the-warm-start\n")


@pytest.mark.parametrize("method", ["dcr", "ccr", "tariff", "savings"])
def test_a_methods_name_selects_all_of_its_cases(capsys, method):
    listed = conformance(capsys, "--list", "--filter", method)[1].split()[1::2]
    assert listed == [case.name for case in CASES if case.setup.method == method]
    assert len({name.partition("/")[0] for name in listed}) > 2


def test_a_filter_that_matches_only_in_another_role_leaves_the_others_to_run(capsys):
    words = "--list", "--filter", "R405", "--filter", "statement/bad-signature", "--role"
    assert conformance(capsys, *words, "cp")[:2] == (0, "R603  statement/bad-signature\n")
    assert conformance(capsys, *words, "cdn")[:2] == (0, "R405  market/nan-in-the-warm-start\n")


def test_the_roles_divide_the_parties_cases_between_them(capsys):
    listed = {role: conformance(capsys, "--list", "--role", role)[1].split()[1::2] for role in ("cp", "cdn")}
    assert listed == {role: [case.name for case in CASES if case.setup.role == role] for role in listed}
    with_third = conformance(capsys, "--list", "--role", "cp", "--mediator-command", "true")[1].split()[1::2]
    assert set(with_third) == {case.name for case in CASES} - set(listed["cdn"])


@pytest.mark.usefixtures("mutants")
@pytest.mark.parametrize("role", ["cp", "cdn"])
def test_a_program_is_never_started_in_the_other_role(capsys, role):
    words = "--command", f"only-{role} negotiate", "--filter", "features/*-caching", "--filter", "R308"
    assert "2 passed in" in conformance(capsys, *words, "--role", role)[1]
    assert "2 passed, 2 failed in" in conformance(capsys, *words)[1]


@pytest.mark.parametrize("case", ["deal/cdn-listens", "features/cdn-caching"])
def test_a_crash_is_shown_from_its_start_with_the_command(capsys, case):
    script = "echo starting; echo 'panic: index 7 out of range'; seq 100000; echo 'exit status 2'"
    _, out, _ = conformance(
        capsys, "--command", shlex.join(["sh", "-c", f"({script}) >&2"]), "--filter", case
    )
    lines = [line.strip() for line in out.splitlines()]
    assert lines[1].startswith("$ sh -c ")
    assert " --role cdn " in lines[1]
    assert lines[2:4] == ["| panic: index 7 out of range", "| 1"]
    assert lines[-4:-2] == ["| 100000", "| exit status 2"]
    assert len(lines) < 25


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--list", "--role", "cp", "--filter", "R403"], "no case matches 'R403' in that role"),
        (["--command", "true", "--filter", "nothing/*"], "no case matches 'nothing/*'"),
        (["--command", ""], "--command is empty"),
        (["--command", "'open"], "cannot be split"),
        (["--command", "/no/such/program"], "cannot run '/no/such/program'"),
        (["--command", "true", "--jobs", "0"], "must be positive"),
        (["--command", "true", "--time-limit", "nan"], "must be positive"),
        (["--command", "true", "--junit", __file__], "already exists"),
        (["--command", "true", "--expected-failures", __file__], "line 1: no case matches"),
    ],
)
def test_a_mistake_is_named(capsys, words, cause):
    status, _, err = conformance(capsys, *words)
    assert status == 2
    assert cause in err


@pytest.mark.parametrize("status", [0, 1, 2])
def test_a_program_that_only_exits_passes_no_case(capsys, status):
    command = f"sh -c 'exit {status}'"
    code, out, _ = conformance(capsys, "--command", command, "--mediator-command", command, "--jobs", 8)
    assert code == 1
    assert out.splitlines()[-1].startswith(f"{len(CASES)} failed in "), out


def test_what_a_program_prints_stays_text_in_both_reports(capsys, tmp_path):
    command = python(r"import sys; sys.stderr.buffer.write(b'\x1b[2J<b>&\0\xff')")
    junit = tmp_path / "new" / "report.xml"
    status, out, _ = conformance(capsys, "--command", command, "--filter", "R210", "--junit", junit)
    assert status == 1
    assert "| \\x1b[2J<b>&\\x00" in out
    assert ElementTree.parse(junit).findtext(".//system-err").startswith("\\x1b[2J<b>&\\x00")


@pytest.mark.usefixtures("mutants")
def test_expected_failures_pass_the_run_only_while_they_fail(capsys, tmp_path):
    listed, junit = tmp_path / "known.txt", tmp_path / "report.xml"
    listed.write_text("# Not checked yet.\n\norder/changed-transcript  # R206\n")
    chosen = "--filter", "order/changed-transcript", "--filter", "forged/payload-type", "--filter", "R507"
    words = *chosen, "--expected-failures", listed
    status, out, _ = conformance(capsys, "--command", "TRANSCRIPT negotiate", *words)
    assert status == 0
    assert "1 passed, 1 skipped, 1 failed as expected" in out

    status, out, _ = conformance(capsys, "--command", "intact negotiate", *words, "--junit", junit)
    assert status == 1
    assert "XPASS R206  order/changed-transcript" in out
    suite = ElementTree.parse(junit).find("testsuite")
    assert [suite.get(name) for name in ("tests", "failures", "skipped")] == ["3", "1", "1"]
    assert suite.find("testcase[failure]").get("name") == "changed-transcript (R206)"


@pytest.mark.usefixtures("mutants")
def test_a_feature_that_the_hello_lacks_is_skipped_by_name(capsys, tmp_path):
    words = "--command", "without-features negotiate", "--filter", "features/*", "--keep", tmp_path / "kept"
    status, out, _ = conformance(capsys, *words)
    assert status == 0
    assert "features/cdn-caching: the program's hello lacks caching" in out
    assert "passed" not in out
    assert {path.name for path in (tmp_path / "kept/cases").iterdir()} == {"probe-cp", "probe-cdn"}


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_terminated_run_leaves_no_program_behind(tmp_path):
    note = tmp_path / "pid"
    command = shlex.join(["sh", "-c", f"sleep 600 & echo $! > {note}.new; mv {note}.new {note}; wait"])
    words = [sys.executable, "-m", "qpq_protocol", "conformance", "--command", command]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as run:
        while not note.exists() and run.poll() is None:
            time.sleep(0.05)
        run.send_signal(signal.SIGTERM)
        assert run.communicate(timeout=60)[1] == "qpq: interrupted\n"
    state = Path("/proc", note.read_text().strip(), "stat")
    assert not state.exists() or state.read_text().split()[2] == "Z"
