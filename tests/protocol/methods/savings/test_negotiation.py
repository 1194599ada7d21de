"""The savings method between real peers."""

import json
from dataclasses import replace
from functools import partial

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
    VerificationError,
    leakage,
    solve,
    verify,
)
from qpq_protocol.experiments.scenarios.scenario import save_table
from qpq_protocol.solvers import ConstrainedSolver, FastSolver
from tests.deals import by_role, command, small_market, trusting
from tests.peers import ANY_PORT, Process, Stage
from tests.realistic import realistic_tables
from tests.savings_deals import Model, as_table, deliveries, market, negotiate, options

MARKET = PROVIDER, CDN, TERMS, OBSERVED = market(
    1, users=400, zones=3, revenue="cents", price=0.01, cohorts=False
)
FAIR = solve(PROVIDER, CDN, TERMS, observed=OBSERVED)
NOISE = Protection(0.0001, 1, key=bytes(32))


def two_digits(value):
    step = 10.0 ** (np.floor(np.log10(value)) - 1)
    return pytest.approx(np.floor(value / step) * step)


@pytest.mark.parametrize("host", ["cp", "cdn", "third-party"])
def test_any_mediator_gives_the_central_solution_and_the_cdn_a_coarse_forecast(stage, host):
    how = {"run": "mediate"} if host == "third-party" else {"mediator": host}
    cp, cdn, *third = negotiate(stage, *MARKET, **how)
    assert cp.money.cp == FAIR.money.cp and dict(cp.policy.sample_all(1)) == dict(FAIR.policy.sample_all(1))
    assert (cdn.money.cdn, cdn.details["forecast_saving"]) == (
        two_digits(FAIR.money.cdn),
        two_digits(FAIR.details["forecast_saving"]),
    )
    assert (cdn.gains.cp, cdn.money.cp, cdn.gap, cdn.policy, cdn.ranker) == (None,) * 5
    assert cdn.baseline_utility.cdn == FAIR.baseline_utility.cdn
    signed = [stage.verify(name) for name in ("cp", "cdn", *["mediator"] * len(third))]
    assert {(each.method, each.outcome.savings_share, each.outcome.discount) for each in signed} == {
        ("savings", 0.5, None)
    }
    assert {"policy.csv", "ranker.json", "blocks.bin"} <= set(signed[0].checked)


def test_two_ranges_meet_in_their_overlap(stage):
    cp, cdn = negotiate(
        stage,
        *MARKET,
        cp={"terms": replace(TERMS, savings_share=(0.3, 0.9))},
        cdn={"terms": replace(TERMS, savings_share=(0.1, 0.8))},
    )
    best = solve(PROVIDER, CDN, replace(TERMS, savings_share=(0.3, 0.8)), observed=OBSERVED)
    assert (cp.savings_share, cdn.savings_share, cp.money.cp) == (
        best.savings_share,
        best.savings_share,
        best.money.cp,
    )


@pytest.mark.parametrize(
    ("theirs", "message"),
    [
        (
            {"terms": replace(TERMS, savings_share=0.6)},
            "savings_share is 0.6 for the provider and 0.5 for the CDN",
        ),
        (
            {"terms": Terms(TERMS.price, 0.3), "method": "dcr"},
            "method is dcr for the provider and savings for the CDN",
        ),
    ],
)
def test_other_terms_are_refused_on_both_sides(stage, theirs, message):
    for error in stage.negotiate((PROVIDER, CDN), TERMS, **options(OBSERVED, theirs)):
        assert isinstance(error, TermsError) and message in str(error)


@pytest.mark.parametrize(
    ("role", "given", "message"),
    [
        ("cdn", {"observed": OBSERVED}, "--exact-costs"),
        ("cdn", {"exact_costs": True}, "needs --observed"),
        ("cdn", {"exact_costs": True, "observed": {"item": ["a"], "gigabytes": [1]}}, "no column cache"),
        ("cdn", {"exact_costs": True, "observed": OBSERVED, "solver": FastSolver}, "solver of the CDN's own"),
        ("cp", {"terms": replace(TERMS, caching=True)}, "savings cannot be combined with caching"),
        ("cp", {"terms": replace(TERMS, fixed_penalty=1.0)}, "fixed penalty"),
        ("cp", {"terms": Terms(0.1, 0.3)}, "give --savings-share"),
        *(("cp", {"method": method}, "needs --method savings") for method in ("dcr", "tariff")),
    ],
)
def test_what_it_cannot_do_is_refused_at_the_start_by_name(stage, role, given, message):
    with pytest.raises(InputError, match=message):
        stage.peer(role, **{"method": "savings", "terms": TERMS} | given)


