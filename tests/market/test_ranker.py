"""The agreed rule at request time."""

import json
import pickle
import random
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import timedelta
from functools import partial

import numpy as np
import pytest

from qpq_protocol import (
    Cdn,
    ContentProvider,
    InputError,
    Policy,
    Ranker,
    Terms,
    VerificationError,
    solve,
    verify,
)
from qpq_protocol.bargaining.central.reference import Candidates
from qpq_protocol.market.ranking import ranker as ranking
from qpq_protocol.solvers import FastSolver
from tests.bargaining.test_savings import SHAPES, larger_titles
from tests.deals import METHODS, by_role, signed, small_market
from tests.peers import Stage
from tests.realistic import realistic_tables
from tests.savings_deals import Model, deliveries, market, negotiate
from tests.settlement.test_savings import BEFORE, SMALL, START, small_deal


class Fixed(random.Random):
    def __init__(self, value):
        self.random = lambda: value

    def __new__(cls, _):
        return super().__new__(cls)


def chances(draw):
    """The chance of each list that `draw` gives for a uniform number, found by bisection."""
    found, pending = {}, [(0.0, 1 - 1e-16)]
    while pending:
        low, high = pending.pop()
        ends = {frozenset(draw(Fixed(at))) for at in np.linspace(low, high, 2 if high - low < 0.02 else 9)}
        if (len(ends) == 1 and high - low < 0.2) or high - low < 1e-12:
            key = ends.pop()
            found[key] = found.get(key, 0) + high - low
        else:
            pending += [(low, (low + high) / 2), ((low + high) / 2, high)]
    return found


def served(ranker, provider, *, exactly=True):
    """The probability with which the ranker serves each of the provider's candidates."""
    table, catalogue = Candidates.of(provider), provider.catalogue
    policy, starts = np.zeros(len(table.users)), np.searchsorted(table.users, np.arange(len(table.slots) + 1))
    for user, slots in enumerate(table.slots.astype(int).tolist()):
        own = slice(*starts[user : user + 2])
        items = [catalogue.items[item] for item in table.items[own]]
        floor = {"relevances": table.relevance[own], "min_relevance": table.floors[user] / slots}
        rank = partial(
            ranker.rank,
            catalogue.zones[table.zones[own][0]],
            items,
            table.revenue[own].tolist(),
            slots,
            **floor,
        )
        lists = (
            chances(lambda seed, rank=rank: rank(seed=seed)) if exactly else {frozenset(rank(seed=user)): 1}
        )
        for chosen, chance in lists.items():
            policy[own] += chance * np.isin(items, list(chosen))
    return policy


@pytest.mark.parametrize("seed", [0, 1, 3, 6, 7, 10, 13, 16, 19, 22, 24, 26])
def test_on_the_negotiations_users_it_gives_the_policys_gains(seed):
    provider, cdn, terms, observed = market(
        seed, (0.2, 0.9) if seed % 2 else 0.5, **SHAPES[seed] | {"users": 25}
    )
    outcome = solve(provider, cdn, replace(terms, cp_power=0.7 if seed % 3 == 1 else 0.5), observed=observed)
    gains = Model(provider, cdn, terms.price, observed).gains(
        served(outcome.ranker, provider), outcome.savings_share or 0
    )
    assert tuple(outcome.money) == pytest.approx(gains, rel=1e-6) and outcome.agreed


@pytest.mark.parametrize("medium", [0.2, 1.5, 1.6, 1.7, 1.8, 2.4])
def test_it_gives_them_at_the_rebates_floor_too(medium):
    provider, cdn, observed = larger_titles([1.0, 2.3, medium])
    outcome = solve(provider, cdn, Terms(0.1, savings_share=0.9), observed=observed)
    assert tuple(outcome.money) == pytest.approx(
        Model(provider, cdn, 0.1, observed).gains(served(outcome.ranker, provider), 0.9), rel=1e-6
    )


def test_a_rule_from_a_sample_serves_everybody_and_the_error_of_its_forecast_is_honest():
    tables, network, terms = realistic_tables(
        3,
        users=4000,
        items=200,
        zones=2,
        candidates=10,
        slots=3,
        revenue="cents",
        baseline="profit",
        price=0.01,
        cohorts=False,
    )
    provider, cdn, terms = (
        ContentProvider.from_tables(**tables),
        Cdn.from_tables(**network),
        Terms(terms.price, savings_share=0.6),
    )
    observed, rng, found = deliveries(provider, cdn), np.random.default_rng(0), []
    for _ in range(40):
        kept = np.sort(rng.choice(4000, 300, replace=False))
        users = {name: column[kept] for name, column in tables["users"].items()} | {
            "weight": np.full(300, 4000 / 300)
        }
        rows = np.isin(tables["candidates"]["user"], users["user"])
        sample = ContentProvider.from_tables(
            {n: c[rows] for n, c in tables["candidates"].items()}, users, tables["items"]
        )
        found.append(solve(sample, cdn, terms, observed=observed))
    for name, error in (
        (lambda o: o.money.cp, "gain_error"),
        (lambda o: o.details["forecast_saving"], "saving_error"),
    ):
        assert (
            np.std(list(map(name, found)))
            < 1.3 * np.mean([o.details[error] for o in found])
            < 3 * np.std(list(map(name, found)))
        )
    gains = Model(provider, cdn, terms.price, observed).gains(
        served(found[0].ranker, provider, exactly=False), 0.6
    )
    assert gains.prod() > 0.97 * np.prod(solve(provider, cdn, terms, observed=observed).money)


