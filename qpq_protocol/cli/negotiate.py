"""Negotiate with one partner over mutual TLS. After a crash or a time-out, the same command resumes."""

import argparse
import signal
from pathlib import Path

from qpq_protocol._util.folder import is_unfinished, refuse_finished
from qpq_protocol.audit.journal import needs_no_tables
from qpq_protocol.audit.own_log import OwnLog
from qpq_protocol.cli import flags, party_flags, running
from qpq_protocol.cli.output import Exit, say, warn
from qpq_protocol.cli.summary import conclude
from qpq_protocol.errors import InputError
from qpq_protocol.node.link import Link
from qpq_protocol.node.listener import Listener
from qpq_protocol.node.windows import ended_window
from qpq_protocol.outcome import Outcome
from qpq_protocol.transport.dialer import Dialer
from qpq_protocol.transport.options import split_address
from qpq_protocol.transport.proxy import Proxy


def configure(parser: argparse.ArgumentParser) -> None:
    side = parser.add_mutually_exclusive_group(required=True)
    side.add_argument("--listen", metavar="HOST:PORT", help="wait here for one trusted partner")
    side.add_argument("--connect", metavar="HOST:PORT", help="call the partner, or the third party")
    parser.add_argument("--proxy", metavar="URL", help="connect through this HTTP proxy")
    parser.add_argument(
        "--config", type=Path, metavar="FILE.toml", help="read any of these flags from a file"
    )
    parser.add_argument(
        "--reuse-result",
        action="store_true",
        help="report a current result in --out for the same tables, terms and identity, and do not negotiate",
    )
    party_flags.add_party(parser)
    flags.add_json(parser)


def check_address(args: argparse.Namespace) -> None:
    listening = args.listen is not None
    split_address(args.listen if listening else args.connect, listening=listening)
    if listening and args.proxy:
        raise InputError("--proxy works only with --connect")
    if args.max_answers_per_day is not None:
        raise InputError("--max-answers-per-day works only in the file of qpq serve: negotiate answers once")
    if args.proxy:
        Proxy.parse(args.proxy)


def run(args: argparse.Namespace) -> Exit:
    check_address(args)
    outcome = _finish_signed(args) or _negotiate(args)
    if args.reuse_result and (window := ended_window(outcome)):
        raise InputError(
            f"the deal in {args.out} is signed, but cannot be reused: its window, {window}, has ended. "
            "It is never overwritten: choose another place"
        )
    status = conclude(outcome, as_json=args.json)
    if not args.json:
        say(f"The signed statement, the audit log and this side's results are in {args.out}.")
    return status


def _negotiate(args: argparse.Namespace) -> Outcome:
    if not args.reuse_result:
        refuse_finished(args.out)
    peer, wait = party_flags.make_peer(args), running.wait_for_partner(args)
    if args.reuse_result and (earlier := peer.earlier_result()):
        warn(f"Reusing the result in {args.out}")
        return earlier
    if args.listen is not None:
        return running.accept_one(peer.listen(args.listen), wait)
    with running.cancelled_by(signal.SIGINT) as cancel:
        return peer.negotiate(
            args.connect, timeout=wait, progress=running.show_progress, cancel=cancel, proxy=args.proxy
        )


def _finish_signed(args: argparse.Namespace) -> Outcome | None:
    """End a negotiation that this side has already signed, without reading the tables. None for any other."""
    if not is_unfinished(args.out) or not needs_no_tables(OwnLog.read(args.out)):
        return None
    node = running.tableless_node(args)
    warn(f"Finishing the signed negotiation in {args.out}")
    if args.listen is not None:
        return running.accept_one(Listener(node, [node.caller], args.listen), running.wait_for_partner(args))
    link = Link(node.caller, Dialer(args.connect, node.identity, node.trust[node.caller], args.proxy))
    with running.cancelled_by(signal.SIGINT) as cancel:
        return node.run(
            args.out, [link], first_wait=node.limits.connect_timeout, progress=None, cancel=cancel
        )
