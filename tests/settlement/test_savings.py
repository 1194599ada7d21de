"""The rebate from deliveries alone, and the two promises that it keeps."""

import json
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import numpy as np
import pytest

from qpq_protocol import Cdn, ContentProvider, InputError, Terms, settle
from qpq_protocol.bargaining.central.reference import Candidates
from qpq_protocol.experiments.scenarios.scenario import save_table
from tests.bargaining.test_central import dense_policy
from tests.deals import by_role, command, csv_rows, negotiated, signed, small_market, trusting
from tests.peers import Stage
from tests.realistic import REVENUES
from tests.savings_deals import Model, as_table, deliveries, market, metered, negotiate

START, DAY = datetime(2031, 5, 1, tzinfo=UTC), timedelta(days=1)
SMALL = Terms(0.5, savings_share=0.5, valid_from=START)
BEFORE = as_table([("north", "a", "origin", 200.0), ("north", "c", "edge", 600.0), ("*", "a", "miss", 80.0)])
"""The reference is 0.0625 in the north, and 0.22 elsewhere. A play takes 2 GB."""


def small_deal(stage, terms=SMALL, market=None, before=BEFORE):
    negotiate(stage, *(market or small_market()), terms, before, cp={"min_users": 1})
    return stage


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return small_deal(Stage(tmp_path_factory.mktemp("small")))


def settled(stage, rows, role="cdn", **options):
    return settle(
        stage.out(role), rows if isinstance(rows, dict) else as_table(rows), trust=by_role(stage), **options
    )


def test_a_worked_example_with_names_and_with_statuses(small):
    named = settled(
        small, [("north", "c", "edge", 800.0), ("*", "c", "edge", 70.0), ("*", "a", "origin", 10.0)]
    )
    statuses = settled(
        small, [("north", "c", "HIT", 800.0), ("south", "c", "hit", 70.0), ("west", "a", "Miss", 10.0)], "cp"
    )
    for found in (named, statuses):
        assert (found.saving, found.volume_margin) == (pytest.approx(800 * 0.0525 + 70 * 0.21), 0)
        assert (found.rebate, found.method, found.requests) == (pytest.approx(28.35), "metered", 440)
    assert "9.1% of the GB are for an unknown zone: 'south', 'west'. They count as the zone *" in " ".join(
        statuses.notes
    )


def test_an_unknown_zone_or_cache_is_named_with_its_share_and_earns_nothing(stage):
    provider, cdn, terms, observed = market(1, zones=2)
    cp, _ = negotiate(stage, provider, cdn, terms, observed)
    during = deliveries(provider, cdn, dense_policy(provider, cp.policy)[1])
    rows, total, item = list(zip(*during.values(), strict=True)), sum(during["gigabytes"]), during["item"][0]
    strays = [
        ("Zone00001", item, "hit", total / 2),
        ("zone00000", item, "edge00001", total / 4),
        ("zone00000", item, "STALE", total / 4),
    ]
    clean, dirty = settled(stage, rows), settled(stage, rows + strays)
    assert (dirty.rebate, dirty.unknown_gigabytes) == (clean.rebate, pytest.approx(total))
    notes = " ".join(dirty.notes)
    assert (
        "25% of the GB are for an unknown zone: 'Zone00001' ('Zone00001' looks like 'zone00001'). They earn nothing"
        in notes
    )
    assert "25% of the GB are for a cache that its zone has no link to: 'STALE', 'edge00001'" in notes
    with pytest.raises(InputError, match="needs a column zone"):
        settled(stage, {name: column for name, column in during.items() if name != "zone"})


def test_a_table_without_caches_is_refused_with_how_to_make_one(small):
    with pytest.raises(InputError, match=r"has no column cache.*hit or miss.*query\.py nginx deliveries"):
        settled(small, {"zone": ["north"], "item": ["c"], "gigabytes": [1], "requests": [1]})


def test_a_link_dearer_than_the_origin_and_a_title_outside_the_catalogue_count(stage):
    links = as_table(
        [("*", "edge", 0.01), ("*", "far", 0.3), ("*", "origin", 0.22)], ("zone", "cache", "cost")
    )
    small_deal(
        stage,
        market=(small_market()[0], Cdn.from_tables(links, {"cache": ["edge", "far"], "item": ["c", "a"]})),
    )
    found = settled(stage, [("*", "a", "far", 10.0), ("*", "brand-new", "edge", 100.0)])
    assert (found.saving, found.volume_margin) == (pytest.approx(-0.8 + 21), pytest.approx(0))
    assert "an item outside the catalogue: 'brand-new'" in " ".join(found.notes)


