"""Test a program that takes the flags of `qpq negotiate` against the specification, over TLS on loopback."""

import argparse
import math
import shlex
import signal
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

from qpq_protocol._util.files import make_folder, refuse_existing, write_new
from qpq_protocol.cli.output import Exit, say
from qpq_protocol.compute.cores import usable_cores
from qpq_protocol.conformance import report
from qpq_protocol.conformance.launcher import CaseLauncher
from qpq_protocol.conformance.runner import Runner, read_expected_failures, select
from qpq_protocol.errors import InputError
from qpq_protocol.market.model import Role


def configure(parser: argparse.ArgumentParser) -> None:
    action = parser.add_mutually_exclusive_group(required=True).add_argument
    action("--command", metavar='"PROGRAM ARGS"', help='the program to test, such as "qpq negotiate"')
    action("--list", action="store_true", help="print each case's rule and name, and run nothing")
    add = parser.add_argument
    add("--role", choices=("cp", "cdn"), help="only the cases in which the program plays this role")
    add(
        "--mediator-command",
        metavar='"PROGRAM ARGS"',
        help='a third party to test too, such as "qpq mediate"',
    )
    add(
        "--filter",
        action="append",
        default=[],
        metavar="PATTERN",
        help="only the cases of a method, or whose name or rule matches, such as savings, 'proposal/*' or R503; "
        "repeatable",
    )
    add(
        "--expected-failures",
        type=Path,
        metavar="FILE",
        help="one pattern a line; a match that passes fails the run",
    )
    add("--junit", type=Path, metavar="FILE.xml", help="also write the results as JUnit XML")
    add("--time-limit", type=float, default=60.0, metavar="SECONDS", help="for each case (default 60)")
    add(
        "--jobs",
        type=int,
        metavar="N",
        help="cases to run at once (default: one more than the cores, at most 8)",
    )
    add("--keep", type=Path, metavar="DIR", help="keep the tables, and each case's output and logs, here")


def run(args: argparse.Namespace) -> Exit:
    roles = list(Role)
    if args.role:
        roles = [Role(args.role), *[Role.MEDIATOR] * (args.mediator_command is not None)]
    cases = select(args.filter, roles)
    if args.list:
        say("\n".join(map(report.title, cases)))
        return Exit.DONE
    commands = dict.fromkeys((Role.CP, Role.CDN), _words(args.command, "--command"))
    if args.mediator_command is not None:
        commands[Role.MEDIATOR] = _words(args.mediator_command, "--mediator-command")
    jobs = min(usable_cores() + 1, 8) if args.jobs is None else args.jobs
    if jobs < 1 or not 0 < args.time_limit < math.inf:
        raise InputError("--jobs and --time-limit must be positive")
    expected = read_expected_failures(args.expected_failures) if args.expected_failures else set()
    refuse_existing(*filter(None, (args.junit, args.keep)))
    if args.junit:
        make_folder(args.junit.parent)
    began, results = time.monotonic(), []
    with ExitStack() as stack:
        # The programs are in sessions of their own, so a CI system's SIGTERM would leave them running.
        stack.callback(
            signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, signal.default_int_handler)
        )
        folder = args.keep or Path(
            stack.enter_context(tempfile.TemporaryDirectory(prefix="qpq-conformance-"))
        )
        make_folder(folder)
        runner = Runner(CaseLauncher(folder, commands), args.time_limit, expected)
        for result in stack.enter_context(closing(runner.run(cases, jobs))):
            say(report.as_text(result))
            results.append(result)
    seconds = time.monotonic() - began
    if args.junit:
        write_new(args.junit, report.as_junit(results, seconds))
    failed = any(result.fails_the_run for result in results)
    if failed and not args.keep:
        say("The files that those commands name are gone. Add --keep DIR to keep them.")
    say(report.summary(results, seconds))
    return Exit.FAILED if failed else Exit.DONE


def _words(command: str, flag: str) -> list[str]:
    try:
        words = shlex.split(command)
    except ValueError as error:
        raise InputError(f"{flag} cannot be split into words: {error}") from None
    if not words:
        raise InputError(f"{flag} is empty")
    return words