def test_a_provider_declines_before_any_forecast_crosses(tmp_path):
    changed = sum(
        FAIR.policy[user] != lists
        for user, lists in ((u, FAIR.policy.baseline(PROVIDER)[u]) for u in FAIR.policy)
    )
    for name, enough, short in (
        ("min_users", changed, changed + 1),
        ("min_gain", 0.99 * FAIR.gains.cp, 1.01 * FAIR.gains.cp),
    ):
        assert negotiate(Stage(tmp_path / f"{name}-enough"), *MARKET, cp={name: enough})[0].agreed
        cp, cdn = negotiate(stage := Stage(tmp_path / name), *MARKET, cp={name: short})
        assert (cdn.reason, cdn.details, cp.money.cp) == ("cp_declined", {}, 0)
        (offer,) = (r["view"]["offer"] for r in stage.log("cdn") if "offer" in r.get("view", ()))
        assert offer == {"reason": "cp_declined", "savings_percent": 0, "policy_commitment": ""}
        assert "policy.csv" in stage.verify("cp").checked


def test_the_cdns_minimum_is_a_share_of_its_metered_profit(tmp_path):
    offered = negotiate(Stage(tmp_path / "free"), *MARKET)[1].gains.cdn
    for factor, reason in ((0.99, "converged"), (1.01, "cdn_declined")):
        assert (
            negotiate(Stage(tmp_path / reason), *MARKET, cdn={"min_gain": factor * offered})[0].reason
            == reason
        )


@pytest.mark.parametrize("lie", [None, "cost", "plays"])
def test_a_provider_declines_a_reference_that_its_own_logs_contradict(stage, lie):
    provider, cdn, terms, claimed = market(1, users=3000, zones=2, revenue="cents", cohorts=False)
    own, sizes = (
        deliveries(provider, cdn, rng=np.random.default_rng(0)),
        dict(zip(provider.catalogue.items, provider.catalogue.sizes, strict=True)),
    )
    if lie == "cost":
        claimed |= {"cache": ["hit"] * len(claimed["cache"])}
    if lie == "plays":  # As if viewers had played only the large titles, which would lower the cap.
        claimed |= {
            "gigabytes": [
                gb * sizes[item] ** 3 for item, gb in zip(claimed["item"], claimed["gigabytes"], strict=True)
            ]
        }
    cp, theirs = negotiate(stage, provider, cdn, terms, claimed, cp={"observed": own})
    assert cp.reason == ("cp_declined" if lie else "converged")
    assert ("contradicts the CDN's reference" in " ".join(cp.notes)) == bool(lie)
    assert "contradicts" not in " ".join(theirs.notes)
    assert "its unchecked word" not in " ".join(cp.notes)


def test_a_provider_without_logs_is_told_that_its_rebate_rests_on_the_cdns_word(stage):
    assert "its unchecked word" in " ".join(negotiate(stage, *MARKET)[0].notes)


@pytest.mark.parametrize("shape", [{"users": 30, "zones": 5}, {"users": 300, "cohorts": True}])
def test_an_honest_reference_is_rarely_contradicted(shape):
    from qpq_protocol.market.deliveries import Deliveries
    from qpq_protocol.market.savings.posting import Posting, meter
    from qpq_protocol.market.savings.reference_check import check_reference

    (provider, cdn, *_), rng = market(2, **{"cohorts": False} | shape), np.random.default_rng(0)
    windows = [Deliveries.load(deliveries(provider, cdn, rng=rng)) for _ in range(101)]
    postings = (Posting.of(meter(cdn, provider.catalogue, window)) for window in windows[1:])
    assert (
        sum(check_reference(own, posted).contradicted for own, posted in zip(windows, postings, strict=False))
        <= 1
    )


def test_noise_is_posted_in_place_of_the_costs_and_in_the_reference(stage):
    cp, cdn = negotiate(stage, *MARKET, cdn={"protection": NOISE})
    assert (
        cp.noisy
        and cp.money.cp
        == solve(PROVIDER, NOISE.noisy_copy(CDN), TERMS, observed=OBSERVED).money.cp
        != FAIR.money.cp
    )
    assert cdn.baseline_utility.cdn == FAIR.baseline_utility.cdn and any(
        "noise can add at most" in note for note in cdn.notes
    )
    crossed = (stage.out("cp") / "blocks.bin").read_bytes()
    assert not any(cost.tobytes() in crossed for cost in CDN.links.costs)


