"""What the commands that run a node share: their limits, live progress, and Ctrl-C."""

import argparse
import math
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from qpq_protocol.cli import credentials
from qpq_protocol.cli.output import warn
from qpq_protocol.limits import Limits
from qpq_protocol.market.model import Role, counterparty
from qpq_protocol.node.listener import Listener
from qpq_protocol.node.run import Node
from qpq_protocol.outcome import Outcome, Progress

_SIZES = ("max_users", "max_candidates", "max_items", "max_zones", "max_tariff_size")


def add_running(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("running").add_argument
    add(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="the log and the results; resumed if unfinished",
    )
    add("--keep-transcript", action="store_true", help="keep every block in blocks.bin, for audits")
    add(
        "--connect-timeout",
        type=float,
        metavar="SECONDS",
        help=f"give up on a partner that does not appear (default: {Limits.connect_timeout:g}; a listener never)",
    )
    add(
        "--idle-timeout",
        type=float,
        metavar="SECONDS",
        help=f"give up on a partner that has gone silent (default: {Limits.timeout:g})",
    )
    add("--timeout", type=float, metavar="SECONDS", help="sets both of those, where they are not given")
    add(
        "--deadline", type=float, metavar="SECONDS", help="give up on a negotiation that takes so long in all"
    )
    add(
        "--threads",
        type=int,
        metavar="N",
        help="threads to compute on (default: one a core, within the CPU quota)",
    )
    for name in _SIZES:
        add(f"--{name.replace('_', '-')}", type=int, metavar="N", help=f"default {getattr(Limits, name):,}")


def limits(args: argparse.Namespace) -> Limits:
    given = {name: getattr(args, name) for name in (*_SIZES, "deadline")}
    given["max_answers_per_day"] = getattr(args, "max_answers_per_day", None)
    given["connect_timeout"] = wait_for_partner(args)
    given["timeout"] = args.timeout if args.idle_timeout is None else args.idle_timeout
    return Limits(**{name: value for name, value in given.items() if value is not None})


def wait_for_partner(args: argparse.Namespace) -> float | None:
    """The seconds to wait for the partner's first call, or None for the default."""
    wait: float | None = args.timeout if args.connect_timeout is None else args.connect_timeout
    return wait


def tableless_node(args: argparse.Namespace) -> Node:
    """The party that the flags describe, as far as finishing a signed folder needs it."""
    role = Role(args.role)
    trust = {counterparty(role): credentials.trust(args)}
    if args.trust_mediator or args.mediator == "third-party":
        trust[Role.MEDIATOR] = credentials.mediator_trust(args) or trust[counterparty(role)]
    return Node(role, credentials.identity(args), trust, args.out, limits(args), args.keep_transcript)


def accept_one(listener: Listener, timeout: float | None) -> Outcome:
    with listener, cancelled_by(signal.SIGINT) as cancel:
        warn(f"Listening on {listener.address}")
        return listener.accept(timeout=timeout, progress=show_progress, cancel=cancel)


def show_progress(step: Progress) -> None:
    if sys.stderr.isatty():
        standing = f"gap {step.gap:.1e}" if math.isfinite(step.gap) else "not yet good for both"
        warn(f"round {step.round:3}   disagreement {step.primal_residual:<9.3g} {standing}")


@contextmanager
def cancelled_by(*signals: signal.Signals) -> Iterator[threading.Event]:
    """Yield an event that the first such signal sets, so that the other side can be told. A second acts as usual."""
    cancel = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield cancel
        return

    def restore() -> None:
        for number, handler in before.items():
            signal.signal(number, handler)

    def handle(*_: object) -> None:
        cancel.set()
        restore()

    before = {number: signal.signal(number, handle) for number in signals}
    try:
        yield cancel
    finally:
        restore()
