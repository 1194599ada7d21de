"""The flags that describe a party's noise."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from qpq_protocol.errors import InputError

if TYPE_CHECKING:
    from qpq_protocol.market.noise.protection import Protection


def add_protection(
    parser: argparse.ArgumentParser,
    about: str = "negotiate on a noisy copy of this side's revenues or link costs",
    key: str = "keeps the noise the same from run to run (default: noise.key in the identity's folder)",
) -> None:
    add = parser.add_argument_group("protection", about).add_argument
    add("--protect", type=float, metavar="DELTA", help="hide differences up to this much money")
    add("--epsilon", type=float, metavar="E", help="how well: the noise has the scale DELTA / E")
    add("--noise-key", type=Path, metavar="FILE", help=key)


def protection(args: argparse.Namespace) -> "Protection | None":
    if args.protect is None and args.epsilon is None and args.noise_key is None:
        return None
    if args.protect is None or args.epsilon is None:
        raise InputError("protection needs both --protect DELTA and --epsilon E")
    # Imported only now, since the tables' modules load slowly.
    from qpq_protocol.market.noise.protection import Protection

    return Protection(args.protect, args.epsilon, key=args.noise_key)
