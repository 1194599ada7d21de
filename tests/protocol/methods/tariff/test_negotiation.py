"""A tariff between real peers, over TLS."""

import math
from dataclasses import replace
from functools import partial

import cvxpy
import numpy as np
import pytest

from qpq_protocol import (
    AbortedError,
    Cdn,
    ContentProvider,
    InputError,
    Limits,
    Protection,
    Terms,
    TermsError,
    solve,
)
from qpq_protocol.bargaining.central.reference import Candidates, run_solver
from qpq_protocol.protocol import opening
from qpq_protocol.solvers import ConstrainedSolver, FastSolver
from tests.bargaining.test_central import dense_policy
from tests.markets import PRICE, load_case, random_market, random_tables
from tests.peers import ANY_PORT, TERMS, Stage
from tests.realistic import REVENUES, realistic_market
from tests.reference import true_costs
from tests.tariff_deals import crossed, negotiate, options, true_gains

MARKET = random_market(1, users=120, sizes=True, floors=True)
SHAPES = {
    **{revenue: {"revenue": revenue} for revenue in REVENUES},
    "cohorts": {"cohorts": True},
    "floors": {"floors": True},
    "no baseline": {"baseline": "none"},
    "thin": {"thin": True},
}


def noise(scale, seed=0):
    return {"protection": Protection(scale, 1, key=bytes([seed]) * 32)}


def assert_exact(market, terms, cp, cdn):
    exact = solve(*market, terms)
    assert exact.agreed and cp.agreed and cp.converged and cp.rounds == 1
    assert (cp.money.cp, cdn.money.cdn) == pytest.approx(exact.money, 1e-6)
    assert true_gains(*market, terms.price, cp) == pytest.approx(exact.money, 1e-6)
    assert (cp.baseline_utility.cp, cdn.baseline_utility.cdn) == pytest.approx(exact.baseline_utility, 1e-9)
    assert cp.discount == cdn.discount == pytest.approx(exact.discount)


@pytest.mark.parametrize(("seed", "shape"), list(enumerate(SHAPES.values())), ids=SHAPES)
def test_exact_costs_give_the_gains_of_solve_at_todays_prices(stage, seed, shape):
    *market, terms = realistic_market(seed, users=1000, **shape)
    assert_exact(market, terms, *negotiate(stage, market, terms))


@pytest.mark.parametrize(
    "terms",
    [Terms(PRICE, (0.0, 1.0)), Terms(PRICE, (0.02, 0.06)), Terms(PRICE, (0.1, 0.3), cp_power=0.25)],
    ids=["wide range", "range that binds", "power"],
)
@pytest.mark.parametrize("mediator", ["cp", "cdn"])
def test_ranges_power_and_floors_with_either_party_as_the_mediator(stage, terms, mediator):
    assert_exact(MARKET, terms, *negotiate(stage, MARKET, terms, mediator=mediator))
    assert stage.verify("cp").outcome == stage.verify("cdn").outcome


def test_partial_shares_and_the_zone_for_all_at_a_third_party(stage):
    provider, cdn = random_tables(2, users=80)
    cdn["placement"]["share"] = np.resize([1, 0.5, 0.3], len(cdn["placement"]["item"]))
    cdn["links"]["zone"] = np.where(cdn["links"]["zone"] == "zone001", "*", cdn["links"]["zone"])
    market, terms = (ContentProvider.from_tables(**provider), Cdn.from_tables(**cdn)), Terms(PRICE, 0.15)
    cp, cdn, mediator = stage.mediate(market, terms, **options())
    assert_exact(market, terms, cp, cdn)
    assert stage.verify("mediator").outcome == mediator
    assert {"blocks.bin", "totals.csv"} <= set(stage.verify("mediator").checked)


def test_a_server_posts_a_tariff_to_each_caller(stage):
    _, cdn = stage.peers(MARKET, **options())
    served = []
    with cdn.serve(ANY_PORT, on_end=served.append) as server:
        outcomes = [
            stage.peer("cp", MARKET[0], method="tariff", out=stage.out(f"cp-{n}")).negotiate(server.address)
            for n in range(2)
        ]
    assert [one.outcome.negotiation_id for one in served] == [outcome.negotiation_id for outcome in outcomes]
    assert_exact(MARKET, TERMS, outcomes[1], served[1].outcome)


