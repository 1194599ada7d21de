"""Draw users' lists from a policy: exactly their number of distinct items, with the agreed probabilities."""

import argparse
import itertools
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from qpq_protocol._util.files import refuse_existing
from qpq_protocol._util.text import counted, quoted
from qpq_protocol.cli import flags
from qpq_protocol.cli.output import Exit, print_json, say
from qpq_protocol.errors import InputError
from qpq_protocol.market.policy import Policy
from qpq_protocol.tables.writer import Column, csv_bytes, write_table

_HEADER = ("user", "item")
_USERS_A_BATCH = 1 << 14


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("policy", type=Path, metavar="POLICY", help="a policy.csv, or the output folder that holds one")
    add("--user", action="append", metavar="ID", help="only this user; may be repeated (default: everyone)")
    add("--seed", type=int, metavar="N", help="the same seed gives the same lists (default: fresh ones)")
    add("--best-first", action="store_true", help="order each list by merit, and not by id")
    add("--out", type=Path, metavar="FILE", help="a new .csv, .tsv or .parquet file (default: print CSV)")
    flags.add_json(parser)


def run(args: argparse.Namespace) -> Exit:
    if args.out:
        refuse_existing(args.out)
    policy = Policy.load(args.policy)
    users = list(dict.fromkeys(args.user or ()))
    if unknown := [user for user in users if user not in policy]:
        raise InputError(*(f"{args.policy} has no user {quoted(user)}" for user in unknown))
    lists = ((user, policy.sample(user, args.seed, best_first=args.best_first)) for user in users or policy)
    if args.out:
        write_table(args.out, _HEADER, _batches(lists))
        count = len(users or policy)
        if args.json:
            print_json({"out": str(args.out), "users": count})
        else:
            say(f"Wrote the lists of {counted(count, 'user')} to {args.out}.")
    elif args.json:
        print_json({"lists": dict(lists)})
    else:
        _print(csv_bytes(_HEADER, _batches(lists)))
    return Exit.DONE


def _batches(lists: Iterator[tuple[str, list[str]]]) -> Iterator[list[Column]]:
    while batch := list(itertools.islice(lists, _USERS_A_BATCH)):
        yield [[user for user, items in batch for _ in items], [item for _, items in batch for item in items]]


def _print(pieces: Iterable[bytes]) -> None:
    """Write CSV to standard output as it is. The writer has already escaped every control character."""
    try:
        sys.stdout.buffer.writelines(pieces)
        sys.stdout.buffer.flush()
    except BrokenPipeError:  # A reader such as `head` has seen enough, and the flush at exit must not fail.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
