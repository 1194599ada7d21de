"""Every bound on sizes, rounds, time and concurrency."""

import math
from dataclasses import dataclass, fields

from qpq_protocol.errors import InputError

# These belong to version 1 of the protocol: every implementation has the same values.
MAX_FRAME_BYTES = 4 << 20
MAX_BLOCK_BYTES = MAX_FRAME_BYTES - 1024
MAX_BLOCK_CANDIDATES = 1 << 17
MAX_BLOCKS = 80_000
MAX_TARIFF_SIZE = 100_000_000
MAX_ROUTE_LINKS = 4096
MAX_ID_BYTES = 512
PAGE_LENGTH = 2048
MAX_AMOUNT = 1e15
MAX_CHAIN_LENGTH = 6
LATEST_TIME = 221_845_392_000  # The year 9000, in Unix seconds.
MIN_PENALTY = 2.0**-100
MAX_PENALTY = 2.0**40


@dataclass(frozen=True, kw_only=True)
class Limits:
    """What one peer is willing to hold and to wait for. A market past a limit is refused at the start.

    Attributes:
        max_users: The most users in a market.
        max_candidates: The most candidates over all users. Allow 60 bytes of memory for each.
        max_items: The most items in the catalogue.
        max_zones: The most zones in the catalogue.
        max_tariff_size: The most entries in a tariff: roughly its groups, and the cached items of each
            distinct set of caches that a zone reaches. It also bounds a posting of the savings method, which
            has two for each link and each cached item. Allow 100 bytes of memory for each.
        max_rounds: The most rounds that this side's own terms may allow.
        timeout: Seconds to wait for the other side's next frame, or for it to come back after a break.
        connect_timeout: Seconds for which a connecting peer waits for its listener to come up.
        receipt_timeout: Seconds for which the last to sign stays available, in case its signature was lost.
        deadline: Seconds that one negotiation may take in all, from its first connection.
        clock_skew: Seconds by which the other side's clock may run ahead of this one.
        max_negotiations: The most negotiations that a server runs at once.
        max_negotiations_per_partner: The most of those that may be with one partner.
        max_answers_per_day: The most tariffs or postings that a serving provider answers for one partner in any
            24 hours, declined ones too. By default 12 under the savings method, and any number under a tariff.

    Raises:
        InputError: A limit is not a positive, finite number.
    """

    max_users: int = 5_000_000
    max_candidates: int = 100_000_000
    max_items: int = 2_000_000
    max_zones: int = 1_000_000
    max_tariff_size: int = 10_000_000
    max_rounds: int = 10_000
    timeout: float = 120.0
    connect_timeout: float = 45.0
    receipt_timeout: float = 20.0
    deadline: float = 6 * 3600.0
    clock_skew: float = 900.0
    max_negotiations: int = 32
    max_negotiations_per_partner: int = 2
    max_answers_per_day: int | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            if (value := getattr(self, field.name)) is None and field.default is None:
                continue
            if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < math.inf:
                raise InputError(f"the limit {field.name} must be a positive number, not {value!r}")
