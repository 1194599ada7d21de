"""Solve at each discount or savings share of a range, and show the gains beside those of the negotiated one."""

import argparse
from pathlib import Path

from qpq_protocol._util.files import make_folder, refuse_existing
from qpq_protocol.bargaining.joint import deliveries_for
from qpq_protocol.cli import flags
from qpq_protocol.cli.measures import show_measures
from qpq_protocol.cli.output import Exit, print_json, warn
from qpq_protocol.cli.solve import add_market, add_observed, load_market
from qpq_protocol.errors import InputError
from qpq_protocol.experiments.measures import write_records
from qpq_protocol.experiments.plots import plot_sweep, require_matplotlib
from qpq_protocol.experiments.sweeps import STEPS, check_sweep, sweep


def configure(parser: argparse.ArgumentParser) -> None:
    add_market(parser)
    parser.add_argument("--steps", type=int, default=STEPS, metavar="N", help=f"how many (default {STEPS})")
    parser.add_argument("--out", type=Path, metavar="DIR", help="write sweep.csv and sweep.png here")
    flags.add_terms(parser)
    add_observed(parser)
    flags.add_json(parser)


def run(args: argparse.Namespace) -> int:
    terms = flags.terms(args)
    check_sweep(terms, args.steps)
    observed = deliveries_for(terms, args.observed)
    if args.out:
        refuse_existing(args.out / "sweep.csv", args.out / "sweep.png")
        make_folder(args.out)
    result = sweep(*load_market(args), terms, args.steps, observed=observed)
    key, label = ("savings_share", "Savings share") if observed else ("discount", "Discount")
    *records, negotiated = (
        dict(zip((key, *row._fields[1:]), row, strict=True)) for row in (*result.rows, result.negotiated)
    )
    if args.out:
        write_records(args.out / "sweep.csv", records)
        try:
            require_matplotlib()
        except InputError as error:
            warn(f"qpq: sweep.png is left out, since {error}")
        else:
            plot_sweep(args.out / "sweep.png", result.rows, negotiated=result.negotiated, varied=label)
    if args.json:
        print_json({"rows": records, "negotiated": negotiated})
    else:
        show_measures([*(("", row) for row in result.rows), ("Negotiated", result.negotiated)], label)
    return Exit.DONE
