"""Choosing cases, running them a few at a time, and deciding what each result counts as."""

import shlex
import threading
import time
from collections.abc import Collection, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from enum import StrEnum
from fnmatch import fnmatchcase
from pathlib import Path

from qpq_protocol._util.files import read_text
from qpq_protocol._util.text import quoted
from qpq_protocol.conformance.case import Case
from qpq_protocol.conformance.cases import CASES
from qpq_protocol.conformance.counterparty import Counterparty
from qpq_protocol.conformance.duties import Duty
from qpq_protocol.conformance.endings import judge_ending
from qpq_protocol.conformance.failures import Failed, Skipped
from qpq_protocol.conformance.launcher import CaseLauncher
from qpq_protocol.conformance.setup import Setup
from qpq_protocol.errors import InputError
from qpq_protocol.market.model import Role
from qpq_protocol.protocol.rules import Violation

_FIRST_CASE_ALLOWANCE = 3
"""How many time limits the first case gets. It runs alone, since a program may compile or fetch on first use."""


class CaseStatus(StrEnum):
    """How a case came out."""

    PASSED = "passed"
    FAILED = "failed"
    SKIPPED = "skipped"
    EXPECTED_FAILURE = "failed as expected"
    UNEXPECTED_PASS = "passed unexpectedly"


@dataclass(frozen=True)
class Result:
    """One case's status, with what is needed to understand a failure."""

    case: Case
    status: CaseStatus
    detail: str = ""
    seconds: float = 0.0
    command: str = ""
    stderr: str = ""

    @property
    def fails_the_run(self) -> bool:
        return self.status in (CaseStatus.FAILED, CaseStatus.UNEXPECTED_PASS)


def select(patterns: Sequence[str], roles: Collection[Role] = tuple(Role)) -> list[Case]:
    """The cases for those roles that match any of the patterns, or all of them if there is none.

    A pattern is a method's name, or a glob for a case's name or for its rule, such as R503. One that matches
    only in other roles is no mistake, so that one list of patterns serves every role.
    """

    def matches(case: Case, pattern: str) -> bool:
        labels = case.name, f"R{case.rule.number}"
        return pattern == case.setup.method or any(fnmatchcase(label, pattern) for label in labels)

    for pattern in patterns:
        if not any(matches(case, pattern) for case in CASES):
            raise InputError(f"no case matches {quoted(pattern)}; --list shows their names")
    chosen = [case for case in CASES if not patterns or any(matches(case, pattern) for pattern in patterns)]
    if not (cases := [case for case in chosen if case.setup.role in roles]):
        wanted = " or ".join(map(quoted, patterns))
        raise InputError(f"no case matches {wanted} in that role, so there is nothing to run")
    return cases


def read_expected_failures(path: Path) -> set[str]:
    """The names of the cases that a file lists, with one pattern a line. `#` starts a comment."""
    names: set[str] = set()
    lines = read_text(path, "the list of expected failures").splitlines()
    for number, line in enumerate(lines, start=1):
        if pattern := line.partition("#")[0].strip():
            try:
                names.update(case.name for case in select([pattern]))
            except InputError as error:
                raise InputError(f"{path}, line {number}: {error}") from None
    return names


class Runner:
    """Runs cases, and skips those that need a feature which the program lacks."""

    def __init__(
        self, launcher: CaseLauncher, time_limit: float, expected_failures: Collection[str] = ()
    ) -> None:
        self._launcher, self._time_limit, self._expected = launcher, time_limit, expected_failures
        self._features: dict[Role, set[str] | Result] = {}
        self._probing = threading.Lock()

    def run(self, cases: Sequence[Case], jobs: int) -> Generator[Result, None, None]:
        """Yield the results in the order of the cases."""
        for method in {case.setup.method for case in cases}:
            # The suite's own kernels compile outside any time limit.
            self._launcher.nodes(Setup(Role.CP, mediator=Role.MEDIATOR).under(method)).rehearse()
        yield self._result(cases[0], _FIRST_CASE_ALLOWANCE * self._time_limit)
        with ThreadPoolExecutor(jobs) as pool:
            try:
                yield from pool.map(lambda case: self._result(case, self._time_limit), cases[1:])
            except BaseException:
                self._launcher.stop.set()
                raise

    def _result(self, case: Case, time_limit: float) -> Result:
        began = time.monotonic()
        try:
            if probe := self._require_features(case.setup, time_limit):
                result = replace(probe, case=case, detail=f"its features are unknown: {probe.detail}")
            else:
                result = self._play(case, time_limit)
        except Skipped as reason:
            result = Result(case, CaseStatus.SKIPPED, str(reason))
        if case.name in self._expected and result.status is CaseStatus.FAILED:
            result = replace(result, status=CaseStatus.EXPECTED_FAILURE)
        elif case.name in self._expected and result.status is CaseStatus.PASSED:
            result = Result(case, CaseStatus.UNEXPECTED_PASS, "take it off the list of expected failures")
        return replace(result, seconds=time.monotonic() - began)

    def _play(self, case: Case, time_limit: float) -> Result:
        with self._launcher.staged(case, time_limit) as other:
            try:
                case.play(other)
                judge_ending(case, other)
            except (Failed, Violation) as reason:
                return _failure(case, other, reason)
            finally:
                self._note_features(other)
        return Result(case, CaseStatus.PASSED)

    def _require_features(self, setup: Setup, time_limit: float) -> Result | None:
        """Skip the case if the program lacks a feature. Returns the failure if its hello could not be read."""
        if setup.role not in self._launcher.commands:
            raise Skipped("there is no --mediator-command")
        if not setup.features:
            return None
        with self._probing:
            if setup.role not in self._features:
                self._probe(setup.role, time_limit)
        if isinstance(offered := self._features[setup.role], Result):
            return offered
        if missing := setup.features - offered:
            raise Skipped(f"the program's hello lacks {', '.join(sorted(missing))}")
        return None

    def _probe(self, role: Role, time_limit: float) -> None:
        """Start a plain negotiation just to read the hello. A feature's flags could stop the program before it."""
        setup = Setup(role, listens=True, mediator=role if role is Role.MEDIATOR else None)
        case = Case(f"probe-{role}", Duty.TOLERANCE, setup)
        with self._launcher.staged(case, time_limit) as other:
            try:
                other.open()
                while role not in other.negotiation.hellos:
                    other.step()
            except (Failed, Violation) as reason:
                self._features[role] = _failure(case, other, reason)
            self._note_features(other)

    def _note_features(self, other: Counterparty) -> None:
        if hello := other.negotiation.hellos.get(other.setup.role):
            self._features[other.setup.role] = set(hello.features)


def _failure(case: Case, other: Counterparty, reason: Failed | Violation) -> Result:
    detail = f"the program broke a rule: {reason}" if isinstance(reason, Violation) else str(reason)
    other.program.await_exit()  # The call may have broken before a crash had printed its cause.
    command, stderr = shlex.join(other.program.command), other.program.complaints
    return Result(case, CaseStatus.FAILED, detail, command=command, stderr=stderr)
