"""Negotiate with one partner over mutual TLS. After a crash or a time-out, the same command resumes."""

import argparse
import signal
from pathlib import Path

from qpq_protocol._util.folder import refuse_finished
from qpq_protocol.cli import flags, party_flags, running
from qpq_protocol.cli.output import Exit, say
from qpq_protocol.cli.summary import conclude
from qpq_protocol.errors import InputError
from qpq_protocol.transport.options import split_address


def configure(parser: argparse.ArgumentParser) -> None:
    side = parser.add_mutually_exclusive_group(required=True)
    side.add_argument("--listen", metavar="HOST:PORT", help="wait here for one trusted partner")
    side.add_argument("--connect", metavar="HOST:PORT", help="call the partner, or the third party")
    parser.add_argument("--proxy", metavar="URL", help="connect through this HTTP proxy")
    parser.add_argument(
        "--config", type=Path, metavar="FILE.toml", help="read any of these flags from a file"
    )
    party_flags.add_party(parser)
    flags.add_json(parser)


def check_address(args: argparse.Namespace) -> None:
    listening = args.listen is not None
    split_address(args.listen if listening else args.connect, listening=listening)
    if listening and args.proxy:
        raise InputError("--proxy works only with --connect")


def run(args: argparse.Namespace) -> Exit:
    check_address(args)
    refuse_finished(args.out)
    peer = party_flags.make_peer(args)
    if args.listen is not None:
        outcome = running.accept_one(peer.listen(args.listen), args.timeout)
    else:
        with running.cancelled_by(signal.SIGINT) as cancel:
            outcome = peer.negotiate(
                args.connect,
                timeout=args.timeout,
                progress=running.show_progress,
                cancel=cancel,
                proxy=args.proxy,
            )
    status = conclude(outcome, as_json=args.json)
    if not args.json:
        say(f"The signed statement, the audit log and this side's results are in {args.out}.")
    return status