@pytest.mark.parametrize(
    ("case", "discount", "reason"),
    [("ties", 0.0, "cp_cannot_gain"), ("ties", 0.5, "cdn_cannot_gain"), ("no-deal", 0.3, "no_common_gain")],
)
def test_no_deal_is_signed_without_any_total(stage, case, discount, reason):
    market = load_case(case)
    cp, cdn = negotiate(stage, market, Terms(PRICE, discount))
    assert (cp.reason, cdn.reason, cp.converged, cdn.money.cdn) == (reason, reason, True, 0)
    table, policy = dense_policy(market[0], cp.policy)
    assert np.array_equal(policy, table.baseline)
    assert "policy.csv" in stage.verify("cp").checked
    assert crossed(stage.out("cdn"))[0].deal is None


@pytest.mark.parametrize("role", ["cp", "cdn"])
@pytest.mark.parametrize("margin", [0.99, 1.01])
def test_a_minimum_gain_is_kept(stage, role, margin):
    least = margin * getattr(solve(*MARKET, TERMS).gains, role)
    cp, _ = negotiate(stage, MARKET, **{role: {"min_gain": least}})
    assert cp.reason == ("converged" if margin < 1 else f"{role}_declined")
    assert "policy.csv" in stage.verify("cp").checked


def test_noise_of_two_percent_of_the_price_keeps_nearly_all_of_the_product(tmp_path):
    kept = []
    for seed in range(9):
        *market, terms = realistic_market(seed, users=1000)
        cp, cdn = negotiate(Stage(tmp_path / str(seed)), market, terms, cdn=noise(0.02 * terms.price, seed))
        gains = true_gains(*market, terms.price, cp)
        assert cdn.money.cdn <= gains[1] * (1 + 1e-9), "the CDN's own figure may only understate"
        kept.append(math.prod(gains) / math.prod(solve(*market, terms).money))
    assert 0.99 <= np.median(kept) <= max(kept) <= 1 + 1e-9


@pytest.mark.parametrize("min_users", [1, 10])
def test_the_cdn_says_yes_on_its_true_costs_only(tmp_path, min_users):
    reasons, terms = set(), Terms(PRICE, 0.38)
    for seed in range(8):
        stage = Stage(tmp_path / str(seed))
        cp, cdn = negotiate(stage, MARKET, terms, cp={"min_users": min_users}, cdn=noise(0.012, seed))
        reasons.add(cdn.reason)
        if cdn.agreed:
            true = true_gains(*MARKET, PRICE, cp)[1]
            assert 0 < cdn.money.cdn <= true * (1 + 1e-9)
            assert min_users > 1 or cdn.money.cdn == pytest.approx(true, 1e-9)
        elif cdn.reason == "cdn_declined":
            assert "drowned the deal" in " ".join(cdn.notes)
    assert {"converged", "cdn_declined"} <= reasons


def test_the_cdns_note_says_how_large_the_remainder_was(stage):
    _, cdn = negotiate(stage, MARKET, cdn=noise(0.0005))
    folded = crossed(stage.out("cdn"))[0].deal.totals.remainder.policy_gigabytes
    assert folded == cdn.details["remainder_gigabytes"] > 0
    assert f"folded {folded:.4g} GB" in " ".join(cdn.notes)


def test_a_provider_with_noise_reports_its_true_gain(stage):
    cp, cdn = negotiate(stage, MARKET, cp=noise(0.002))
    assert (cp.money.cp, cdn.money.cdn) == pytest.approx(true_gains(*MARKET, PRICE, cp), 1e-9)
    assert cdn.gains.cp != pytest.approx(cp.gains.cp, 1e-6)


def keep_most_of_the_baseline(policy, rows):
    share = rows.requests * rows.baseline / (rows.requests @ rows.baseline)
    return [share @ policy >= 0.85, cvxpy.sum_squares(policy - rows.baseline) / policy.size <= 0.015]


