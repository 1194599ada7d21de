"""Choosing the subcommand, and turning errors into exit statuses."""

import argparse
import atexit
import gc
import importlib
import io
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from qpq_protocol._util.release import RELEASE
from qpq_protocol.cli.config import with_config
from qpq_protocol.cli.output import Exit, failure_as_json, print_json, progress_shown, warn, warnings_shown
from qpq_protocol.compute.cores import limit_native_pools
from qpq_protocol.errors import AbortedError, InputError, QpqError, TermsError

# A command's module is imported only when it is chosen, which keeps `qpq --help` quick.
COMMANDS = {
    "demo": "run a whole negotiation between two local processes",
    "certs": "make an identity",
    "scenario": "make the tables of a sample market",
    "solve": "find the fair policy from both parties' tables",
    "negotiate": "find it with a partner, without sharing tables",
    "verify": "check an audit log or an agreement offline",
    "check": "find mistakes in one party's tables, identity and flags, offline",
    "report": "make a web page of a result",
    "settle": "work out the rebate owed for delivered traffic",
    "mediate": "be the third party in a negotiation",
    "serve": "negotiate with many partners, until stopped",
    "compile": "compile the solvers ahead of time, as for an image",
    "sample": "draw users' lists from a policy",
    "sweep": "table and plot the gains against the discount",
    "compare": "set the bargain beside the schemes without a discount",
    "leakage": "measure what a counterparty can infer",
    "conformance": "test a program against the specification",
    "reproduce": "make the paper's figures and tables from MovieLens",
}


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # Or gRPC prints a line for every failed handshake.
    limit_native_pools()
    atexit.register(gc.freeze)  # Or the last collection spends a fifth of a second on numba's objects.
    if isinstance(sys.stdout, io.TextIOWrapper):  # A partner's name may not fit this terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _ended_by_sigterm(), warnings_shown(), progress_shown():
            return _run(words)
    except KeyboardInterrupt:
        return _fail(QpqError("interrupted"), words)
    except BrokenPipeError:  # Whoever read the output, such as `head`, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Exit.FAILED
    except (QpqError, OSError) as error:
        return _fail(error, words)


@contextmanager
def _ended_by_sigterm() -> Iterator[None]:
    """Let SIGTERM end process 1 of a container as it ends any other.

    The system drops a signal to that process unless it has a handler.
    """
    if os.getpid() != 1 or threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, _: os._exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _run(words: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="qpq",
        description="A streaming service and its CDN agree on a fair recommendation policy.",
        epilog="Exit status: 0 done, 3 no deal, 2 bad input or usage, 1 anything else.",
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, allow_abbrev=False)
        if words[:1] == [name]:
            module = importlib.import_module(f"qpq_protocol.cli.{name}")
            command.description = module.__doc__
            command.set_defaults(run=module.run)
            module.configure(command)
            words = [name, *with_config(words[1:], command)]
    args = parser.parse_args(words)
    if args.version:
        print("qpq", RELEASE)
        return Exit.DONE
    if "run" not in args:
        parser.print_help(sys.stderr)
        return Exit.BAD_INPUT
    return int(args.run(args))


def _fail(error: Exception, words: list[str]) -> int:
    for line in str(error).splitlines():
        warn(f"qpq: {line}")
    if "--json" in words:
        print_json(failure_as_json(error))
    is_final = isinstance(error, InputError | TermsError) or (
        isinstance(error, AbortedError) and error.is_final
    )
    return Exit.BAD_INPUT if is_final else Exit.FAILED