@pytest.fixture(scope="module")
def deal(tmp_path_factory):
    """Only `c` is cached, and that is worth more than the 0.1 by which `a` earns more."""
    return small_deal(Stage(tmp_path_factory.mktemp("ranker")))


@pytest.fixture
def rank(deal):
    return partial(Ranker.load(deal.out("cp")).rank, at=START)


def test_it_ranks_best_first_and_returns_the_callers_own_ids(rank):
    assert rank("north", ["a", "c"], [2.0, 1.9], 2) == ["c", "a"]
    assert rank("north", ("c", "a"), np.array([1.0, 2.0]), np.int64(2)) == ["a", "c"]
    assert rank("north", np.array(["a", "c"]), (2, 1.9), 1, seed="ann") == ["c"]
    assert rank("anywhere", [7, "c"], [2.0, 1.9], 2, sizes={7: 2}) == ["c", 7]


@pytest.mark.parametrize("sizes", [{"new": 2}, [None, 2.0, None]])
def test_a_title_outside_the_catalogue_ranks_like_an_uncached_one_of_its_size(rank, sizes):
    assert rank("north", ["a", "new", "c"], [2.0, 2.001, 1.9], 3, sizes=sizes) == ["c", "new", "a"]
    assert rank("north", ["a", "new", "c"], [2.0, 1.999, 1.9], 3, sizes=sizes) == ["c", "a", "new"]


def test_outside_the_window_it_ranks_as_without_a_deal_unless_told_otherwise(deal):
    first = partial(Ranker.load(deal.out("cp")).rank, "north", ["a", "c"], [2.0, 1.9], 1)
    times = [
        START - timedelta(seconds=1),
        START,
        START + SMALL.valid_for - timedelta(seconds=1),
        START + SMALL.valid_for,
    ]
    assert [first(at=at)[0] for at in times] == ["a", "c", "c", "a"]
    assert (first(), first(ignore_window=True), first(usual=[0, 1])) == (["a"], ["c"], ["c"])


@pytest.mark.parametrize(("baseline", "best"), [("revenue", 0), ("profit", 1), ("relevance", 2)])
def test_in_an_unknown_zone_it_ranks_by_the_baselines_rule(baseline, best):
    tables, network, _ = realistic_tables(1, users=50, baseline="none", price=0.01)
    provider, cdn = (
        ContentProvider.from_tables(**tables, baseline=baseline, price=0.01),
        Cdn.from_tables(**network),
    )
    ranker = solve(provider, cdn, Terms(0.01, savings_share=0.5), observed=deliveries(provider, cdn)).ranker
    order = np.argsort(provider.catalogue.sizes)
    items = [provider.catalogue.items[at] for at in (order[-1], order[0], order[-2])]
    assert ranker.rank("nowhere", items, [1.01, 1.0, 0.5], 1, relevances=[0, 0, 1]) == [items[best]]


def test_after_no_deal_it_ranks_as_before(stage):
    cp, _ = negotiate(stage, *small_market(), replace(SMALL, savings_share=0.01), BEFORE)
    for ranker in (cp.ranker, Ranker.load(stage.out("cp"))):
        assert not cp.agreed and ranker.rank("north", ["a", "c"], [2.0, 1.9], 1, ignore_window=True) == ["a"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"items": "ac"}, "items must be a list"),
        ({"items": {"a", "c"}}, "items must be a list"),
        ({"items": ["a", "a"], "slots": 2}, "'a' more than once"),
        ({"items": ["a", None]}, "id of each item"),
        ({"items": ["a", ["c"]]}, "id of each item"),
        ({"items": ["a", "new"]}, "lacks the item 'new'"),
        ({"items": ["a", "new"], "sizes": {"new": -1}}, "positive number of GB"),
        ({"items": ["a", "new"], "sizes": [1]}, "a value for each item"),
        *(
            ({"revenues": bad}, "one number for each")
            for bad in ([1], ["1", "2"], [1, None], None, {0: 1, 1: 2}, np.ones((2, 1)))
        ),
        ({"revenues": [1, float("nan")]}, "nan at the index 1"),
        *(({"slots": bad}, "slots must be a whole number") for bad in (0, 3, 1.0, True, "1")),
        ({"zone": None}, "id of each zone"),
        ({"seed": 0.5}, "seed must be"),
        ({"min_relevance": 0.5}, "needs relevances"),
        ({"min_relevance": "high", "relevances": [1, 1]}, "min_relevance must be"),
        ({"at": START.replace(tzinfo=None)}, "with a time zone"),
    ],
)
def test_a_bad_argument_is_named(rank, arguments, message):
    with pytest.raises(InputError, match=message):
        rank(**{"zone": "north", "items": ["a", "c"], "revenues": [2.0, 1.9], "slots": 1} | arguments)


