"""Flags that several commands share."""

import argparse
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any

from qpq_protocol._util.text import quoted
from qpq_protocol.market.terms import Terms


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")


def add_baseline(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--baseline",
        choices=("revenue", "profit", "relevance", "rank"),
        default="revenue",
        help="what the provider's lists are the top of today, if it has no column baseline (default revenue)",
    )


def add_terms(parser: argparse.ArgumentParser, *, negotiated: bool = False) -> None:
    """Add the flags that `terms` reads. Those about rounds and the window need a partner."""
    group = parser.add_argument_group("terms")
    add = group.add_argument
    add("--price", type=float, required=True, metavar="P", help="what the provider pays per GB")
    add_rebate(group.add_mutually_exclusive_group(required=True).add_argument)
    add("--cp-power", type=float, metavar="SHARE", help="the provider's bargaining power (default 0.5)")
    add("--caching", action="store_true", help="let the CDN also change what its caches hold")
    if negotiated:
        add("--tolerance", type=float, metavar="GAP", help="agree at this certified gap (default 1e-4)")
        add("--max-rounds", type=int, metavar="N", help=f"stop after N rounds (default {Terms.max_rounds})")
        add("--fixed-penalty", type=float, metavar="Q", help="use the paper's constant penalty")
        add("--valid-from", type=moment, metavar="TIME", help="such as 2030-01-31T18:00Z (default: now)")
        add("--valid-hours", type=hours, metavar="H", help="how long the agreement holds (default 24)")


def add_rebate(add: Callable[..., object]) -> None:
    add("--discount", type=discount, metavar="D", help="a share of the price such as 0.3, or a range 0.1:0.4")
    add(
        "--savings-share",
        type=discount,
        metavar="S",
        help="in its place: the part of the metered saving that the CDN pays back, such as 0.5, or a range 0.3:0.7",
    )


def terms(args: argparse.Namespace) -> Terms:
    names = ("savings_share", "cp_power", "caching", "tolerance", "max_rounds", "fixed_penalty", "valid_from")
    given: dict[str, Any] = {name: getattr(args, name, None) for name in names}
    given["valid_for"] = getattr(args, "valid_hours", None)
    return Terms(args.price, args.discount, **{k: v for k, v in given.items() if v is not None})


def discount(text: str) -> float | tuple[float, float]:
    low, colon, high = text.partition(":")
    try:
        return (float(low), float(high)) if colon else float(low)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{quoted(text)} is neither a share such as 0.3 nor a range such as 0.1:0.4"
        ) from None


def moment(text: str) -> datetime:
    return datetime.fromisoformat(text)


def hours(text: str) -> timedelta:
    try:
        return timedelta(hours=float(text))
    except OverflowError:
        raise ValueError(text) from None