def test_only_the_catalogues_part_of_the_cdn_is_posted(stage):
    links = as_table(
        [
            *zip(CDN.links.zones, CDN.links.caches, CDN.links.costs, strict=True),
            ("elsewhere", "origin", 1.0),
            ("elsewhere", "far-cache", 0.5),
        ],
        ("zone", "cache", "cost"),
    )
    placement = {
        "cache": ["far-cache", "shield", "shield"],
        "item": [PROVIDER.catalogue.items[0], "rivals-title", PROVIDER.catalogue.items[1]],
    }
    negotiate(stage, PROVIDER, Cdn.from_tables(links, placement), TERMS, OBSERVED)
    crossed = (stage.out("cp") / "blocks.bin").read_bytes()
    assert b"shield" in crossed and not any(
        name in crossed for name in (b"far-cache", b"rivals-title", b"elsewhere")
    )


def test_a_zone_that_was_not_metered_earns_no_rebate_and_both_sides_are_told(stage):
    rows = [row for row in zip(*OBSERVED.values(), strict=True) if row[0] != "zone00001"]
    cp, cdn = negotiate(stage, PROVIDER, CDN, TERMS, as_table(rows))
    model = Model(PROVIDER, CDN, TERMS.price, OBSERVED)
    model.saving[model.table.zones == 1] = 0
    assert cp.money.cp == pytest.approx(model.fair(0.5)[0][0], rel=1e-6)
    assert all("earn no rebate: 'zone00001'" in " ".join(side.notes) for side in (cp, cdn))


def keep_most(policy, rows, *, share):
    return [(rows.baseline / rows.baseline.sum()) @ policy >= share]


@pytest.mark.parametrize("share", [0.5, (0.2, 0.9)])
def test_the_providers_own_rules_hold_and_leave_no_ranker_where_they_bind(stage, share):
    provider, cdn, terms, observed = market(
        1, share, users=60, candidates=10, revenue="cents", price=0.01, cohorts=False
    )
    solver = partial(ConstrainedSolver, rules=partial(keep_most, share=0.995))
    cp, _ = negotiate(stage, provider, cdn, terms, observed, cp={"solver": solver, "min_users": 1})
    model = Model(provider, cdn, terms.price, observed)
    best, _ = model.fair(cp.savings_share, rules=lambda policy: keep_most(policy, model.table, share=0.995))
    assert model.gains(cp.policy, cp.savings_share) == pytest.approx(best, rel=1e-4)
    assert cp.ranker is None and any("no ranker" in note for note in cp.notes)


@pytest.mark.parametrize(
    "solver", [FastSolver, partial(ConstrainedSolver, rules=partial(keep_most, share=0.0))]
)
def test_a_solver_without_binding_rules_gives_the_fair_deal(stage, solver):
    cp, _ = negotiate(stage, *MARKET, cp={"solver": solver})
    assert cp.money.cp == pytest.approx(FAIR.money.cp, rel=0.02) and cp.gap <= TERMS.tolerance
    assert (cp.ranker is None) == (solver is FastSolver)


def test_a_provider_may_disclose_its_gain_but_must_ask_to(tmp_path):
    for form, shown in (({}, None), ({"disclose": "relative"}, FAIR.gains.cp)):
        stage = Stage(tmp_path / str(len(form)))
        assert negotiate(stage, *MARKET, cp=form)[1].gains.cp == shown
        assert (stage.out("cp") / "gain-opening.json").exists() == (shown is None)
        assert leakage(PROVIDER, transcripts=stage.out("cdn")).most_bits == (None if form else 39)


@pytest.mark.parametrize("noisy", [False, True])
def test_each_side_replays_and_other_inputs_do_not(stage, noisy):
    protection = {"protection": NOISE} if noisy else {}
    cp, cdn = negotiate(stage, *MARKET, cp={"min_users": 7}, cdn=protection)
    replay = partial(verify, trust=by_role(stage))
    assert replay(stage.out("cp"), inputs=PROVIDER).replayed == ("cp", 1, cp.money.cp)
    blind, full = (
        replay(stage.out("cdn"), inputs=CDN, observed=table, **protection) for table in (None, OBSERVED)
    )
    assert blind.replayed == full.replayed == ("cdn", 1, cdn.money.cdn)
    assert "taken as posted" in " ".join(blind.notes) and not full.notes
    with pytest.raises(VerificationError, match="its references"):
        replay(
            stage.out("cdn"),
            inputs=CDN,
            observed=OBSERVED | {"cache": ["miss"] * len(OBSERVED["cache"])},
            **protection,
        )
    with pytest.raises(VerificationError, match="not the inputs"):
        replay(stage.out("cp"), inputs=market(2)[0])


