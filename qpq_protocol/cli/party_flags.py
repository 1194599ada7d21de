"""The flags that describe one party, and the `Peer` that they stand for."""

import argparse
from dataclasses import fields
from functools import cache
from pathlib import Path

from qpq_protocol.cli import choice_flags, credentials, flags, protection_flags, running
from qpq_protocol.cli.compile import compile_for
from qpq_protocol.compute.cluster import connect
from qpq_protocol.compute.kernel_list import party_jobs
from qpq_protocol.errors import InputError
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.model import Role
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.node.options import check_choices
from qpq_protocol.peer import Peer, Place
from qpq_protocol.progress import activity
from qpq_protocol.protocol.choices import DEFAULT_METHOD, MEDIATORS, Choices
from qpq_protocol.protocol.methods.registry import METHODS


def add_party(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--role", choices=["cp", "cdn"], required=True, help="the content provider, or the CDN")
    add("--data", type=Path, required=True, metavar="DIR", help="this side's tables")
    flags.add_baseline(parser)
    credentials.add_identity(parser)
    credentials.add_trust(parser)
    flags.add_terms(parser, negotiated=True)

    add = parser.add_argument_group("mediator").add_argument
    add("--mediator", choices=list(MEDIATORS), help="who issues rulings (default: the listener)")
    add(
        "--trust-mediator", type=Path, action="append", metavar="CERT.pem", help="a third party's certificate"
    )
    add("--trust-mediator-name", action="append", metavar="NAME", help="the name to expect, if that is a CA")
    add(
        "--method",
        choices=list(METHODS),
        default=DEFAULT_METHOD,
        help="savings pays on the metered saving, and sends no user's list; tariff sends totals; ccr shows margins to "
        f"the third party (default {DEFAULT_METHOD})",
    )

    add = parser.add_argument_group("private choices").add_argument
    add(
        "--min-gain",
        type=float,
        default=Choices.min_gain,
        metavar="SHARE",
        help="walk away below this gain, such as 0.05",
    )
    choice_flags.add_what_crosses(add)
    add("--warm-start", type=Path, metavar="DIR", help="for the provider: start from an earlier result")
    protection_flags.add_protection(parser)
    running.add_running(parser)
    parser.add_argument(
        "--max-answers-per-day",
        type=int,
        metavar="N",
        help="in the file of qpq serve, for a provider: the most tariffs or postings to answer for one partner "
        f"(default: {METHODS['savings'].answers_per_day} under the savings method, and otherwise no limit)",
    )
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="compute on the Dask cluster with this scheduler"
    )


def load_party(args: argparse.Namespace) -> ContentProvider | Cdn:
    if args.role == "cdn":
        if args.baseline != "revenue":
            raise InputError("--baseline is the provider's choice")
        return Cdn.load(args.data, limits=running.limits(args))
    return ContentProvider.load(
        args.data,
        baseline=args.baseline,
        price=args.price,
        limits=running.limits(args),
        cluster=_client(args.scheduler),
    )


@cache
def _client(scheduler: str | None) -> object:
    """The Dask client for a scheduler, if one is named. All partners share it for the life of the command."""
    return connect(scheduler) if scheduler else None


def choices(args: argparse.Namespace) -> Choices:
    """The options that the flags stand for. A flag with the name of one of them is taken as it is."""
    built = {
        "role": Role(args.role),
        "terms": flags.terms(args),
        "knows_mediator": bool(args.trust_mediator),
        "protection": protection_flags.protection(args),
        "limits": running.limits(args),
    }
    named = {field.name: getattr(args, field.name) for field in fields(Choices) if field.name in args}
    return Choices(**named | built)


def check_mediator_trust(args: argparse.Namespace) -> None:
    if args.trust_mediator_name and not args.trust_mediator:
        raise InputError("--trust-mediator-name needs --trust-mediator")


def make_peer(args: argparse.Namespace, party: ContentProvider | Cdn | None = None) -> Peer:
    """Build the `Peer` that the flags describe, and compile its kernels.

    The quick steps come first, so that a mistake is reported at once: flags and keys, then tables, then kernels.

    Kernels are compiled after that, so that a mistake in a table is too.
    """
    chosen, identity, trust = choices(args), credentials.identity(args), credentials.trust(args)
    check_choices(chosen)
    check_mediator_trust(args)
    with activity("Reading the tables"):
        party = party or load_party(args)
    place = Place(
        identity,
        trust,
        credentials.mediator_trust(args),
        args.out,
        args.keep_transcript,
        args.threads,
        _client(args.scheduler),
    )
    peer = Peer._of(party, chosen, place)
    compile_for(party_jobs(chosen.role, chosen.method, caching=chosen.terms.caching))
    return peer
