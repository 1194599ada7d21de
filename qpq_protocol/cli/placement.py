"""Make the table `placement` for caches that evict, from what they delivered."""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

from qpq_protocol._util.amounts import amount
from qpq_protocol._util.text import counted, quoted
from qpq_protocol.cli import flags
from qpq_protocol.cli.output import Exit, print_json, say
from qpq_protocol.market.eviction.placement import CacheFit, fit_placement

_SHOWN = 20


def configure(parser: argparse.ArgumentParser) -> None:
    for flag, metavar, meaning in (
        ("--data", "DIR", "the CDN's tables, of which only links is read"),
        ("--observed", "TABLE", "zone, item, cache, gigabytes of all that was delivered in a window"),
        ("--sizes", "TABLE", "item, size: the GB that an average play takes, as in the provider's items"),
        ("--out", "FILE", "a new .csv, .tsv or .parquet file, such as DIR/placement.csv"),
    ):
        parser.add_argument(flag, type=Path, required=True, metavar=metavar, help=meaning)
    flags.add_json(parser)


def run(args: argparse.Namespace) -> Exit:
    fitted = fit_placement(args.data, args.observed, args.sizes, out=args.out)
    if args.json:
        print_json({"out": str(args.out), **fitted.as_json()})
    else:
        wrote = f"Wrote {counted(len(fitted.table['item']), 'row')} to {args.out}."
        say("\n".join([wrote, *_describe(fitted.caches), *fitted.notes]))
    return Exit.DONE


def _describe(caches: Sequence[CacheFit]) -> Iterator[str]:
    """A table of the busiest caches."""
    rows: list[tuple[str, ...]] = [("Cache", "GB asked", "Hit ratio", "Misfit", "Titles", "Shares")]
    for fit in sorted(caches, key=lambda fit: -fit.gigabytes)[:_SHOWN]:
        ratios = ("-" if ratio is None else f"{ratio:.1%}" for ratio in (fit.hit_ratio, fit.misfit))
        rows.append((quoted(fit.cache, 40), amount(fit.gigabytes), *ratios, f"{fit.items:,}", fit.basis))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *figures, basis in rows if caches else ():
        yield "  ".join(["", name.ljust(widths[0]), *map(str.rjust, figures, widths[1:]), basis])
    if len(caches) > _SHOWN:
        yield f"  and {len(caches) - _SHOWN:,} more, which --json lists."
