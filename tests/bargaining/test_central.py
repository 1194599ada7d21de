import json
import math
from dataclasses import replace

import numpy as np
import pytest

from qpq_protocol.bargaining.central import search
from qpq_protocol.bargaining.central.reference import Candidates
from qpq_protocol.bargaining.joint import JointMarket
from qpq_protocol.central_solve import solve
from qpq_protocol.compute.workers import Threads
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.terms import Terms
from tests.markets import CASES, PRICE, VARIANTS, load_case, random_market, random_tables
from tests.realistic import realistic_market
from tests.reference import solve_reference

TERMS = {
    "fixed": Terms(PRICE, 0.25),
    "slack range": Terms(PRICE, (0.0, 1.0)),
    "range too low": Terms(PRICE, (0.02, 0.06)),
    "range too high": Terms(PRICE, (0.3, 0.6)),
    "power": Terms(PRICE, 0.2, cp_power=0.8),
    "power and range": Terms(PRICE, (0.1, 0.3), cp_power=0.25),
}


def product(gains, terms):
    return math.prod(max(gain, 0) ** power for gain, power in zip(gains, terms.powers, strict=True))


def dense_policy(provider, policy):
    table = Candidates.of(provider)
    lists = [policy[user] for block in provider.blocks for user in block.user_ids]
    items = provider.catalogue.items
    return table, np.array(
        [lists[u].get(items[i], 0.0) for u, i in zip(table.users, table.items, strict=True)]
    )


@pytest.mark.parametrize("terms", TERMS.values(), ids=TERMS)
@pytest.mark.parametrize("shape", VARIANTS.values(), ids=VARIANTS)
def test_the_product_of_the_gains_matches_cvxpy(shape, terms):
    deals = 0
    for seed in range(4):
        provider, cdn = random_market(seed, **shape)
        outcome, reference = solve(provider, cdn, terms), solve_reference(provider, cdn, terms)
        deals += outcome.agreed
        if outcome.agreed:
            assert product(outcome.money, terms) == pytest.approx(product(reference[:2], terms), 1e-6, 0)
        else:
            assert min(reference[:2]) < 1e-7 * outcome.baseline_utility.cp
    assert deals


@pytest.mark.parametrize("money", [1e-6, 1e6])
@pytest.mark.parametrize("shape", VARIANTS.values(), ids=VARIANTS)
def test_the_currency_unit_changes_nothing(shape, money):
    terms, market = Terms(PRICE * money, 0.25), random_market(2, money=money, **shape)
    outcome = solve(*market, terms)
    assert outcome.agreed
    assert outcome.gains == pytest.approx(solve(*random_market(2, **shape), TERMS["fixed"]).gains, 1e-9)
    assert math.prod(outcome.money) == pytest.approx(math.prod(solve_reference(*market, terms)[:2]), 1e-6, 0)


@pytest.mark.parametrize("terms", TERMS.values(), ids=TERMS)
def test_the_policy_is_feasible_and_yields_the_stated_gains_at_the_stated_discount(terms):
    provider, cdn = random_market(2, **VARIANTS["everything"])
    outcome = solve(provider, cdn, terms)
    table, policy = dense_policy(provider, outcome.policy)
    fees = PRICE * (1 - outcome.discount * (1 - table.baseline)) * table.sizes
    costs = cdn.network(provider.catalogue).costs(table.zones, table.items) * table.sizes
    requests = table.rates * (policy - table.baseline)
    assert outcome.agreed
    assert terms.discount_range[0] <= outcome.discount <= terms.discount_range[1]
    assert 0 <= policy.min() <= policy.max() <= 1
    assert np.bincount(table.users, policy) == pytest.approx(table.slots, 1e-12)
    assert np.all(np.bincount(table.users, policy * table.relevance) >= table.floors - 1e-11)
    assert outcome.money == pytest.approx(
        (requests @ (table.revenue - fees), requests @ (fees - costs)), 1e-9
    )


@pytest.mark.parametrize("name", sorted(case.name for case in CASES.iterdir()))
def test_each_reference_case_gives_its_expected_result(name):
    expected = json.loads((CASES / name / "expected.json").read_text())
    outcome = solve(*load_case(name), Terms(expected["price"], expected["discount"]))
    assert outcome.status == expected["status"]
    assert outcome.money._asdict() == pytest.approx(expected["gain"], 1e-6)
    assert outcome.baseline_utility._asdict() == pytest.approx(expected["baseline_utility"], 1e-6)


