"""Results as text and as JUnit XML."""

from collections import Counter
from collections.abc import Sequence
from xml.etree import ElementTree

from qpq_protocol._util.text import printable
from qpq_protocol.conformance.case import Case
from qpq_protocol.conformance.runner import CaseStatus, Result

_MARKS = {
    CaseStatus.PASSED: "ok",
    CaseStatus.FAILED: "FAIL",
    CaseStatus.SKIPPED: "skip",
    CaseStatus.EXPECTED_FAILURE: "xfail",
    CaseStatus.UNEXPECTED_PASS: "XPASS",
}
_STDERR_LINES = 5


def title(case: Case) -> str:
    return f"R{case.rule.number}  {case.name}"


def as_text(result: Result) -> str:
    lines = [
        f"{_MARKS[result.verdict]:<6}{title(result.case)}" + (f": {result.detail}" if result.detail else "")
    ]
    if result.fails_the_run:
        lines += [f"      | {line}" for line in result.stderr.splitlines()[-_STDERR_LINES:]]
    return "\n".join(lines)


def summary(results: Sequence[Result], seconds: float) -> str:
    counts = Counter(result.verdict for result in results)
    return (
        ", ".join(f"{counts[verdict]} {verdict}" for verdict in CaseStatus if counts[verdict])
        + f" in {seconds:.0f} s"
    )


def as_junit(results: Sequence[Result], seconds: float) -> bytes:
    """The program's own text goes through `printable`, since XML cannot hold most control characters."""
    suite = ElementTree.Element("testsuite", name="qpq-conformance", tests=str(len(results)), errors="0")
    for result in results:
        group, _, name = result.case.name.partition("/")
        name = f"{name} (R{result.case.rule.number})"
        case = ElementTree.SubElement(
            suite, "testcase", classname=group, name=name, time=f"{result.seconds:.3f}"
        )
        message = printable(f"{result.verdict}: {result.detail}")
        if result.fails_the_run:
            ElementTree.SubElement(case, "failure", message=message).text = printable(result.command)
            ElementTree.SubElement(case, "system-err").text = printable(result.stderr)
        elif result.verdict is not CaseStatus.PASSED:
            ElementTree.SubElement(case, "skipped", message=message)
    suite.set("failures", str(len(suite.findall("*/failure"))))
    suite.set("skipped", str(len(suite.findall("*/skipped"))))
    suite.set("time", f"{seconds:.3f}")
    root = ElementTree.Element("testsuites")
    root.append(suite)
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True)) + b"\n"
