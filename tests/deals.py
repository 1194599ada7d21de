"""Finished negotiations for the tests of settlement and reports, and commands run in this process."""

import csv
from dataclasses import replace

from qpq_protocol import Cdn, ContentProvider, Terms
from qpq_protocol.cli.main import main
from tests.peers import Stage

HOSTILE = ("<script>alert(1)</script>", "=cmd()", "../up", "\x1b[2Jwipe", '"><img src=x>\u202e')
TERMS = Terms(0.5, 0.3)
METHODS = ("dcr", "ccr", "tariff")
"""Those that give a discount."""
EVERY_METHOD = (*METHODS, "savings")
OBSERVED = {
    "zone": ["north", "north", "south"],
    "item": ["a", "c", "a"],
    "cache": ["origin", "edge", "origin"],
    "gigabytes": [200, 600, 80],
}
"""What the CDN delivers in `small_market` without a deal."""


def small_market(a="a", c="c", *, zone="north", users=("ann", "bob", "cat")):
    """Only `c` is cached. Ann's baseline is `a` and Bob's is `c`; Cat is like Ann, in the zone `*`.

    The deal moves Ann's 100 requests and Cat's 40 to `c`, whose 2 GB then earn 0.3 * 0.5 each.
    """
    provider = ContentProvider.from_tables(
        {
            "user": [user for user in users for _ in range(2)],
            "item": [a, c] * 3,
            "revenue": [2.0, 1.9, 1.0, 2.0, 2.0, 1.9],
            "relevance": [0.9, 0.7, 0.2, 0.8, 0.9, 0.7],
        },
        {
            "user": list(users),
            "zone": [zone, zone, "*"],
            "weight": [100, 300, 40],
            "follow_rate": [1, 1, 1],
            "slots": [1, 1, 1],
        },
        {"item": [a, c], "size": [2, 2]},
    )
    links = {"zone": ["*", "*"], "cache": ["edge", "origin"], "cost": [0.01, 0.22]}
    return provider, Cdn.from_tables(links, {"cache": ["edge"], "item": [c]})


def negotiated(folder, market=None, terms=TERMS, **options):
    return signed(Stage(folder), options.pop("method", "dcr"), market, terms, **options)


def settings(method, terms=TERMS, cp=None, cdn=None):
    """The least that `Stage.peers` needs for that method on `small_market`."""
    if method in ("tariff", "savings"):
        cp, cdn = {"min_users": 1} | (cp or {}), {"exact_costs": True} | (cdn or {})
    if method == "savings":
        cdn = {"observed": OBSERVED} | cdn
        terms = replace(terms, discount=None, savings_share=terms.savings_share or 0.5)
    return {"terms": terms, "method": method, "cp": cp, "cdn": cdn}


def signed(stage, method, market=None, terms=TERMS, *, cp=None, cdn=None, **options):
    """The stage after a negotiation by any method. CCR brings its third party."""
    run = stage.mediate if method == "ccr" else stage.negotiate
    stage.outcomes = run(market or small_market(), **settings(method, terms, cp, cdn), **options)
    for outcome in stage.outcomes:
        if isinstance(outcome, Exception):
            raise outcome
    return stage


def both(stage):
    return [stage.cert("cp"), stage.cert("cdn")]


def by_role(stage):
    return {"cp": stage.cert("cp"), "cdn": stage.cert("cdn")}


def trusting(stage):
    return ["--trust-cp", stage.cert("cp"), "--trust-cdn", stage.cert("cdn")]


def command(capsys, *words):
    """The exit status, and what was printed on standard output and on standard error."""
    return main([str(word) for word in words]), *capsys.readouterr()


def csv_rows(path):
    with path.open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))
