"""Set the bargain beside the baseline, cache-friendly recommendations and the best aggregate profit."""

import argparse

from qpq_protocol.cli import flags
from qpq_protocol.cli.measures import show_measures
from qpq_protocol.cli.output import Exit, print_json
from qpq_protocol.cli.solve import add_market, load_market
from qpq_protocol.experiments.comparisons import compare


def configure(parser: argparse.ArgumentParser) -> None:
    add_market(parser)
    flags.add_terms(parser)
    flags.add_json(parser)


def run(args: argparse.Namespace) -> int:
    terms = flags.terms(args)
    schemes = compare(*load_market(args), terms)
    if args.json:
        print_json({name: row._asdict() for name, row in schemes.items()})
    else:
        show_measures((name.replace("_", " ").capitalize(), row) for name, row in schemes.items())
    return Exit.DONE
