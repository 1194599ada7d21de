"""The flags that decide what crosses, which a negotiation and its rehearsal share."""

from collections.abc import Callable
from pathlib import Path
from typing import get_args

from qpq_protocol.protocol.choices import DEFAULT_DISCLOSURE, MIN_USERS, Disclosure


def add_what_crosses(add: Callable[..., object]) -> None:
    add(
        "--disclose",
        choices=get_args(Disclosure),
        default=DEFAULT_DISCLOSURE,
        help="how the agreement states the gain (default relative; for a provider under savings, commitment)",
    )
    add(
        "--exact-costs",
        action="store_true",
        help="for a CDN under savings or a tariff: post the costs without noise",
    )
    add(
        "--min-users",
        type=int,
        metavar="K",
        help=f"for a provider under savings or a tariff: the fewest users behind any figure (default {MIN_USERS})",
    )
    add(
        "--observed",
        type=Path,
        metavar="TABLE",
        help="zone, item, cache, gigabytes of a like window without a deal: the reference under savings, and "
        "otherwise the CDN's test of the baseline",
    )