@pytest.mark.parametrize("discount", [0.25, (0.1, 0.4)])
def test_the_providers_own_rules_give_the_optimum_that_cvxpy_finds(stage, discount):
    market, terms = random_market(1, users=40, items=20, floors=True), Terms(PRICE, discount)
    solver = partial(ConstrainedSolver, rules=keep_most_of_the_baseline)
    cp, cdn = negotiate(stage, market, terms, cp={"solver": solver, "min_users": 2})

    table = Candidates.of(market[0])
    policy, rebate, volumes = cvxpy.Variable(len(table.items)), cvxpy.Variable(), table.rates * table.sizes
    full, change = (PRICE * volumes * (1 - table.baseline)) @ policy, policy - table.baseline
    gains = cvxpy.hstack(
        [
            (table.rates * table.revenue - PRICE * volumes) @ change + rebate,
            ((PRICE - true_costs(*market, table)) * volumes) @ change - rebate,
        ]
    )
    rows = type("Rows", (), {"requests": table.rates, "baseline": table.baseline})
    rules, (low, high) = keep_most_of_the_baseline(policy, rows), terms.discount_range
    limits = [*rules, *table.constraints(policy), rebate >= low * full, rebate <= high * full]
    assert run_solver(cvxpy.Problem(cvxpy.Maximize(cvxpy.geo_mean(gains)), limits))
    best, product = math.prod(gains.value), cp.money.cp * cdn.money.cdn
    assert cp.converged and product == pytest.approx(best, 1e-4)
    assert best < 0.98 * math.prod(solve(*market, terms).money), "the rules must bind"
    policy.value = dense_policy(market[0], cp.policy)[1]
    assert all(rule.violation() <= 1e-4 for rule in rules)


def test_any_other_solver_of_the_providers_plays_its_rounds_at_home(stage):
    cp, cdn = negotiate(stage, MARKET, cp={"solver": FastSolver})
    shortfall = math.log(math.prod(solve(*MARKET, TERMS).money) / (cp.money.cp * cdn.money.cdn))
    assert 0 <= shortfall <= cp.gap <= TERMS.tolerance


@pytest.mark.parametrize(
    ("role", "given", "message"),
    [
        ("cdn", {}, "--exact-costs"),
        ("cdn", {"exact_costs": True, **noise(1)}, "cannot be combined with protection"),
        ("cdn", {"exact_costs": True, "solver": FastSolver}, "solver of the CDN's own"),
        ("cdn", {"exact_costs": True, "min_users": 5}, "provider's choice"),
        ("cp", {"terms": replace(TERMS, caching=True)}, "caching"),
        ("cp", {"terms": replace(TERMS, fixed_penalty=1.0)}, "fixed penalty"),
        ("cp", {"exact_costs": True}, "CDN's choice"),
        ("cp", {"min_users": 0}, "whole number from 1"),
        ("cp", {"min_users": 2.5}, "whole number from 1"),
        ("cp", {"method": "dcr", "min_users": 10}, "only with the method tariff"),
        ("cdn", {"method": "dcr", "exact_costs": True}, "only with the method tariff"),
    ],
)
def test_what_a_tariff_cannot_do_is_refused_at_the_start_by_name(stage, role, given, message):
    with pytest.raises(InputError, match=message):
        stage.peer(role, **{"method": "tariff"} | given)


@pytest.mark.parametrize("role", ["cp", "cdn"])
def test_a_partner_that_wants_dcr_is_refused_before_the_market_crosses(stage, role):
    own = {"method": "tariff", "exact_costs": role == "cdn"}
    for error in stage.negotiate(**{role: own}):
        assert isinstance(error, TermsError | AbortedError)
        assert error.code == "TERMS_MISMATCH"
    assert not [record for record in stage.log("cp") if {"market", "catalogue"} & set(record.get("view", ()))]


def test_a_partner_without_the_feature_is_named(stage, monkeypatch):
    monkeypatch.setattr(opening, "FEATURES", ())
    cp, cdn = stage.negotiate(**options())
    assert isinstance(cdn, TermsError) and "does not support the method tariff" in str(cdn)
    assert cp.code == cdn.code == "UNSUPPORTED"


def test_a_tariff_past_the_providers_limit_is_not_sent(stage):
    cp, cdn = stage.negotiate(MARKET, **options(cp={"limits": Limits(max_tariff_size=20)}))
    assert isinstance(cdn, InputError) and "the provider's max_tariff_size is 20" in str(cdn)
    assert cp.code == "LIMIT_EXCEEDED"


def test_the_cdns_limit_on_users_does_not_apply(stage):
    assert negotiate(stage, MARKET, cdn={"limits": Limits(max_users=1, max_candidates=1)})[0].agreed
