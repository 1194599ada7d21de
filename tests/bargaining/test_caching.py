import csv
import itertools
import math
from dataclasses import replace

import numpy as np
import pytest

from qpq_protocol import verify
from qpq_protocol.bargaining.caching.plan import CachePlan
from qpq_protocol.bargaining.central.reference import Candidates
from qpq_protocol.bargaining.central.search import solve_central
from qpq_protocol.bargaining.distributed.consensus import Consensus
from qpq_protocol.bargaining.distributed.pace import Arithmetic
from qpq_protocol.bargaining.distributed.simulation import bargain
from qpq_protocol.bargaining.distributed.stopping import Verdict
from qpq_protocol.bargaining.joint import JointMarket
from qpq_protocol.bargaining.party_model import PartyModel
from qpq_protocol.central_solve import solve
from qpq_protocol.compute.workers import Threads
from qpq_protocol.errors import InputError
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.policy import Policy
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.terms import Terms
from tests.markets import PRICE, VARIANTS, load_case, random_market, random_tables
from tests.realistic import realistic_market

TERMS = Terms(PRICE, 0.25, caching=True)
PLAIN = replace(TERMS, caching=False)


def cdn_utility(provider, cdn, policy=None, discount=0.0):
    """The paper's V, from a dense table of costs and none of the caching code."""
    catalogue, table = provider.catalogue, Candidates.of(provider)
    costs = cdn.network(catalogue).costs(*np.indices((len(catalogue.zones), len(catalogue.items))))
    shares = table.baseline
    if policy is not None:
        lists = [policy[user] for user in policy]
        shares = [lists[u].get(catalogue.items[i], 0) for u, i in zip(table.users, table.items, strict=True)]
    fees = PRICE * (1 - discount * (1 - table.baseline))
    recommended = (table.rates * table.sizes * shares) @ (fees - costs[table.zones, table.items])
    return recommended + provider.direct.requests @ (PRICE - costs) @ (
        provider.direct.popularity * catalogue.sizes
    )


def read_placement(path):
    with path.open() as stream:
        rows = list(csv.DictReader(stream))
    columns = {name: [row[name] for row in rows] for name in ("cache", "item")}
    return columns | {"share": [float(row["share"]) for row in rows]}


def check_placement(path, provider, tables, policy, discount, gain):
    """The file is within capacity, and with the policy it yields the gain."""
    placement = read_placement(path)
    sizes = dict(zip(provider.catalogue.items, provider.catalogue.sizes, strict=True))
    for cache, capacity in zip(*tables["caches"].values(), strict=True):
        used = sum(sizes[i] * share for c, i, share in zip(*placement.values(), strict=True) if c == cache)
        assert used <= capacity * (1 + 1e-8)
    after = cdn_utility(provider, Cdn.from_tables(tables["links"], placement), policy, discount)
    assert after - cdn_utility(provider, Cdn.from_tables(**tables)) == pytest.approx(gain, 1e-8)
    return placement


@pytest.mark.parametrize("discount", [0.25, (0.1, 0.4)])
@pytest.mark.parametrize("shape", VARIANTS.values(), ids=VARIANTS)
def test_both_placements_fit_and_yield_their_stated_gains_and_beat_ccr(tmp_path, shape, discount):
    cp_tables, tables = random_tables(2, **shape)
    provider, cdn = ContentProvider.from_tables(**cp_tables), Cdn.from_tables(**tables)
    outcome = solve(provider, cdn, replace(TERMS, discount=discount), out=tmp_path)
    facts = (provider, tables, outcome.policy, outcome.discount)
    check_placement(tmp_path / "placement.csv", *facts, outcome.money.cdn)
    whole = check_placement(tmp_path / "placement_whole.csv", *facts, outcome.details["whole_item_money"])
    assert set(whole["share"]) == {1}
    assert outcome.baseline_utility.cdn == pytest.approx(cdn_utility(provider, cdn))
    assert math.prod(outcome.money) > math.prod(solve(provider, cdn, replace(PLAIN, discount=discount)).money)


def best_of_all_placements(provider, tables, terms):
    """With unit sizes some optimum holds whole items, since the gain is linear in each cache's contents."""
    caches, capacities = tables["caches"].values()
    before, best = cdn_utility(provider, Cdn.from_tables(**tables)), 0.0
    choices = [itertools.combinations(provider.catalogue.items, round(capacity)) for capacity in capacities]
    with Threads(1) as workers:
        for choice in itertools.product(*choices):
            placement = {"cache": np.repeat(caches, [*map(len, choice)]), "item": np.concatenate(choice)}
            cdn = Cdn.from_tables(tables["links"], placement)
            market, offset = (
                JointMarket.of(provider, cdn, terms, workers),
                cdn_utility(provider, cdn) - before,
            )
            found = solve_central(
                market.blocks, market.cp, market.cdn, provider.catalogue.sizes, terms, cdn_offset=offset
            )
            best = max(best, found.cp_gain * found.cdn_gain)
    return best


