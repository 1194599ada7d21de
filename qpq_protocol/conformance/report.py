"""Results as text and as JUnit XML."""

from collections import Counter
from collections.abc import Sequence
from xml.etree import ElementTree

from qpq_protocol._util.text import printable
from qpq_protocol.conformance.case import Case
from qpq_protocol.conformance.program import CRASH
from qpq_protocol.conformance.runner import CaseStatus, Result

_MARKS = {
    CaseStatus.PASSED: "ok",
    CaseStatus.FAILED: "FAIL",
    CaseStatus.SKIPPED: "skip",
    CaseStatus.EXPECTED_FAILURE: "xfail",
    CaseStatus.UNEXPECTED_PASS: "XPASS",
}
_FIRST_LINES, _LAST_LINES, _LONGEST_LINE = 10, 5, 500


def title(case: Case) -> str:
    return f"R{case.rule.number}  {case.name}"


def as_text(result: Result) -> str:
    heading = f"{_MARKS[result.status]:<6}{title(result.case)}"
    lines = (f"{heading}: {result.detail}" if result.detail else heading).split("\n")
    if result.fails_the_run and result.command:
        lines += [f"$ {result.command}", *(f"| {line[:_LONGEST_LINE]}" for line in _shown(result.stderr))]
    return "\n      ".join(lines)


def _shown(stderr: str) -> list[str]:
    """The first and last lines of the output or its stack trace, since languages put the cause at either end."""
    crash = CRASH.search(stderr)
    lines = stderr[crash.start() if crash else 0 :].splitlines()
    if len(lines) <= _FIRST_LINES + 1 + _LAST_LINES:
        return lines
    return [*lines[:_FIRST_LINES], "...", *lines[-_LAST_LINES:]]


def summary(results: Sequence[Result], seconds: float) -> str:
    counts = Counter(result.status for result in results)
    return (
        ", ".join(f"{counts[status]} {status}" for status in CaseStatus if counts[status])
        + f" in {seconds:.0f} s"
    )


def as_junit(results: Sequence[Result], seconds: float) -> bytes:
    """The results as JUnit XML. The program's text is escaped, since XML cannot hold most control characters."""
    suite = ElementTree.Element("testsuite", name="qpq-conformance", tests=str(len(results)), errors="0")
    for result in results:
        group, _, name = result.case.name.partition("/")
        name = f"{name} (R{result.case.rule.number})"
        case = ElementTree.SubElement(
            suite, "testcase", classname=group, name=name, time=f"{result.seconds:.3f}"
        )
        message = printable(f"{result.status}: {result.detail}")
        if result.fails_the_run:
            ElementTree.SubElement(case, "failure", message=message).text = printable(result.command)
            ElementTree.SubElement(case, "system-err").text = printable(result.stderr)
        elif result.status is not CaseStatus.PASSED:
            ElementTree.SubElement(case, "skipped", message=message)
    suite.set("failures", str(len(suite.findall("*/failure"))))
    suite.set("skipped", str(len(suite.findall("*/skipped"))))
    suite.set("time", f"{seconds:.3f}")
    root = ElementTree.Element("testsuites")
    root.append(suite)
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True)) + b"\n"