def test_threads_a_pickle_and_a_full_memory_all_give_the_same_lists(monkeypatch):
    provider, cdn, terms, observed = market(1, zones=5, revenue="flat")
    ranker, catalogue = solve(provider, cdn, terms, observed=observed).ranker, provider.catalogue

    def lists(ranker, user):
        revenues = np.random.default_rng(user).choice([0.25, 0.26], len(catalogue.items))
        return ranker.rank(catalogue.zones[user % 5], catalogue.items, revenues, 5, seed=user)

    with ThreadPoolExecutor(8) as pool:
        together = list(pool.map(partial(lists, ranker), range(200)))
    monkeypatch.setattr(ranking, "_MOST_KEPT", 0)
    assert together == list(map(partial(lists, pickle.loads(pickle.dumps(ranker))), range(200)))


def test_it_loads_no_heavy_library_and_its_file_is_private(deal):
    code = "import sys, qpq_protocol as q; ranker = q.Ranker.load(sys.argv[1]); "
    code += "ranker.rank('north', ['a'], [1], 1, ignore_window=True); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code, deal.out("cp")], text=True).split())
    assert "numpy" in loaded and not loaded & {"grpc", "numba", "pyarrow", "scipy"}
    assert (deal.out("cp") / "ranker.json").stat().st_mode & 0o077 == 0


def test_verify_ties_it_to_the_agreement(deal, stage):
    folder = shutil.copytree(deal.out("cp"), stage.folder / "copy")
    path, other = folder / "ranker.json", small_deal(stage).out("cp") / "ranker.json"
    assert "ranker.json" in verify(folder, by_role(deal)).checked
    path.write_text(path.read_text().replace('"price":0.5', '"price":0.6'))
    with pytest.raises(VerificationError, match="has changed since"):
        verify(folder, by_role(deal))
    assert "ranker.json" in verify(folder / "agreement.json", by_role(deal)).notes[-1]
    shutil.copy(other, path)
    with pytest.raises(VerificationError, match="not the rule of this negotiation"):
        verify(folder / "agreement.json", by_role(deal))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "later release"),
        ({"format": "other"}, "another format"),
        ({"placement": {"cache": [0], "item": [9], "share": [1]}}, "does not exist"),
        ({"items": {"item": ["a", "c"], "size": [1]}}, "wrong length"),
        ({"mixes": {"share": [0.5], "weight": [1], "chance": [0.5]}}, "do not add up"),
        ({"valid_from": "soon"}, "damaged"),
        ({"zones": None}, "damaged"),
    ],
)
def test_a_damaged_file_is_refused(deal, tmp_path, change, message):
    (tmp_path / "ranker.json").write_text(
        json.dumps(json.loads((deal.out("cp") / "ranker.json").read_text()) | change)
    )
    with pytest.raises(InputError, match=message):
        Ranker.load(tmp_path)


def test_a_folder_without_a_rule_says_why(deal, tmp_path):
    own = Stage(tmp_path / "own")
    negotiate(own, *small_market(), SMALL, BEFORE, cp={"solver": FastSolver, "min_users": 1})
    for folder, why in {
        deal.out("cdn"): "Only the provider's folder",
        own.out("cp"): "own rules or solver",
        signed(Stage(tmp_path / "dcr"), "dcr").out("cp"): "use --method savings",
        tmp_path: "no finished negotiation",
    }.items():
        with pytest.raises(InputError, match=why):
            Ranker.load(folder)


@pytest.mark.parametrize("method", [*METHODS, "savings"])
def test_a_policy_tells_what_to_do_about_a_stranger_and_draws_best_first(stage, method):
    provider, cdn, terms, observed = market(
        1, users=40, slots=5, revenue="advertising", baseline="none", price=0.01
    )
    if method == "savings":
        outcome = negotiate(stage, provider, cdn, terms, observed)[0]
    else:
        outcome = signed(stage, method, (provider, cdn), Terms(0.01, 0.1)).outcomes[0]
    table, user = Candidates.of(provider), provider.blocks[0].user_ids[3]
    revenues = dict(
        zip(
            np.array(provider.catalogue.items)[table.items[table.users == 3]],
            table.revenue[table.users == 3],
            strict=True,
        )
    )
    for policy in (outcome.policy, Policy.load(stage.out("cp"))):
        drawn = policy.sample(user, 1)
        assert (
            policy.sample(user, 1, best_first=True) == sorted(drawn, key=revenues.get, reverse=True) != drawn
        )
        with pytest.raises(KeyError, match=r"no user 'newcomer'.*Ranker") as raised:
            policy.sample("newcomer")
        assert raised.value.args == ("newcomer",)
    (stage.out("cp") / "policy.csv").write_text("user,item,probability\nann,a,1\n")
    with pytest.raises(InputError, match=r"without the policy-order\.bin"):
        Policy.load(stage.out("cp")).sample("ann", best_first=True)