@pytest.mark.slow
@pytest.mark.parametrize(("caches", "items"), [(1, 7), (2, 5)])
def test_the_search_comes_close_to_brute_force_on_tiny_markets(caches, items):
    ratios = []
    for seed in range(6):
        cp_tables, tables = random_tables(seed, users=4, items=items, caches=caches, slots=2, cached=0.35)
        provider = ContentProvider.from_tables(**cp_tables)
        found = math.prod(solve(provider, Cdn.from_tables(**tables), TERMS).money)
        ratios.append(found / best_of_all_placements(provider, tables, PLAIN))
    assert 0.9 < min(ratios) <= max(ratios) < 1 + 1e-9
    assert np.median(ratios) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_papers_admm_improves_on_ccr_and_the_default_is_at_least_as_good(tmp_path, seed):
    cp_tables, tables = random_tables(seed, users=6, items=15, caches=1, slots=2, cached=0.2)
    provider, cdn = ContentProvider.from_tables(**cp_tables), Cdn.from_tables(**tables)
    admm = solve(provider, cdn, replace(TERMS, max_rounds=30), out=tmp_path, caching_method="admm")
    check_placement(tmp_path / "placement.csv", provider, tables, admm.policy, 0.25, admm.money.cdn)
    ccr, default = (math.prod(solve(provider, cdn, terms).money) for terms in (PLAIN, TERMS))
    assert ccr < math.prod(admm.money) <= default * (1 + 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "discount", "message"),
    [
        ({}, 0.2, "3 caches"),
        ({"caches": 1, "sizes": True}, 0.2, "unequal sizes"),
        ({"caches": 1}, (0.1, 0.2), "range"),
    ],
)
def test_the_papers_admm_refuses_what_it_was_not_written_for(shape, discount, message):
    with pytest.raises(InputError, match=message):
        solve(*random_market(0, **shape), replace(TERMS, discount=discount), caching_method="admm")


def test_other_catalogues_keep_their_items_and_their_room(tmp_path):
    cp_tables, tables = random_tables(0)
    placement = tables["placement"]
    tables["placement"] = {"cache": [*placement["cache"], "cache000"], "item": [*placement["item"], "theirs"]}
    tables["caches"]["capacity"] += 5
    outcome = solve(ContentProvider.from_tables(**cp_tables), Cdn.from_tables(**tables), TERMS, out=tmp_path)
    result = read_placement(tmp_path / "placement.csv")
    assert ("cache000", "theirs", 1.0) in zip(*result.values(), strict=True)
    assert (result["cache"].count("cache000"), result["cache"].count("cache001")) == (6 + 1, 6 + 5)
    assert any("outside the catalogue" in note for note in outcome.notes)


def test_a_cache_without_a_capacity_is_left_as_it_is(tmp_path):
    cp_tables, tables = random_tables(0)
    tables["caches"] = {name: column[1:] for name, column in tables["caches"].items()}
    outcome = solve(ContentProvider.from_tables(**cp_tables), Cdn.from_tables(**tables), TERMS, out=tmp_path)
    before, after = (
        {item for cache, item in zip(table["cache"], table["item"], strict=True) if cache == "cache000"}
        for table in (tables["placement"], read_placement(tmp_path / "placement.csv"))
    )
    assert before == after
    assert outcome.details["gigabytes_to_fetch"] > 0
    assert any("left as they are" in note for note in outcome.notes)


def test_a_cache_that_is_already_over_its_capacity_is_refused():
    cp_tables, tables = random_tables(0)
    tables["caches"]["capacity"][1] = 2
    with pytest.raises(InputError, match="'cache001' has a capacity of 2 GB, but holds 6 GB"):
        solve(ContentProvider.from_tables(**cp_tables), Cdn.from_tables(**tables), TERMS)


def test_after_no_deal_the_placement_is_todays(tmp_path):
    cp_tables, tables = random_tables(0)
    market = ContentProvider.from_tables(**cp_tables), Cdn.from_tables(**tables)
    assert solve(*market, TERMS, out=tmp_path, min_gain_cdn=9).reason == "cdn_declined"
    result = read_placement(tmp_path / "placement.csv")
    assert {*zip(result["cache"], result["item"], strict=True)} == {
        *zip(*tables["placement"].values(), strict=True)
    }


STARTS = pytest.mark.parametrize("from_today", [False, True], ids=["as shipped", "as 0.1.0 is replayed"])
SPARSE = {"users": 30, "cached": 0.05}
"""With small caches, a deal can add to what the CDN gains by refilling them alone."""


