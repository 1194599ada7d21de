"""The recipes for a recommender's scores, on lists written as their sources write them."""

import json
import math
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow.csv import write_csv

from qpq_protocol import Cdn, ContentProvider, Policy, Terms, solve
from tests.deals import csv_rows


@pytest.mark.parametrize("source", ["spark", "batch"])
@pytest.mark.parametrize(("revenue", "of_the_half"), [("subscription", 0.02), ("advertising", 0.0656)])
def test_nested_lists_become_candidates_with_todays_list_as_the_baseline(run, source, revenue, of_the_half):
    lists = {1: {item: 10.0 - item for item in range(7)}, 2: {item: item + 1.0 for item in range(6)}}
    if source == "spark":
        nested = [
            [{"movieId": item, "rating": score} for item, score in own.items()] for own in lists.values()
        ]
        pq.write_table(pa.table({"userId": list(lists), "recommendations": nested}), "lists")
    else:
        outputs = {
            u: {"recommendedItems": list(map(str, own)), "scores": [*own.values()]}
            for u, own in lists.items()
        }
        jobs = ({"input": {"userId": str(u)}, "output": outputs.get(u), "error": None} for u in (1, 2, 3))
        Path("lists").write_text("\n".join(map(json.dumps, jobs)))
    Path("titles.csv").write_text("item,hours,royalty\n" + "".join(f"{item},2,0.01\n" for item in range(7)))
    run("query.py", source, revenue, "--set", "lists=lists", "titles=titles.csv", "--out", "candidates.csv")
    users = {"user": [1, 2], "follow_rate": [1, 1], "slots": [5, 5]}
    baseline = Policy.baseline(ContentProvider.from_tables("candidates.csv", users))
    assert [sorted(baseline[user]) for user in "12"] == [list("01234"), list("12345")]
    rows = {(row["user"], row["item"]): row for row in csv_rows(Path("candidates.csv"))}
    assert (len(rows), float(rows["1", "5"]["relevance"])) == (13, 0.5)
    assert float(rows["1", "5"]["revenue"]) == pytest.approx(of_the_half)


@pytest.mark.parametrize("revenue", ["subscription", "advertising"])
def test_a_real_recommenders_lists_lead_to_a_deal(run, revenue):
    pytest.importorskip("implicit", reason="needs implicit")
    run("als.py", revenue, "--out", "als")
    provider = ContentProvider.load("als/cp")
    assert provider.reading.notes == ()
    baseline = Policy.baseline(provider)
    same_genre = [int(item[5:]) % 5 == int(user[5:]) % 5 for user in baseline for item in baseline[user]]
    assert sum(same_genre) > 0.9 * len(same_genre)
    links = {"zone": ["*", "*"], "cache": ["edge", "origin"], "cost": [0.001, 0.006]}
    cdn = Cdn.from_tables(links, {"cache": ["edge"] * 50, "item": [f"item-{item}" for item in range(50)]})
    assert solve(provider, cdn, Terms(0.01, 0.2)).agreed


@pytest.fixture
def rate(run):
    """Makes candidates from a flat table of scores. Returns the report, and the relevance of each row."""

    def rate(columns, *settings, name="lists.parquet", revenue="subscription"):
        (write_csv if name.endswith(".csv") else pq.write_table)(pa.table(columns), name)
        Path("titles.csv").write_text("item,hours,royalty\n007,2,0.01\n7,2,0.01\n")
        words = "--set", f"lists={name}", "titles=titles.csv", *settings, "--out", "out.csv"
        report = run("query.py", "scores", revenue, *words)
        return report, {
            (row["user"], row["item"]): float(row["relevance"]) for row in csv_rows(Path("out.csv"))
        }

    return rate


def flat(*scores):
    return {"user": ["01", "01", "2"], "item": ["007", "7", "7"], "score": pa.array(scores, pa.float64())}


@pytest.mark.parametrize("name", ["lists.parquet", "lists.csv"])
@pytest.mark.parametrize(
    ("labels", "settings"),
    [
        ("user item rating rank", []),
        ("userId ITEM_ID prediction rating", []),
        ("viewer film fit score", ["user=viewer", "item=film", "score=fit"]),
    ],
)
def test_a_flat_table_of_scores_becomes_candidates(rate, name, labels, settings):
    columns = dict(zip(labels.split(), [*flat(10, 9, 1e-15).values(), [1, 2, 1]], strict=True))
    assert rate(columns, *settings, name=name) == ("", {("01", "007"): 1, ("01", "7"): 0.9, ("2", "7"): 1})


@pytest.mark.parametrize("revenue", ["subscription", "advertising"])
@pytest.mark.parametrize(
    ("columns", "words"),
    [
        (flat(1, None, 1), "score is missing.*user 01 and item 7"),
        (flat(1, 1, math.nan), "not a finite number.*user 2 and item 7"),
        (flat(math.inf, 1, 1), "not a finite number.*user 01 and item 007"),
        (flat(-1, -2, 1), "negative or 0.*in 2 of the rows.*user 01"),
        (flat(1, 1, 0), "negative or 0.*user 2"),
        (flat(1, 1, 1) | {"item": ["7", "8", "7"]}, "titles.csv has no number.*item 8"),
        (flat(1, 1, 1) | {"user": ["1", None, "2"]}, "user or the item is missing"),
        ({"user": [1], "item": [7], "rank": [1]}, "no column for the score"),
    ],
)
def test_scores_that_give_no_relevance_are_refused(rate, revenue, columns, words):
    with pytest.raises(SystemExit, match=words):
        rate(columns, revenue=revenue)
    assert not Path("out.csv").exists()


def test_a_batch_without_scores_is_refused(run):
    Path("lists").write_text(json.dumps({"input": {"userId": "1"}, "output": {"recommendedItems": ["7"]}}))
    Path("titles.csv").write_text("item,hours,royalty\n7,2,0.01\n")
    with pytest.raises(SystemExit, match="score is missing"):
        run(
            "query.py",
            "batch",
            "subscription",
            "--set",
            "lists=lists",
            "titles=titles.csv",
            "--out",
            "out.csv",
        )


def test_log_probabilities_give_the_relevances_of_their_probabilities(rate):
    report, relevance = rate(flat(*map(math.log, [0.4, 0.1, 0.2])), "scale=log")
    assert (report, list(relevance.values())) == ("", pytest.approx([1, 0.25, 1]))


def test_a_negative_score_beside_a_positive_one_counts_as_0_with_a_warning(rate):
    report, relevance = rate(flat(2, -1, 1))
    assert "relevance of 0, in 1 of the rows" in report and list(relevance.values()) == [1, 0, 1]