def test_the_papers_toy_gives_20_and_21_percent():
    assert solve(*load_case("toy"), Terms(0.5, 0.3)).gains == pytest.approx((0.2, 0.2143), abs=5e-5)


@pytest.mark.parametrize(
    ("case", "discount", "reason"),
    [("ties", 0.0, "cp_cannot_gain"), ("ties", 0.5, "cdn_cannot_gain"), ("no-deal", 0.3, "no_common_gain")],
)
def test_no_deal_has_its_reason_and_leaves_the_baseline(case, discount, reason):
    provider, cdn = load_case(case)
    outcome = solve(provider, cdn, Terms(PRICE, discount))
    table, policy = dense_policy(provider, outcome.policy)
    assert (outcome.status, outcome.reason, outcome.converged) == ("no_deal", reason, True)
    assert np.array_equal(policy, table.baseline)


def test_a_gain_that_is_only_a_rounding_error_is_no_deal():
    # In floating point, 0.3 - 0.1 is less than 0.25 - 0.05.
    provider = ContentProvider.from_arrays([[0.3, 0.25]], follow_rate=1, slots=1)
    links = {"zone": ["*", "*"], "cache": ["near", "origin"], "cost": [0.0, 0.09]}
    cdn = Cdn.from_tables(links, {"cache": ["near"], "item": ["1"]})
    assert solve(provider, cdn, Terms(0.1, 0.5)).reason == "cp_cannot_gain"
    assert solve(provider, cdn, Terms(0.1, 0.500001)).agreed


def test_a_user_who_never_follows_keeps_the_baseline():
    tables, cdn = random_tables(0)
    tables["users"]["follow_rate"][3] = 0
    provider = ContentProvider.from_tables(**tables)
    outcome = solve(provider, Cdn.from_tables(**cdn), TERMS["fixed"])
    table, policy = dense_policy(provider, outcome.policy)
    assert outcome.agreed
    assert np.array_equal(policy[table.users == 3], table.baseline[table.users == 3])


def test_a_market_of_several_blocks_is_solved_as_one():
    provider, cdn = random_market(2, floors=True)
    tripled = replace(provider, blocks=list(provider.blocks) * 3)
    once, thrice = (solve(market, cdn, TERMS["power and range"]) for market in (provider, tripled))
    assert thrice.money == pytest.approx([3 * gain for gain in once.money], 1e-9)


def sampled(monkeypatch, market, terms):
    """The solution of a search that starts from a sample, and that of the plain search."""
    joint = JointMarket.of(*market, terms, Threads(1))
    plain = joint.solve()[0]
    monkeypatch.setattr(search, "_MANY_USERS", 1)
    found = joint.solve()[0]
    monkeypatch.undo()
    assert found.reason == plain.reason
    assert (found.cp_gain, found.cdn_gain) == pytest.approx((plain.cp_gain, plain.cdn_gain), 1e-9)
    if found.agreed:
        gains = [problem.gain(found.policy, found.discount) for problem in joint.problems()]
        assert gains == pytest.approx([plain.cp_gain, plain.cdn_gain], 1e-8)
        assert joint.problems()[0].meets_floors(found.policy)
        for block, part in zip(joint.blocks, found.policy, strict=True):
            assert np.all(np.diff(part.positions) > 0)
            assert np.bincount(block.rows(part.positions), part.probabilities) == pytest.approx(block.slots)
    return found, plain


@pytest.mark.parametrize("terms", TERMS.values(), ids=TERMS)
@pytest.mark.parametrize("shape", VARIANTS.values(), ids=VARIANTS)
def test_a_sample_too_small_to_trust_leaves_the_answer_exact(monkeypatch, shape, terms):
    for seed in range(3):
        sampled(monkeypatch, random_market(seed, **{"users": 60} | shape), terms)


@pytest.mark.parametrize("seed", range(6))
def test_a_sample_leaves_the_answer_exact_at_todays_prices(monkeypatch, seed):
    *market, terms = realistic_market(seed, floors=seed % 3 == 1, users=1000)
    sampled(monkeypatch, market, replace(terms, discount=(0.05, 0.4)) if seed % 2 else terms)


def test_a_good_sample_spares_most_passes(monkeypatch):
    found, plain = sampled(monkeypatch, random_market(0, users=8000), TERMS["fixed"])
    assert found.passes <= 4 < 12 <= plain.passes
