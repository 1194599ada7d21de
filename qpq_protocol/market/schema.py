"""The columns of the parties' tables and of the results."""

import math
from dataclasses import replace

from qpq_protocol.limits import MAX_AMOUNT
from qpq_protocol.tables.schema import Id, Number, Table

ANY_ZONE = "*"
ORIGIN = "origin"


def _share(name: str) -> Number:
    return Number(name, "a number from 0 to 1, or a percentage", 0, 1, "rate")


def _amount(name: str) -> Number:
    return Number(name, "a number from 0 up", 0)


def _id_names(*nouns: str) -> tuple[str, ...]:
    return tuple(f"{noun}_id" for noun in nouns)


USER = Id(
    "user",
    limit="max_users",
    aliases=_id_names("user", "profile", "subscriber", "viewer", "member", "customer"),
)
ITEM = Id("item", aliases=_id_names("item", "content", "title", "video", "asset", "movie"))
ZONE = Id("zone", aliases=("zone_id", "zone_name"))
ZONE_OR_ANY = replace(ZONE, optional=True, default=ANY_ZONE, limit="max_zones", always_noted=True)
REQUESTS = replace(
    _amount("requests"), aliases=("request_count", "num_requests", "plays", "play_count", "views")
)
GIGABYTES = replace(
    _amount("gigabytes"),
    aliases=(
        "{}",
        "{}_sent",
        "{}_delivered",
        "delivered_{}",
        "total_{}",
        "body_{}_sent",
        "sc-{}",
        "EdgeResponse{}",
    ),
)
SIZE = Number(
    "size",
    "a positive number of GB",
    1 / MAX_AMOUNT,
    optional=True,
    default=1,
    aliases=("size_{}", "size_in_{}", "file_size_{}", "{}"),
    if_absent="every item is 1 GB",
    always_noted=True,
)
RANK = Number("rank", "a number", optional=True, default=math.inf, aliases=("ranking", "position"))
"""A column of the candidates, which is read only for a baseline by rank."""
_CACHE = Id("cache", keyword=ORIGIN, aliases=("cache_id", "cache_name"))

CANDIDATES = Table(
    "candidates",
    "max_candidates",
    (
        replace(USER, in_runs=True),
        replace(ITEM, limit="max_items"),
        Number("revenue", "a number", kind="money", aliases=("revenue_per_request", "revenue_per_play")),
        Number(
            "relevance",
            "a number",
            kind="rate",
            optional=True,
            aliases=("relevance_score",),
            if_absent="there are no floors",
        ),
        Number(
            "baseline",
            "0 or 1",
            0,
            1,
            "flag",
            optional=True,
            default=0,
            aliases=("is_baseline", "in_baseline"),
            if_absent="a rule chooses the baseline",
        ),
    ),
)
USERS = Table(
    "users",
    "max_users",
    (
        USER,
        _share("follow_rate"),
        Number("slots", "a whole number from 1 up", 1, kind="count", aliases=("num_slots", "slot_count")),
        replace(ZONE_OR_ANY, if_absent=f"every user is in the zone {ANY_ZONE}"),
        replace(
            _amount("weight"),
            optional=True,
            default=1,
            if_absent="every user makes 1 request",
            always_noted=True,
        ),
        Number(
            "min_relevance",
            "a number",
            kind="rate",
            optional=True,
            default=-math.inf,
            if_absent="there is no floor",
        ),
    ),
)
ITEMS = Table(
    "items",
    "max_items",
    (
        ITEM,
        SIZE,
        replace(_amount("popularity"), kind="rate", optional=True, default=0, if_absent="all are as popular"),
    ),
)
LINKS = Table(
    "links",
    "max_candidates",
    (ZONE, _CACHE, replace(_amount("cost"), kind="money", aliases=("cost_per_gb", "cost_gb"))),
)
PLACEMENT = Table(
    "placement",
    "max_candidates",
    (
        _CACHE,
        ITEM,
        replace(
            _share("share"),
            optional=True,
            default=1,
            aliases=tuple(f"{of}hit_{word}" for of in ("byte_", "", "cache_") for word in ("ratio", "rate")),
            if_absent="each item is held whole",
            gaps_noted=True,
        ),
    ),
)
CACHES = Table(
    "caches",
    "max_zones",
    (_CACHE, replace(_amount("capacity"), aliases=("capacity_{}", "capacity_in_{}", "size_{}", "{}"))),
)
POLICY = Table("policy", "max_candidates", (USER, ITEM, _share("probability")), verbatim=True)
DEMAND = Table("demand", "max_candidates", (ZONE, ITEM, REQUESTS), verbatim=True)