def test_a_posting_past_the_providers_limit_is_not_sent(stage):
    cp, cdn = stage.negotiate(
        (PROVIDER, CDN), TERMS, **options(OBSERVED, {"limits": Limits(max_tariff_size=50)})
    )
    assert isinstance(cp, AbortedError) and cp.code == "LIMIT_EXCEEDED"
    assert "the posting has" in str(cdn) and "the provider's max_tariff_size is 50" in str(cdn)


def wide_cdn(zones, titles, at_edge):
    """An edge for each zone, and ten regional caches that all zones reach and that hold every title."""
    rng, items = np.random.default_rng(0), np.array([f"title-{n}" for n in range(titles)])
    names, regions = [f"zone-{n}" for n in range(zones)], [f"region-{n}" for n in range(10)]
    links = [
        (z, c, cost)
        for z in names
        for c, cost in (
            (f"edge-{z}", 0.001),
            *zip(regions, rng.uniform(0.004, 0.006, 10), strict=True),
            ("origin", 0.009),
        )
    ]
    edges = np.concatenate([rng.choice(min(titles, 5 * at_edge), at_edge, replace=False) for _ in names])
    placement = {
        "cache": np.r_[np.repeat([f"edge-{z}" for z in names], at_edge), np.repeat(regions, titles)],
        "item": np.r_[items[edges], np.tile(items, 10)],
        "share": np.r_[rng.integers(1, 9, len(edges)) / 8, np.ones(10 * titles)],
    }
    users = np.arange(2 * zones)
    provider = ContentProvider.from_tables(
        {
            "user": users.repeat(20),
            "item": items[(users[:, None] + 7 * np.arange(20)).ravel() % (5 * at_edge)],
            "revenue": rng.uniform(0.1, 0.11, 20 * len(users)),
        },
        {
            "user": users,
            "zone": names * 2,
            "follow_rate": np.ones(len(users)),
            "slots": np.full(len(users), 3),
        },
        {"item": items, "size": np.full(titles, 2.0)},
    )
    observed = as_table([(z, items[0], cache, 1.0) for z in names for cache in ("hit", "region-0")])
    return provider, Cdn.from_tables(as_table(links, ("zone", "cache", "cost")), placement), observed


@pytest.mark.slow
def test_a_real_cdns_size_fits_the_default_limits_and_its_tariff_is_refused_truthfully(tmp_path):
    provider, cdn, observed = wide_cdn(2000, 100_000, 200)
    assert len(cdn.placement.shares) == 1_400_000
    assert negotiate(
        stage := Stage(tmp_path / "savings"), provider, cdn, Terms(0.01, savings_share=0.5), observed
    )[0].agreed
    assert sum((stage.out("cp") / name).stat().st_size for name in ("blocks.bin", "audit.jsonl")) < 10e6
    refusal = str(
        Stage(tmp_path / "tariff").negotiate(
            (provider, cdn), Terms(0.01, 0.1), method="tariff", cdn={"exact_costs": True}
        )[1]
    )
    assert (
        "no setting raises" in refusal and "--method savings" in refusal and "max_tariff_size" not in refusal
    )


@pytest.fixture
def flags(stage):
    """Each side's command, with its tables on disk. The CDN's share is in a TOML file."""
    *tables, _ = realistic_tables(
        1, users=400, items=120, baseline="profit", zones=3, revenue="cents", price=0.01, cohorts=False
    )
    for role, own in zip(("cp", "cdn"), tables, strict=True):
        for name, columns in own.items():
            save_table(stage.folder / role / f"{name}.csv", columns)
    save_table(stage.folder / "observed.csv", OBSERVED | {"gigabytes": np.array(OBSERVED["gigabytes"])})
    (stage.folder / "cdn.toml").write_text('savings_share = [0.3, 0.5]\nobserved = "observed.csv"\n')
    extra = {
        "cp": ["--savings-share", "0.5:0.9"],
        "cdn": ["--config", stage.folder / "cdn.toml", "--protect", 0.0001, "--epsilon", 1],
    }
    return {
        role: [
            *(
                "--role",
                role,
                "--data",
                stage.folder / role,
                "--out",
                stage.out(role),
                "--method",
                "savings",
                "--price",
                0.01,
            ),
            *("--identity", stage.cert(role).parent, "--trust", stage.cert(other)),
            *extra[role],
        ]
        for role, other in (("cp", "cdn"), ("cdn", "cp"))
    }


