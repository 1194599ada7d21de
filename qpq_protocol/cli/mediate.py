"""Act as the third party in one negotiation. Both parties connect with --mediator third-party."""

import argparse

from qpq_protocol.cli import credentials, flags, running
from qpq_protocol.cli.compile import compile_for
from qpq_protocol.cli.output import Exit
from qpq_protocol.cli.summary import conclude
from qpq_protocol.compute.kernel_list import MEDIATOR
from qpq_protocol.peer import Mediator


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--listen", required=True, metavar="HOST:PORT", help="wait here for the two parties")
    credentials.add_identity(parser)
    credentials.add_party_trust(parser)
    running.add_running(parser)
    flags.add_json(parser)


def run(args: argparse.Namespace) -> Exit:
    mediator = Mediator(
        identity=credentials.identity(args),
        trust=credentials.party_trust(args),
        out=args.out,
        keep_transcript=args.keep_transcript,
        limits=running.limits(args),
        threads=args.threads,
    )
    compile_for([MEDIATOR])
    outcome = running.accept_one(mediator.listen(args.listen), running.wait_for_partner(args))
    return conclude(outcome, as_json=args.json)