def assert_the_refill_leaves_no_deal(provider, cdn, terms, folder):
    """As shipped, the CDN gains by refilling alone, and there may be nothing left to gain together."""
    cp, network = models(provider, cdn, terms)
    baseline = [block.baseline_policy() for block in cp.problem.blocks]
    CachePlan(
        network.caches, network.caches.alone.contents, Threads(1).hold(baseline), network.least_gain
    ).write(folder)
    links = {"zone": list(cdn.links.zones), "cache": list(cdn.links.caches), "cost": cdn.links.costs}
    refilled = Cdn.from_tables(links, folder / "placement.csv")
    assert network.least_gain > 0
    assert not solve(provider, refilled, replace(terms, caching=False)).agreed


def models(provider, cdn, terms):
    workers, direct = Threads(1), provider.direct if terms.caching else None
    blocks = workers.hold([block.public for block in provider.blocks])
    return [
        PartyModel(party, terms, provider.catalogue, direct, blocks, workers) for party in (provider, cdn)
    ]


def negotiate(provider, cdn, terms, *, from_today=False):
    """Play the rounds in memory. Returns the bargain, both gains, and the policy, discount and plan."""
    cp, network = models(provider, cdn, terms)
    network.from_today = from_today
    arithmetic = Arithmetic.ORIGINAL if from_today else Arithmetic.ANCHORED  # Only the release starts there.
    consensus = Consensus(cp.problem.blocks, provider.catalogue.sizes, terms, arithmetic=arithmetic)
    result = bargain(cp.solver, network.solver, consensus, terms)
    if result.offer is None:
        return result, (0.0, 0.0), None
    policy, discount = result.offer.policy, consensus.discount(result.offer)
    contents = network.placement(result.history[-1][1].best_round)
    gains = cp.gain(policy, discount), network.gain(policy, discount, contents)
    plan = CachePlan(network.caches, contents, policy, gains[1])
    return result, gains, (Policy.from_blocks(provider, policy), discount, plan)


@pytest.mark.slow
@pytest.mark.parametrize("discount", [0.25, (0.1, 0.4)])
@pytest.mark.parametrize("shape", VARIANTS.values(), ids=VARIANTS)
@STARTS
def test_two_peers_do_better_with_caching_than_without(tmp_path, shape, discount, from_today):
    cp_tables, tables = random_tables(2, **({} if from_today else SPARSE) | shape)
    provider, cdn = ContentProvider.from_tables(**cp_tables), Cdn.from_tables(**tables)
    terms = replace(TERMS, discount=discount)
    result, gains, signed = negotiate(provider, cdn, terms, from_today=from_today)
    if not from_today and result.verdict is Verdict.NO_DEAL:
        assert_the_refill_leaves_no_deal(provider, cdn, terms, tmp_path)
        return
    policy, agreed, plan = signed
    plan.write(tmp_path)
    assert result.verdict is Verdict.AGREE
    check_placement(tmp_path / "placement.csv", provider, tables, policy, agreed, gains[1])
    assert math.prod(gains) > math.prod(solve(provider, cdn, replace(PLAIN, discount=discount)).money)


@pytest.mark.parametrize("discount", [0.25, (0.1, 0.4)])
@pytest.mark.parametrize("variant", ["plain", "weights and sizes", "floors"])
def test_two_peers_share_what_a_deal_adds_to_the_cdns_own_refill(tmp_path, variant, discount):
    cp_tables, tables = random_tables(2, users=30, cached=0.05, **VARIANTS[variant])
    provider, cdn = ContentProvider.from_tables(**cp_tables), Cdn.from_tables(**tables)
    terms = replace(TERMS, discount=discount)
    result, gains, (policy, agreed, plan) = negotiate(provider, cdn, terms)
    least = models(provider, cdn, terms)[1].least_gain
    plan.write(tmp_path)
    assert result.verdict is Verdict.AGREE and gains[1] > least > 0
    placement = check_placement(tmp_path / "placement.csv", provider, tables, policy, agreed, gains[1])

    # On the signed placement, the policy is the fair one for the gains beyond that refill.
    refilled = Cdn.from_tables(tables["links"], placement)
    market = JointMarket.of(provider, refilled, replace(terms, caching=False), Threads(1))
    offset = cdn_utility(provider, refilled) - cdn_utility(provider, cdn) - least
    best = solve_central(
        market.blocks, market.cp, market.cdn, provider.catalogue.sizes, terms, cdn_offset=offset
    )
    assert gains[0] * (gains[1] - least) == pytest.approx(best.cp_gain * best.cdn_gain, rel=1.01e-4)


