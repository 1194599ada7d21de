"""Negotiate with many partners until SIGTERM. Their settings, tables and certificates reload by themselves."""

import argparse
import logging
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from qpq_protocol._util.lock import FolderInUse
from qpq_protocol.cli import running
from qpq_protocol.cli.output import Exit, failure_as_json, print_json, say, warn
from qpq_protocol.cli.partners import CONCURRENCY, Partners, read_entries, read_settings
from qpq_protocol.cli.summary import describe
from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.node.host import Host, Served
from qpq_protocol.server import Server


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", type=Path, metavar="FILE.toml", help="shared settings, and [partners.NAME] tables"
    )
    parser.add_argument("--listen", metavar="HOST:PORT", help="in place of the file's own")
    parser.add_argument(
        "--probe-listen", metavar="HOST:PORT", help="answer /livez and /readyz here, over plain HTTP"
    )
    parser.add_argument(
        "--refuse-overlap", action="store_true", help="refuse a second deal with a partner for the same hours"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON line for each negotiation")


def run(args: argparse.Namespace) -> Exit:
    settings = read_settings(args.file)
    address, grace = args.listen or settings.get("--listen"), settings.get("--drain-seconds", 60)
    if not isinstance(address, str):
        raise InputError(f'{args.file}: give the address, as listen = "HOST:PORT"')
    if not isinstance(grace, int | float) or not 0 <= grace <= threading.TIMEOUT_MAX:
        raise InputError(f"{args.file}: drain_seconds must be a number, zero or more")
    probe = args.probe_listen or settings.get("--probe-listen")
    if not isinstance(probe, str | None):
        raise InputError(f'{args.file}: probe_listen must be "HOST:PORT"')
    refuse_overlap = args.refuse_overlap or settings.get("--refuse-overlap", False)
    if not isinstance(refuse_overlap, bool):
        raise InputError(f"{args.file}: refuse_overlap must be true or false")
    limits = Limits(
        **{flag[2:].replace("-", "_"): settings[flag] for flag in CONCURRENCY if flag in settings}
    )
    printing = threading.Lock()

    def report(served: Served) -> None:
        with printing:
            _report(served, as_json=args.json)

    with _events_shown(), ExitStack() as stack:
        try:
            partners = Partners(args.file)  # While it reads tables and compiles, a signal ends it at once.
            stop = stack.enter_context(running.cancelled_by(signal.SIGTERM, signal.SIGINT))
            server = Server(
                address,
                partners,
                limits=limits,
                on_end=report,
                refuse_overlap=refuse_overlap,
                probe_address=probe,
            )
        except InputError:
            _finish_signed_folders(args.file, report)
            raise
        if server.probe_address:
            warn(f"Answering probes on {server.probe_address}")
        warn(f"Listening on {server.address}")
        while not stop.wait(0.2):
            pass
        warn("Finishing the negotiations under way")
        server.close(grace)
    return Exit.DONE


def _finish_signed_folders(path: Path, report: Callable[[Served], None]) -> None:
    """Write out the partners' signed folders, for a server that cannot start, say for want of its tables."""
    for entry in read_entries(path):
        with suppress(InputError):
            host = Host(running.tableless_node(entry.parse()))
            for folder in host.unfinished():
                with suppress(FolderInUse):
                    if served := host.finish(entry.name, folder, lambda _: False):
                        report(served)


class _Events(logging.Handler):
    """Prints what the library logs below a warning: reloads, and callers that were told to try later."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.INFO:
            warn(f"qpq: {record.getMessage()}")


@contextmanager
def _events_shown() -> Iterator[None]:
    logger, handler = logging.getLogger("qpq_protocol"), _Events()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _report(served: Served, *, as_json: bool) -> None:
    if as_json:
        result = served.outcome.as_json() if served.outcome else failure_as_json(served.error)
        answers = {} if served.answers_today is None else {"answers_today": served.answers_today}
        print_json({"partner": served.partner, "folder": str(served.folder), **result, **answers})
    else:
        say(
            f"{served.partner}: {describe(served.outcome)[0] if served.outcome else served.error} ({served.folder})"
        )
