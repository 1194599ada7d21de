"""Redo the figures and tables of the paper's section 5 from MovieLens ratings (GroupLens)."""

import argparse
from pathlib import Path

from qpq_protocol.cli import flags
from qpq_protocol.cli.output import Exit, print_json, say, warn
from qpq_protocol.experiments.reproduction import reproduce


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("ratings", type=Path, metavar="RATINGS", help="a ratings file, or a release's folder")
    add("--out", type=Path, required=True, metavar="DIR", help="write the figures and tables here")
    add("--users", type=int, metavar="N", help="users to draw (default 100)")
    add("--items", type=int, metavar="N", help="the most rated films to keep (default 6000)")
    add("--seed", type=int, default=0, help="for the users, links and capacities (default 0)")
    flags.add_json(parser)


def run(args: argparse.Namespace) -> int:
    findings = reproduce(
        args.ratings,
        args.out,
        users=args.users,
        items=args.items,
        seed=args.seed,
        progress=lambda part: warn(f"Done: {part.replace('_', ' ')}"),
    )
    if args.json:
        print_json({"findings": [finding._asdict() for finding in findings]})
        return Exit.DONE
    for index, finding in enumerate(findings):
        if not index or finding.observation != findings[index - 1].observation:
            say(f"Observation {finding.observation}")
        say(f"  {finding.measure}: {finding.here} (paper: {finding.paper})")
    say(f"The figures and tables are in {args.out}.")
    return Exit.DONE