def test_two_processes_agree_and_the_cdns_never_loads_numba(stage, flags, capsys):
    watched = (
        "import sys, qpq_protocol.cli.main as m; code = m.main(); print('numba' in sys.modules); exit(code)"
    )
    with Process(
        "negotiate", *flags["cdn"], "--listen", ANY_PORT, program=("-c", watched), fresh=True
    ) as cdn:
        status, printed, _ = command(capsys, "negotiate", *flags["cp"], "--connect", cdn.address(), "--json")
        assert (status, cdn.finish().status, cdn.stdout.splitlines()[-1]) == (0, 0, "False")
    assert json.loads(printed)["savings_share"] == 0.5
    for shown in (cdn.stdout, command(capsys, "verify", stage.out("cdn"), *trusting(stage))[1]):
        gains, fairness = (
            next(line for line in shown.splitlines() if word in line) for word in ("CDN gains", "Fairness")
        )
        assert "the provider's forecast" in gains and "the provider's word" in fairness
    for role in ("cp", "cdn"):
        assert (
            command(
                capsys, "report", stage.out(role), *trusting(stage), "--out", stage.folder / f"{role}.html"
            )[0]
            == 0
        )
        page = (stage.folder / f"{role}.html").read_text()
        assert (
            "50% of the metered saving" in page
            and "by the provider&#x27;s forecast" in page
            and "iscount" not in page
        )


def test_check_tells_a_noisy_cdn_the_most_that_its_noise_can_cost(stage, flags, capsys):
    def fact():
        status, printed, _ = command(
            capsys, "check", *flags["cdn"], "--catalogue", stage.folder / "cp/items.csv", "--json"
        )
        assert status == 0, printed
        return json.loads(printed)["facts"]["cost of noise"]

    beforehand = fact()
    noisy = Protection(0.0001, 1, key=stage.cert("cdn").with_name("noise.key")).noisy_copy(CDN)
    errors, zones = noisy.links.costs - CDN.links.costs, np.array(CDN.links.zones)
    most = 0.5 * max(np.ptp(errors[zones == zone]) for zone in set(zones))
    assert f"at a share of 50%, it adds at most {most:.3g} per GB" in fact()
    assert (
        "keys that could be made" in beforehand and float(beforehand.split(" per GB")[0].split()[-1]) > most
    )


def test_a_rehearsal_shows_the_cdn_its_posted_costs_and_the_provider_its_bits():
    exact, noisy = (
        leakage(CDN, terms=TERMS, method="savings", protection=p, observed=OBSERVED, against=PROVIDER)
        for p in (None, NOISE)
    )
    assert exact.amounts["link_costs"].inferred.error == 0 < noisy.amounts["link_costs"].inferred.error
    report = leakage(PROVIDER, terms=TERMS, method="savings", nights=3)
    assert (report.most_bits, report.proposals, report.subscribers.rows_sent) == (3 * 39, 3, 0)


def test_a_dear_link_that_serves_nothing_does_not_blunt_the_test_of_the_reference(stage):
    provider, cdn, terms, claimed = market(1, users=3000, zones=2, revenue="cents", cohorts=False)
    rows = [
        *zip(cdn.links.zones, cdn.links.caches, cdn.links.costs, strict=True),
        (cdn.links.zones[0], "dear", 1e3),
    ]
    stock = cdn.placement
    placement = {
        "cache": [stock.caches[at] for at in stock.cache_index],
        "item": [stock.items[at] for at in stock.item_index],
        "share": stock.shares,
    }
    lying, all_hits = (
        Cdn.from_tables(as_table(rows, ("zone", "cache", "cost")), placement),
        ["hit"] * len(claimed["cache"]),
    )
    cp, _ = negotiate(stage, provider, lying, terms, claimed | {"cache": all_hits}, cp={"observed": claimed})
    assert "contradicts the CDN's reference" in " ".join(cp.notes)


@pytest.mark.parametrize(
    ("hidden", "words"), [(0, ""), (300, "Warning: by"), (9000, "This side declined: by")]
)
def test_a_slightly_low_reference_counts_against_the_providers_gain(stage, hidden, words):
    """The CDN calls some of 2,000,000 GB of misses hits. That is under 1%, which two like windows may differ by."""
    provider, cdn = small_market()

    def window(moved):
        return as_table([("north", "a", "origin", 2e6 - moved), ("north", "c", "edge", 2e6 + moved)])

    own = {"observed": window(0), "min_users": 1}
    cp, _ = negotiate(stage, provider, cdn, Terms(0.5, savings_share=0.5), window(hidden), cp=own)
    assert [note[: len(words)] for note in cp.notes if "too low" in note] == [words] * bool(words)
    assert cp.agreed == ("declined" not in words)