@STARTS
def test_at_a_round_limit_the_signed_round_keeps_its_own_placement(tmp_path, from_today):
    cp_tables, tables = random_tables(
        2 if from_today else 0
    )  # Some of its rounds are worse than earlier ones.
    provider, cdn = ContentProvider.from_tables(**cp_tables), Cdn.from_tables(**tables)
    earlier = 0
    for limit in range(2, 16):
        result, gains, signed = negotiate(
            provider, cdn, replace(TERMS, max_rounds=limit), from_today=from_today
        )
        if signed and result.history[-1][1].best_round < result.rounds:
            earlier += 1
            signed[2].write(folder := tmp_path / str(earlier))
            check_placement(folder / "placement.csv", provider, tables, *signed[:2], gains[1])
    assert earlier


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "discount", "reason"), [("no-deal", 0.3, "no_common_gain"), ("ties", 0.5, "cdn_cannot_gain")]
)
@STARTS
def test_a_new_placement_can_make_a_deal_where_there_was_none(tmp_path, case, discount, reason, from_today):
    market, terms = load_case(case), replace(TERMS, discount=discount)
    result, gains, _ = negotiate(*market, terms, from_today=from_today)
    assert solve(*market, replace(terms, caching=False)).reason == reason
    assert solve(*market, terms).agreed
    if (case, from_today) == ("ties", False):
        assert result.verdict is Verdict.NO_DEAL
        assert_the_refill_leaves_no_deal(*market, terms, tmp_path)
        return
    assert result.verdict is Verdict.AGREE
    assert min(gains) > 0


def test_two_peers_reach_no_deal_when_no_placement_helps():
    cp_tables, tables = random_tables(0)
    tables["links"]["cost"][:] = 0.055
    market = ContentProvider.from_tables(**cp_tables), Cdn.from_tables(**tables)
    assert negotiate(*market, TERMS)[0].verdict is Verdict.NO_DEAL
    assert not solve(*market, TERMS).agreed


@pytest.mark.slow
def test_the_cdns_choices_repeat_exactly():
    first, second = (negotiate(*random_market(3, sizes=True), TERMS) for _ in range(2))
    assert (first[0].history, first[1]) == (second[0].history, second[1])


@pytest.mark.slow
@pytest.mark.parametrize(("caches", "items"), [(1, 7), (2, 5)])
def test_the_least_gain_is_the_best_refill_that_brute_force_finds(caches, items):
    for seed in range(4):
        cp_tables, tables = random_tables(seed, users=4, items=items, caches=caches, slots=2, cached=0.35)
        provider, cdn = ContentProvider.from_tables(**cp_tables), Cdn.from_tables(**tables)
        names, capacities = tables["caches"].values()
        choices = [itertools.combinations(provider.catalogue.items, round(room)) for room in capacities]
        placements = (
            {"cache": np.repeat(names, [*map(len, choice)]), "item": np.concatenate(choice)}
            for choice in itertools.product(*choices)
        )
        best = max(cdn_utility(provider, Cdn.from_tables(tables["links"], held)) for held in placements)
        cp, network = models(provider, cdn, TERMS)
        assert network.least_gain == pytest.approx(best - cdn_utility(provider, cdn), abs=1e-12)
        assert cp.least_gain == models(provider, cdn, PLAIN)[1].least_gain == 0


def test_between_peers_the_cdn_gets_more_than_it_would_alone_and_solve_states_that_part():
    for seed in range(4):
        provider, cdn, terms = realistic_market(seed, users=60, items=80, baseline="relevance")
        market = provider, cdn, replace(terms, caching=True)
        least = models(*market)[1].least_gain
        result, (cp_gain, cdn_gain), (_, _, plan) = negotiate(*market)
        assert result.verdict is Verdict.AGREE and cp_gain > 0 and cdn_gain > least > 0
        assert any(f"{least / cdn_gain:.0%} of its gain" in note for note in plan.notes())
    outcome = solve(*market)
    assert outcome.details["refill_alone_money"] == least
    assert any("refilling its caches alone" in note for note in outcome.notes)


def test_a_deal_that_is_worse_for_the_cdn_than_its_own_refill_is_not_made():
    market = *random_market(2, floors=True), TERMS
    assert 0 < negotiate(*market, from_today=True)[1][1] < models(*market)[1].least_gain
    assert negotiate(*market)[0].verdict is Verdict.NO_DEAL
    assert any("would do better alone" in note for note in solve(*market).notes)


@pytest.mark.slow
@pytest.mark.xdist_group("release")
def test_a_released_cdns_caching_still_replays(releases, stage):
    release = releases("0.1.0")
    flags = "--caching", "--keep-transcript"
    sides = release.negotiate(stage, "cdn", cp=flags, cdn=flags)
    assert [side.json["reason"] for side in sides.values()] == ["converged"] * 2
    trust = [stage.cert("cp"), stage.cert("cdn")]
    replayed = verify(stage.out("cdn"), trust, inputs=load_case("ties")[1]).replayed
    assert replayed.proposals == sides["cdn"].json["rounds"]
