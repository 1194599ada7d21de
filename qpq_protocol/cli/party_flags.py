"""The flags that describe one party, and the `Peer` that they stand for."""

import argparse
from functools import cache
from pathlib import Path
from typing import get_args

from qpq_protocol.cli import credentials, flags, protection_flags, running
from qpq_protocol.cli.compile import compile_for
from qpq_protocol.compute.cluster import connect
from qpq_protocol.compute.kernel_list import party_jobs
from qpq_protocol.errors import InputError
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.model import Role
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.node.options import checked_method, mediator_role
from qpq_protocol.peer import Peer
from qpq_protocol.progress import activity
from qpq_protocol.protocol.choices import Choices, Disclosure
from qpq_protocol.protocol.methods.registry import METHODS
from qpq_protocol.protocol.methods.tariff.method import MIN_USERS


def add_party(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--role", choices=["cp", "cdn"], required=True, help="the content provider, or the CDN")
    add("--data", type=Path, required=True, metavar="DIR", help="this side's tables")
    flags.add_baseline(parser)
    credentials.add_identity(parser)
    credentials.add_trust(parser)
    flags.add_terms(parser, negotiated=True)

    add = parser.add_argument_group("mediator").add_argument
    add("--mediator", choices=["cp", "cdn", "third-party"], help="who issues rulings (default: the listener)")
    add(
        "--trust-mediator", type=Path, action="append", metavar="CERT.pem", help="a third party's certificate"
    )
    add("--trust-mediator-name", action="append", metavar="NAME", help="the name to expect, if that is a CA")
    add(
        "--method",
        choices=list(METHODS),
        default="dcr",
        help="tariff sends nothing about users; ccr shows margins to the third party (default dcr)",
    )

    add = parser.add_argument_group("private choices").add_argument
    add(
        "--min-gain", type=float, default=0.0, metavar="SHARE", help="walk away below this gain, such as 0.05"
    )
    add(
        "--disclose",
        choices=get_args(Disclosure),
        default="relative",
        help="how the agreement states the gain",
    )
    add("--exact-costs", action="store_true", help="for a CDN under a tariff: post the costs without noise")
    add(
        "--min-users",
        type=int,
        metavar="K",
        help=f"for a provider under a tariff: the fewest users behind any total (default {MIN_USERS})",
    )
    add(
        "--observed",
        type=Path,
        metavar="TABLE",
        help="for the CDN: zone, item, gigabytes of a like window; it declines a baseline that exceeds them",
    )
    add("--warm-start", type=Path, metavar="DIR", help="for the provider: start from an earlier result")
    protection_flags.add_protection(parser)
    running.add_running(parser)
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
    """One for the life of the command, however many partners use it."""
    return connect(scheduler) if scheduler else None


def choices(args: argparse.Namespace) -> Choices:
    """What `make_peer` would choose, without the tables and the certificates."""
    return Choices(
        role=Role(args.role),
        terms=flags.terms(args),
        mediator=mediator_role(args.mediator),
        knows_mediator=bool(args.trust_mediator),
        exact_costs=args.exact_costs,
        min_users=args.min_users,
        disclose=args.disclose,
        min_gain=args.min_gain,
        observed=args.observed is not None,
        protected=args.protect is not None,
        warm_start=args.warm_start is not None,
        limits=running.limits(args),
    )


def check_mediator_trust(args: argparse.Namespace) -> None:
    if args.trust_mediator_name and not args.trust_mediator:
        raise InputError("--trust-mediator-name needs --trust-mediator")


def make_peer(args: argparse.Namespace, party: ContentProvider | Cdn | None = None) -> Peer:
    """The tables are read last, so that a mistake in a flag or a key is reported at once.

    Kernels are compiled after that, so that a mistake in a table is too.
    """
    terms, identity, trust = flags.terms(args), credentials.identity(args), credentials.trust(args)
    protection = protection_flags.protection(args)
    checked_method(args.method, choices(args))
    check_mediator_trust(args)
    with activity("Reading the tables"):
        party = party or load_party(args)
    peer = Peer(
        party,
        terms,
        identity=identity,
        trust=trust,
        out=args.out,
        mediator=args.mediator,
        trust_mediator=credentials.mediator_trust(args),
        method=args.method,
        exact_costs=args.exact_costs,
        min_users=args.min_users,
        disclose=args.disclose,
        min_gain=args.min_gain,
        observed=args.observed,
        protection=protection,
        warm_start=args.warm_start,
        keep_transcript=args.keep_transcript,
        limits=running.limits(args),
        threads=args.threads,
        cluster=_client(args.scheduler),
    )
    compile_for(party_jobs(args.role, args.method, caching=terms.caching))
    return peer