@pytest.mark.parametrize("seed", range(4))
def test_serving_the_policy_pays_the_forecast_and_both_sides_get_the_same_bits(stage, seed):
    provider, cdn, terms, observed = market(seed, revenue=REVENUES[seed])
    cp, theirs = negotiate(stage, provider, cdn, terms, observed, cp={"min_users": 1})
    during = deliveries(provider, cdn, dense_policy(provider, cp.policy)[1])
    order = np.random.default_rng(seed).permutation(len(during["item"]))
    ours = settled(stage, during, cdn=cdn, observed=observed)
    assert replace(ours, realised=None) == settled(
        stage, {name: np.array(column)[order] for name, column in during.items()}, "cp"
    )
    assert ours.rebate == pytest.approx(cp.details["forecast_rebate"], rel=1e-9)
    assert theirs.money.cdn <= ours.realised.gain < 1.1 * theirs.money.cdn and ours.realised.measured
    assert ours.realised.gain == pytest.approx(ours.saving + ours.volume_margin - ours.rebate, rel=1e-9)
    assert not [note for note in (*ours.notes, *ours.realised.notes) if "Warning" in note]


def best_lists(model, scores):
    table, policy = model.table, np.zeros(len(scores))
    for user, slots in enumerate(table.slots.astype(int)):
        own = np.flatnonzero(table.users == user)
        policy[own[np.argsort(-scores[own], kind="stable")[:slots]]] = 1
    return policy


def declared(provider, rng, *, true_sizes):
    """The same users with made-up revenues, weights and baseline, and perhaps sizes."""
    catalogue = provider.catalogue
    table, users = Candidates.of(provider), np.concatenate([block.public.zones for block in provider.blocks])
    return ContentProvider.from_tables(
        {
            "user": table.users,
            "item": np.array(catalogue.items)[table.items],
            "revenue": rng.uniform(0.2, 0.21, len(table.users)),
        },
        {
            "user": np.arange(len(users)),
            "zone": np.array(catalogue.zones)[users],
            "slots": table.slots,
            "follow_rate": rng.random(len(users)),
            "weight": rng.uniform(1, 99, len(users)),
        },
        {
            "item": catalogue.items,
            "size": catalogue.sizes * (1 if true_sizes else rng.lognormal(0, 1, len(catalogue.items))),
        },
    )


@pytest.mark.parametrize("seed", range(12))
def test_whatever_is_declared_or_served_the_cdn_keeps_its_part_and_never_pays_for_a_loss(stage, seed):
    rng, share, true_sizes = np.random.default_rng(seed), (0.3, 0.7, 0.99)[seed % 3], seed < 8
    provider, cdn, terms, observed = market(seed, share, users=60, revenue=REVENUES[seed % 4], candidates=10)
    shown = declared(provider, rng, true_sizes=true_sizes) if seed >= 4 else provider
    assert negotiate(stage, shown, cdn, terms, observed, cp={"min_users": 1})[0].agreed
    model, kinds = Model(provider, cdn, terms.price, observed), set()
    small, alone = -model.table.rates * model.table.sizes * terms.price, best_lists(model, model.cp)
    parts = np.array([model.cp, model.cdn, model.saving, small])
    served = [alone, *(best_lists(model, weights @ parts) for weights in rng.normal(0.5, 1, (12, 4)))]
    served += [best_lists(model, model.cp + share * model.saving + lean * model.cdn) for lean in (0, 0.1, 1)]
    options = []
    for policy in served:
        found = settled(stage, during := deliveries(provider, cdn, policy))
        saving, margin = metered(observed, during, provider, cdn, terms.price)
        cp_gain, cdn_gain = model.gains(policy, 0.0)
        rounding = 1e-9 * np.abs(model.cdn).sum()
        assert found.saving == pytest.approx(saving, abs=rounding)
        assert 0 <= found.rebate <= share * max(saving, 0) + rounding  # The first promise.
        if true_sizes:
            assert found.rebate == pytest.approx(max(0, min(share * saving, saving + margin)), abs=rounding)
            assert found.rebate <= max(cdn_gain, 0) + rounding
        kinds.add(
            "none" if not found.rebate else "capped" if found.rebate < share * saving - rounding else "whole"
        )
        options.append((cp_gain + found.rebate, cdn_gain - found.rebate))
    if (
        true_sizes
    ):  # The second: its best choice leaves the CDN no worse off than no deal, under which it serves `alone`.
        assert max(options)[1] >= min(model.gains(alone, 0.0)[1], 0) - rounding
    assert len(kinds) > 1 or not true_sizes  # The policies that were tried reach the floor or the cap.


def test_the_cap_stops_a_move_to_small_titles_from_costing_the_cdn(stage, tmp_path):
    provider, cdn = small_market()
    provider = replace(provider, catalogue=replace(provider.catalogue, sizes=np.array([2.0, 1.5])))
    small_deal(
        stage,
        market=(provider, cdn),
        before=as_table([("north", "a", "origin", 200.0)]),
        terms=replace(SMALL, savings_share=0.5),
    )
    found = settled(stage, [("north", "c", "edge", 150.0)], out=tmp_path / "lines.csv")
    assert (found.saving, found.volume_margin, found.rebate) == pytest.approx((31.5, -14, 15.75))
    more = settled(
        stage, [("north", "c", "edge", 150.0), ("north", "c", "origin", 150.0)], out=tmp_path / "capped.csv"
    )
    assert more.rebate == pytest.approx(3.5) and "The rebate is capped" in " ".join(more.notes)
    for name, settlement in (("lines", found), ("capped", more)):
        assert sum(float(row["rebate"]) for row in csv_rows(tmp_path / f"{name}.csv")) == pytest.approx(
            settlement.rebate
        )


