"""Choosing the baseline where the tables do not give it."""

import numpy as np
import pytest

from qpq_protocol.errors import InputError
from qpq_protocol.market.provider import ContentProvider

CANDIDATES = {
    "user": ["u"] * 5,
    "item": list("edcba"),
    "revenue": [5, 4, 3, 2, 1],
    "relevance": [0, 0, 1, 0, 0],
    "rank": [None, 3, 2, 1, 4],
}
USERS = {"user": ["u"], "follow_rate": [1], "slots": [1], "zone": ["eu"], "weight": [1]}
ITEMS = {"item": list("edcba"), "size": [20, 1, 1, 1, 1]}


def load(*without, columns=None, **options):
    candidates = {name: cells for name, cells in CANDIDATES.items() if name not in without} | (columns or {})
    provider = ContentProvider.from_tables(candidates, USERS, ITEMS, **options)
    block = provider.blocks[0].public
    (item,) = block.items[block.baseline]
    return provider.catalogue.items[item], provider.baseline_rule, provider.reading.notes


@pytest.mark.parametrize(
    ("rule", "item"), [("revenue", "e"), ("profit", "d"), ("relevance", "c"), ("rank", "b")]
)
def test_each_rule_takes_its_own_top(rule, item):
    assert load(*{"rank"} - {rule}, baseline=rule, price=0.1) == (item, rule, ())


def test_a_column_overrides_the_rule_and_says_so():
    marked = {"baseline": [0, 0, 0, 0, 1]}
    assert load(columns=marked) == ("a", "column", ())
    item, rule, (note,) = load("rank", columns=marked, baseline="rank")
    assert (item, rule) == ("a", "column")
    assert "used in place of the baseline by rank" in note


def test_flat_revenues_and_an_unused_rank_are_noted():
    item, _, (ties, rank) = load(columns={"revenue": [1] * 5, "rank": ["never read"] * 5})
    assert item == "a"
    assert "For 1 of 1 users, candidates tie in revenue, so the lowest ids" in ties
    assert "--baseline rank" in rank


@pytest.mark.parametrize(
    ("rule", "price", "message"),
    [
        ("rank", None, "needs the column rank"),
        ("relevance", None, "needs the column relevance"),
        ("profit", None, "needs the price"),
        ("profit", np.nan, "price must be a number"),
        ("best", None, "revenue, profit, relevance or rank, not 'best'"),
    ],
)
def test_a_rule_without_what_it_needs_is_refused(rule, price, message):
    with pytest.raises(InputError, match=message):
        load("rank", "relevance", baseline=rule, price=price)


@pytest.mark.parametrize(
    "options", [{"baseline": "profit", "price": 1}, {"baseline": "rank", "rank": [[2, 1]]}]
)
def test_arrays_take_a_rule_by_name(options):
    provider = ContentProvider.from_arrays([[2, 1]], follow_rate=1, slots=1, sizes=[3, 1], **options)
    assert provider.blocks[0].public.baseline.tolist() == [False, True]
