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


_USER = Id("user", limit="max_users")
_CACHE = Id("cache", keyword=ORIGIN)

CANDIDATES = Table(
    "candidates",
    "max_candidates",
    (
        _USER,
        Id("item", limit="max_items"),
        Number("revenue", "a number", kind="money"),
        Number("relevance", "a number", kind="rate", optional=True),
        Number("baseline", "0 or 1", 0, 1, "flag", optional=True, default=0),
    ),
)
USERS = Table(
    "users",
    "max_users",
    (
        _USER,
        _share("follow_rate"),
        Number("slots", "a whole number from 1 up", 1, kind="count"),
        Id("zone", optional=True, default=ANY_ZONE, limit="max_zones"),
        replace(_amount("weight"), optional=True, default=1),
        Number("min_relevance", "a number", kind="rate", optional=True, default=-math.inf),
    ),
)
ITEMS = Table(
    "items",
    "max_items",
    (
        Id("item"),
        Number("size", "a positive number of GB", 1 / MAX_AMOUNT, optional=True, default=1),
        replace(_amount("popularity"), kind="rate", optional=True, default=0),
    ),
)
LINKS = Table("links", "max_candidates", (Id("zone"), _CACHE, replace(_amount("cost"), kind="money")))
PLACEMENT = Table(
    "placement",
    "max_candidates",
    (_CACHE, Id("item"), replace(_share("share"), optional=True, default=1)),
)
CACHES = Table("caches", "max_zones", (_CACHE, _amount("capacity")))
POLICY = Table("policy", "max_candidates", (_USER, Id("item"), _share("probability")))
DEMAND = Table("demand", "max_candidates", (Id("zone"), Id("item"), _amount("requests")))
