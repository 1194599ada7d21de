"""Write the tables of a sample market into the folders DIR/cp and DIR/cdn."""

import argparse
from pathlib import Path

from qpq_protocol._util.files import refuse_existing
from qpq_protocol.cli import flags
from qpq_protocol.cli.output import Exit, print_json, say
from qpq_protocol.experiments.scenarios import movielens, synthetic
from qpq_protocol.experiments.scenarios.scenario import save_table
from qpq_protocol.experiments.scenarios.traffic import expected_deliveries

_PARAMETERS = "users items candidates slots zones caches caches_per_user cache_size revenue seed"


def configure(parser: argparse.ArgumentParser) -> None:
    kinds = parser.add_subparsers(title="kinds", dest="kind", required=True)

    real = kinds.add_parser(
        "movielens", help="the paper's Scenario I, from your copy of MovieLens", allow_abbrev=False
    )
    real.add_argument("ratings", metavar="RATINGS", help="ratings.csv, ratings.dat or u.data, from GroupLens")
    real.add_argument("--users", type=int, metavar="N", help="users, drawn at random (default 100)")
    real.add_argument("--items", type=int, metavar="N", help="the most rated films (default 6000)")
    real.add_argument("--candidates", type=int, metavar="N", help="each user's best films (default: all)")

    made = kinds.add_parser("synthetic", help="a random market of any size", allow_abbrev=False)
    made.add_argument("--users", type=int, metavar="N", required=True, help="the number of users")
    made.add_argument("--items", type=int, metavar="N", help="the catalogue's size (default 2000)")
    made.add_argument("--candidates", type=int, metavar="N", help="candidates a user (default 50)")
    made.add_argument("--zones", type=int, metavar="N", help="network locations (default 50)")

    for kind in (real, made):
        add = kind.add_argument
        add("--slots", type=int, metavar="N", help="recommendations a user (default 5)")
        add("--caches", type=int, metavar="N", help="caches besides the origin (default 9)")
        add("--caches-per-user", type=int, metavar="N", help="caches that a user reaches (default 2)")
        add("--cache-size", type=span, metavar="LOW:HIGH", help="share of the catalogue (default 0.01:0.04)")
        add("--revenue", type=span, metavar="LOW:HIGH", help="at relevance 0 and 1 (default 0.15:0.24)")
        add("--seed", type=int, metavar="N", help="the same seed gives the same market (default 0)")
        add("--format", choices=["csv", "parquet"], default="csv", help="of the tables (default csv)")
        add("--out", type=Path, metavar="DIR", required=True, help="where to make the two folders")
        add(
            "--deliveries",
            action="store_true",
            help="also write DIR/deliveries.csv: the traffic without a deal",
        )
        flags.add_json(kind)


def run(args: argparse.Namespace) -> Exit:
    cp, cdn = args.out / "cp", args.out / "cdn"
    deliveries = args.out / f"deliveries.{args.format}"
    refuse_existing(cp, cdn, *[deliveries] * args.deliveries)
    given = {name: value for name in _PARAMETERS.split() if (value := getattr(args, name, None)) is not None}
    scenario = movielens(args.ratings, **given) if args.kind == "movielens" else synthetic(**given)
    scenario.save(args.out, args.format)
    if args.deliveries:
        save_table(deliveries, expected_deliveries(scenario.provider(), scenario.cdn()))
    users, items = len(scenario.users["user"]), len(scenario.items["item"])
    if args.json:
        print_json({"cp": str(cp), "cdn": str(cdn), "users": users, "items": items})
    else:
        say(f"Wrote a market of {users:,} users and {items:,} items to {cp} and {cdn}.")
    return Exit.DONE


def span(text: str) -> float | tuple[float, float]:
    """Parse a number or a range, written like a discount. Argparse puts this function's name in its error."""
    return flags.discount(text)
