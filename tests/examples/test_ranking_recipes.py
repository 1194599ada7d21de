"""The recipes that negotiate on a sample, and that rank in a warehouse."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow.csv import write_csv

from qpq_protocol import Cdn, ContentProvider, Terms, solve
from tests.deals import csv_rows
from tests.realistic import realistic_tables
from tests.savings_deals import deliveries


def solved(seed, **shape):
    """The provider's tables as lists, and its ranker, which is also in `deal`."""
    tables, network, terms = realistic_tables(
        seed, **{"users": 150, "items": 120, "baseline": "none"} | shape
    )
    provider, cdn = ContentProvider.from_tables(**tables), Cdn.from_tables(**network)
    terms = replace(terms, discount=None, savings_share=0.6)
    outcome = solve(provider, cdn, terms, observed=deliveries(provider, cdn), out="deal")
    assert outcome.agreed
    return {name: pa.table(table).to_pydict() for name, table in tables.items()}, outcome.ranker


def rank(run, users, candidates, save=write_csv, suffix="csv"):
    save(pa.table(users), f"users.{suffix}")
    save(pa.table(candidates), f"candidates.{suffix}")
    settings = "ranker=deal/ranker.json", f"users=users.{suffix}", f"candidates=candidates.{suffix}"
    run("query.py", "rank", "--set", *settings, "--out", "lists.csv")
    lists = defaultdict(list)
    for row in csv_rows(Path("lists.csv")):
        lists[row["user"]].append(row["item"])
    return lists


@pytest.mark.parametrize("revenue", ["flat", "tiers", "cents"])
@pytest.mark.parametrize("seed", [0, 1])
def test_the_warehouse_gives_the_rankers_lists(run, seed, revenue):
    """With a user in an unknown zone, and a new title among everybody's candidates."""
    tables, ranker = solved(seed, revenue=revenue)
    users, old = tables["users"], tables["candidates"]
    users["zone"][0], count = "nowhere", len(users["user"])
    candidates = {
        "user": old["user"] + users["user"],
        "item": [*map(str, old["item"]), *["new"] * count],
        "revenue": old["revenue"] + [max(old["revenue"])] * count,
        "size": [None] * len(old["user"]) + [0.5] * count,
    }
    lists = rank(run, users, candidates, *((pq.write_table, "parquet") if seed else ()))
    offered = defaultdict(dict)
    for user, item, value in zip(candidates["user"], candidates["item"], candidates["revenue"], strict=True):
        offered[user][item] = value
    for user, zone, slots in zip(users["user"], users["zone"], users["slots"], strict=True):
        items = sorted(offered[user])
        revenues = [offered[user][item] for item in items]
        assert lists[str(user)] == ranker.rank(zone, items, revenues, slots, seed=user, sizes={"new": 0.5})


@pytest.mark.parametrize(
    ("users", "candidates", "message"),
    [({"min_relevance": [0.5]}, {"size": [1]}, "has a min_relevance"), ({}, {}, "the item new lacks")],
)
def test_what_the_recipe_cannot_rank_is_refused(run, users, candidates, message):
    tables, _ = solved(0)
    viewer = {"user": ["ann"], "zone": tables["users"]["zone"][:1], "slots": [1]}
    with pytest.raises(SystemExit, match=message):
        rank(run, viewer | users, {"user": ["ann"], "item": ["new"], "revenue": [1.0]} | candidates)


def test_a_sample_keeps_every_zone_its_weight_and_the_deal(run):
    tables, network, terms = realistic_tables(
        2,
        users=4000,
        items=200,
        zones=3,
        candidates=10,
        slots=3,
        cohorts=False,
        baseline="profit",
        revenue="cents",
    )
    tables["users"]["weight"] = np.random.default_rng(0).lognormal(0, 1.5, 4000)
    Path("sample").mkdir()
    for name, table in tables.items():
        write_csv(pa.table(table), f"{'sample/' * (name == 'items')}{name}.csv")
    run("query.py", "sample", "--set", "users=users.csv", "size=800", "--out", "sample/users.csv")
    settings = "users=sample/users.csv", "candidates=candidates.csv"
    run("query.py", "sampled", "--set", *settings, "--out", "sample/candidates.csv")
    drawn, users = csv_rows(Path("sample/users.csv")), tables["users"]
    assert 500 < len(drawn) < 900
    for zone in set(users["zone"]):
        weight = sum(float(row["weight"]) for row in drawn if row["zone"] == str(zone))
        assert weight == pytest.approx(users["weight"][np.asarray(users["zone"]) == zone].sum())
    everybody, cdn = ContentProvider.from_tables(**tables), Cdn.from_tables(**network)
    whole, part = (
        solve(provider, cdn, Terms(terms.price, savings_share=0.6), observed=deliveries(everybody, cdn))
        for provider in (everybody, ContentProvider.load("sample"))
    )
    saving = whole.details["forecast_saving"]
    assert abs(part.money.cp - whole.money.cp) < 3 * part.details["gain_error"]
    assert abs(part.details["forecast_saving"] - saving) < 3 * part.details["saving_error"] < saving