@pytest.fixture(scope="module")
def month(tmp_path_factory):
    """Two days at different shares, one without a deal, and one under a discount."""
    stage = Stage(tmp_path_factory.mktemp("month"))
    with pytest.MonkeyPatch.context() as patch:
        for day, share in enumerate((0.5, 0.6, 0.01, None)):
            patch.setattr(
                "qpq_protocol.node.parties.time", SimpleNamespace(time=lambda day=day: time.time() + day)
            )
            terms = replace(
                SMALL, valid_from=START + day * DAY, savings_share=share, discount=None if share else 0.3
            )
            small_deal(stage, terms) if share else signed(stage, "dcr", terms=terms)
            (stage.folder / "run").rename(stage.folder / f"day{day}")
    return stage


def test_a_month_has_its_floor_for_each_agreement_and_the_command_shows_the_saving(month, capsys):
    rows = [
        ("north", "c", "edge", 800.0, 0),
        ("north", "a", "origin", 400.0, 1),
        ("north", "c", "edge", 100.0, 1),
        ("north", "c", "edge", 800.0, 2),
    ]
    table = as_table([(*row[:4], (START + row[4] * DAY + DAY / 2).isoformat()) for row in rows])
    save_table(month.folder / "may.csv", table | {"gigabytes": np.array(table["gigabytes"])})
    for role in ("cp", "cdn"):
        folders = [month.folder / f"day{day}" / role for day in (2, 0, 1)]
        status, printed, _ = command(
            capsys,
            "settle",
            *folders,
            "--traffic",
            month.folder / "may.csv",
            *trusting(month),
            "--json",
            "--invoice",
            21,
            "--out",
            month.folder / f"{role}.csv",
        )
        found = json.loads(printed)
        assert (status, found["rebate"], found["saving"], found["rows_outside_window"]) == (
            0,
            pytest.approx(21),
            pytest.approx(42 - 57.75),
            1,
        )
        assert [each["rebate"] for each in found["agreements"]] == pytest.approx([21, 0, 0])
    assert (month.folder / "cp.csv").read_bytes() == (month.folder / "cdn.csv").read_bytes()
    printed = command(capsys, "settle", *folders, "--traffic", month.folder / "may.csv", *trusting(month))[1]
    assert "the provider's forecast" in printed and "Warning: the saving is -57.75" in printed


def test_shares_and_discounts_are_not_settled_from_one_table(month):
    with pytest.raises(InputError, match="Settle the two kinds apart"):
        settle([month.folder / f"day{day}/cp" for day in (0, 3)], BEFORE, trust=by_role(month))


@pytest.mark.parametrize("method", ["dcr", "tariff", "ccr"])
def test_the_realised_gain_is_measured_where_the_tables_name_caches(stage, method):
    """The placement says that `c` is cached, but the cache has evicted it."""
    signed(stage, method)
    during = as_table([("north", "c", "miss", 800.0), ("*", "c", "miss", 80.0)])
    plays = {"item": ["c"], "requests": [440], "discounted": [140]}

    def realised(*tables):
        meters = dict(zip(("observed", "observed_during"), tables, strict=True))
        return settled(stage, plays, cdn=small_market()[1], **meters).realised

    measured = realised(BEFORE, during)
    assumed = realised(BEFORE, {name: column for name, column in during.items() if name != "cache"})
    assert (measured.measured, measured.gain) == (True, pytest.approx(-600 * 0.21 - 42))
    assert (assumed.measured, assumed.gain) == (False, pytest.approx(280 * 0.21 - 42))
    assert ["assumes" in " ".join(each.notes) for each in (measured, assumed)] == [False, True]


def test_the_standard_errors_are_those_of_poisson_plays(stage):
    provider, cdn, terms, observed = market(
        1, users=100, zones=2, revenue="cents", candidates=10, slots=1, cohorts=False
    )
    provider = replace(
        provider,
        blocks=[replace(b, public=replace(b.public, rates=20 * b.public.rates)) for b in provider.blocks],
    )
    cp, _ = negotiate(stage, provider, cdn, terms, observed)
    rng, policy = np.random.default_rng(0), dense_policy(provider, cp.policy)[1]
    found = [settled(stage, deliveries(provider, cdn, policy, rng)) for _ in range(60)]
    assert np.std([each.rebate for each in found]) == pytest.approx(found[0].rebate_error, rel=0.3)


@pytest.mark.parametrize("name", ["EXPIRED", ""])
def test_misses_under_an_unknown_name_come_with_a_warning(tmp_path, name):
    stage = negotiated(tmp_path, method="savings")
    traffic = {"zone": ["north"] * 2, "item": ["a", "c"], "cache": [name, "edge"], "gigabytes": [200, 600]}
    owed = settle(stage.out("cdn"), traffic, trust=by_role(stage))
    assert owed.saving == pytest.approx(31.5)
    assert any("were misses, the saving is 0, not 31.50" in note for note in owed.notes)
