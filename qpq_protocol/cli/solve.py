"""Find the fair policy in one place, from both parties' tables."""

import argparse
from pathlib import Path

from qpq_protocol._util.folder import refuse_results
from qpq_protocol.bargaining.joint import deliveries_for
from qpq_protocol.central_solve import solve
from qpq_protocol.cli import flags
from qpq_protocol.cli.summary import conclude
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.progress import activity


def configure(parser: argparse.ArgumentParser) -> None:
    add_market(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="write the policy and the demand here")
    flags.add_terms(parser)
    add_observed(parser)
    for role, party in (("cp", "provider"), ("cdn", "CDN")):
        parser.add_argument(
            f"--min-gain-{role}",
            type=float,
            default=0.0,
            metavar="SHARE",
            help=f"the {party} walks away from less than this share of its profit without a deal",
        )
    parser.add_argument(
        "--caching-method",
        choices=("alternating", "admm"),
        default="alternating",
        help="admm is the paper's: slow, and for one cache and equal sizes",
    )
    flags.add_json(parser)


def add_market(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cp", type=Path, required=True, metavar="DIR", help="the provider's tables")
    parser.add_argument("--cdn", type=Path, required=True, metavar="DIR", help="the CDN's tables")
    flags.add_baseline(parser)


def add_observed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--observed",
        type=Path,
        metavar="TABLE",
        help="with --savings-share: zone, item, cache, gigabytes of all that was delivered in a window without a deal",
    )


def load_market(args: argparse.Namespace) -> tuple[ContentProvider, Cdn]:
    with activity("Reading the tables"):
        cdn = Cdn.load(args.cdn)  # The smaller one first, so that a mistake in it shows at once.
        return ContentProvider.load(args.cp, baseline=args.baseline, price=args.price), cdn


def run(args: argparse.Namespace) -> int:
    terms = flags.terms(args)
    if args.out:
        refuse_results(args.out)
    observed = deliveries_for(terms, args.observed)
    outcome = solve(
        *load_market(args),
        terms,
        observed=observed,
        out=args.out,
        min_gain_cp=args.min_gain_cp,
        min_gain_cdn=args.min_gain_cdn,
        caching_method=args.caching_method,
    )
    return conclude(outcome, as_json=args.json)
