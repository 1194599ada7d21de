"""The fair policy under a share of the saving, against CVXPY."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest

from qpq_protocol import Cdn, ContentProvider, InputError, Terms, compare, solve, sweep
from qpq_protocol.experiments.scenarios import scenario as scenarios
from qpq_protocol.experiments.scenarios import synthetic
from qpq_protocol.experiments.scenarios.traffic import expected_deliveries
from tests.deals import command
from tests.markets import random_market
from tests.realistic import BASELINES, REVENUES
from tests.savings_deals import Model, as_table, deliveries, market

SHAPES = [
    *(
        {"revenue": revenue, "baseline": baseline}
        for revenue, baseline in itertools.product(REVENUES, (*BASELINES, "none"))
    ),
    *(
        {"revenue": revenue, option: True}
        for revenue in REVENUES
        for option in ("cohorts", "floors", "tuned")
    ),
    {"thin": True},
    {"thin": True, "cohorts": True},
    {"floors": True, "tuned": True, "cohorts": True, "baseline": "relevance"},
]


def best_by_cvxpy(model, share, powers=(1, 1)):
    gains, saving = model.fair(share, powers)
    return gains if saving > 0 else model.fair(share, powers, unpaid=True)[0]


@pytest.mark.parametrize(("seed", "shape"), list(enumerate(SHAPES)), ids=map(str, SHAPES))
def test_a_fixed_share_gives_cvxpys_gains_on_every_shape_of_market(seed, shape):
    share = (0.2, 0.5, 0.9)[seed % 3]
    provider, cdn, terms, observed = market(seed, share, **shape)
    outcome, model = (
        solve(provider, cdn, terms, observed=observed),
        Model(provider, cdn, terms.price, observed),
    )
    assert tuple(outcome.money) == pytest.approx(best_by_cvxpy(model, share), rel=1e-6)
    assert outcome.money == pytest.approx(model.gains(outcome.policy, share), rel=1e-9)
    assert (outcome.savings_share, outcome.discount) == (share, None)


@pytest.mark.parametrize("power", [0.25, 0.8])
def test_bargaining_power_partial_shares_and_the_wildcard_zone(power):
    provider, cdn = random_market(3, ragged=True, weights=True, sizes=True, floors=True)
    items = provider.catalogue.items
    placement = {
        "cache": ["edge"] * 12 + ["shield"] * 20,
        "item": items[:12] + items[:20],
        "share": [0.25, 1] * 16,
    }
    cdn = Cdn.from_tables(
        as_table(
            [("*", "edge", 0.01), ("*", "shield", 0.03), ("*", "origin", 0.08)], ("zone", "cache", "cost")
        ),
        placement,
    )
    terms, observed = Terms(0.11, savings_share=0.6, cp_power=power), deliveries(provider, cdn)
    expected = best_by_cvxpy(Model(provider, cdn, 0.11, observed), 0.6, terms.powers)
    assert expected.min() > 0
    assert solve(provider, cdn, terms, observed=observed).money == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("seed", "ends", "power"),
    [
        (0, (0.01, 0.99), 0.5),
        (1, (0.1, 0.3), 0.5),
        (2, (0.8, 0.95), 0.5),
        (3, (0.2, 0.99), 0.7),
        (4, (0.01, 0.6), 0.2),
    ],
)
def test_a_range_gives_the_best_of_all_its_whole_percents(seed, ends, power):
    provider, cdn, terms, observed = market(seed, ends, users=60, baseline=BASELINES[seed % 2])
    terms = replace(terms, cp_power=power)
    found = sweep(provider, cdn, terms, 99, observed=observed)
    products = [row.cp_money**power * row.cdn_money ** (1 - power) for row in (*found.rows, found.negotiated)]
    assert [row.discount for row in found.rows] == [
        p / 100 for p in range(round(100 * ends[0]), round(100 * ends[1]) + 1)
    ]
    assert products[-1] == pytest.approx(max(products), rel=1e-9) and products[-1] > 0
    assert found.negotiated in found.rows


def larger_titles(revenues):
    """Each baseline is a small cached title. Larger ones earn both sides more, and only the last is cached."""
    items, users = ["small", "large", "medium"], ["ann", "bob"]
    provider = ContentProvider.from_tables(
        {"user": np.repeat(users, 3), "item": items * 2, "revenue": revenues * 2, "baseline": [1, 0, 0] * 2},
        {"user": users, "follow_rate": [1, 1], "slots": [1, 1]},
        {"item": items, "size": [1, 10, 4]},
    )
    links = {"zone": ["*"] * 2, "cache": ["edge", "origin"], "cost": [0.01, 0.05]}
    observed = as_table([("*", "small", "edge", 8.0), ("*", "large", "origin", 2.0)])
    return provider, Cdn.from_tables(links, {"cache": ["edge"] * 2, "item": ["small", "medium"]}), observed


@pytest.mark.parametrize("medium", [0.2, *np.linspace(1.2, 2.4, 13)])
@pytest.mark.parametrize("share", [0.3, 0.9])
def test_a_negative_saving_is_never_charged_to_the_provider(medium, share):
    provider, cdn, observed = larger_titles([1.0, 2.3, medium])
    outcome, model = (
        solve(provider, cdn, Terms(0.1, savings_share=share), observed=observed),
        Model(provider, cdn, 0.1, observed),
    )
    assert outcome.money == pytest.approx(model.gains(outcome.policy, share))
    assert outcome.money == pytest.approx(best_by_cvxpy(model, share), rel=1e-5)
    if medium == 0.2:
        assert outcome.details["forecast_saving"] < 0 == outcome.details["forecast_rebate"]
        assert any("saves nothing" in note for note in outcome.notes)


def test_a_large_market_is_solved_from_a_sample_to_the_same_gains(monkeypatch):
    scenario = synthetic(21_000, candidates=8, slots=2, zones=5)
    provider, cdn, terms = scenario.provider(), scenario.cdn(), Terms(0.11, savings_share=0.7)
    observed = scenarios.as_table(expected_deliveries(provider, cdn))
    narrowed = solve(provider, cdn, terms, observed=observed)
    monkeypatch.setattr("qpq_protocol.bargaining.central.search._MANY_USERS", 10**9)
    assert narrowed.money == pytest.approx(solve(provider, cdn, terms, observed=observed).money, rel=1e-10)


def test_the_products_expected_deliveries_are_those_of_the_tables():
    provider, cdn, _, observed = market(5, zones=3)
    made = scenarios.as_table(expected_deliveries(provider, cdn)).to_pydict()
    own, theirs = (
        {tuple(row[:3]): row[3] for row in zip(*table.values(), strict=True)} for table in (made, observed)
    )
    assert own == pytest.approx(theirs)


@pytest.mark.parametrize(
    "share", [0, 0.005, 0.555, 1, 50, (0.5, 0.3), (0.1, 0.2, 0.3), "half", True, float("nan")]
)
def test_a_share_must_be_a_whole_percent(share):
    with pytest.raises(InputError, match="savings_share must be a whole percent"):
        Terms(0.1, savings_share=share)


def test_what_a_share_cannot_be_combined_with_is_refused_by_name():
    provider, cdn, terms, observed = market()
    for message, call in {
        "discount must be left out": lambda: Terms(0.1, 0.3, savings_share=0.5),
        "discount must be a share": lambda: Terms(0.1),
        "needs --observed": lambda: solve(provider, cdn, terms),
        "only with a savings share": lambda: solve(provider, cdn, Terms(0.1, 0.3), observed=observed),
        "caching": lambda: solve(provider, cdn, replace(terms, caching=True), observed=observed),
        "no column cache": lambda: solve(
            provider, cdn, terms, observed={k: v for k, v in observed.items() if k != "cache"}
        ),
        "add the missing links": lambda: solve(
            provider, cdn, terms, observed=observed | {"cache": ["x"] * len(observed["item"])}
        ),
        "are its ids the same": lambda: solve(
            provider, cdn, terms, observed=observed | {"zone": ["x"] * len(observed["item"])}
        ),
        "use sweep": lambda: compare(provider, cdn, terms),
    }.items():
        with pytest.raises(InputError, match=message):
            call()


def test_a_minimum_gain_makes_either_side_walk_away():
    provider, cdn, terms, observed = market()
    fair = solve(provider, cdn, terms, observed=observed)
    for role, gain in fair.gains._asdict().items():
        less, more = (
            solve(provider, cdn, terms, observed=observed, **{f"min_gain_{role}": f * gain})
            for f in (0.99, 1.01)
        )
        assert less.agreed and (more.reason, more.money, more.savings_share) == (
            f"{role}_declined",
            (0, 0),
            0.5,
        )


def test_the_commands_take_a_share_and_a_range(tmp_path, capsys):
    assert command(capsys, "scenario", "synthetic", "--users", 100, "--deliveries", "--out", tmp_path)[0] == 0
    flags = (
        "--cp",
        tmp_path / "cp",
        "--cdn",
        tmp_path / "cdn",
        "--observed",
        tmp_path / "deliveries.csv",
        "--price",
        0.11,
    )
    solved = json.loads(
        command(capsys, "solve", *flags, "--savings-share", "0.3:0.9", "--json", "--out", tmp_path / "out")[1]
    )
    swept = json.loads(
        command(capsys, "sweep", *flags, "--savings-share", "0.3:0.9", "--steps", 4, "--json")[1]
    )
    assert [row["savings_share"] for row in swept["rows"]] == [0.3, 0.5, 0.7, 0.9]
    assert (swept["negotiated"]["savings_share"], swept["negotiated"]["cp_money"]) == (
        solved["savings_share"],
        solved["money"]["cp"],
    )
    assert command(capsys, "report", tmp_path / "out", "--out", tmp_path / "page.html")[0] == 0
    assert f"{solved['savings_share']:.0%} of the metered saving" in (tmp_path / "page.html").read_text()
