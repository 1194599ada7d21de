"""`qpq placement`, against simulated LRU caches and on awkward tables."""

import json

import numpy as np
import pytest
from scipy.optimize import brentq

from qpq_protocol import Cdn, InputError, Limits
from qpq_protocol.market.eviction.placement import fit_placement
from qpq_protocol.tables.writer import write_table
from tests.deals import HOSTILE, command, csv_rows
from tests.evicting import Caches, World

TITLES = [f"t{number:03}" for number in range(200)]
SIZES = {"item": TITLES, "size": np.resize([0.5, 1.0, 3.0], len(TITLES))}
PLAYS = 5000 / np.arange(1.0, len(TITLES) + 1)
RATIOS = -np.expm1(-PLAYS / 300)


def columns(header, rows):
    return dict(zip(header.split(), map(list, zip(*rows, strict=True)), strict=True))


def links(*routes):
    """Each route is a zone and its caches, from the cheapest. The origin is the dearest unless it is listed."""
    paths = [dict.fromkeys([*route.split(), "origin"]) for route in routes]
    rows = [(zone, cache, cost) for zone, *caches in paths for cost, cache in enumerate(caches, 1)]
    return columns("zone cache cost", rows)


def deliveries(*rows):
    return columns("zone item cache gigabytes", rows)


def served(zone="*", hit="hit", miss="miss", ratios=RATIOS, part=1.0):
    """Rows with the given hit ratios, which by default are the model's own."""
    for title, gigabytes, ratio in zip(TITLES, part * PLAYS * SIZES["size"], ratios, strict=True):
        yield from ((zone, title, hit, gigabytes * ratio), (zone, title, miss, gigabytes * (1 - ratio)))


def shares(fitted, cache="edge"):
    found = {item: share for name, item, share in zip(*fitted.table.values(), strict=True) if name == cache}
    return np.array([found.get(title, 0) for title in TITLES])


def noted(fitted, *words):
    return sum(all(word in note for word in words) for note in fitted.notes) == 1


@pytest.fixture(scope="module")
def plain():
    return fit_placement(links("* edge"), deliveries(*served()), SIZES)


def test_a_share_is_the_slope_of_the_hits_at_a_fixed_capacity(plain):
    sizes = SIZES["size"]
    capacity = sizes @ RATIOS

    def hits(plays):
        time = brentq(lambda time: sizes @ -np.expm1(-plays * time) - capacity, 0, 1, xtol=1e-15)
        return sizes @ (plays * -np.expm1(-plays * time))

    slopes = np.array([hits(PLAYS + 0.01 * one) - hits(PLAYS) for one in np.eye(len(PLAYS))]) / (0.01 * sizes)
    assert shares(plain) == pytest.approx(slopes.clip(0, 1), abs=1 / 16 + 1e-3)
    assert set(8 * shares(plain)) == set(range(9)) and 0 not in plain.table["share"]
    (cache,) = plain.caches
    assert (cache.basis, cache.misfit, plain.notes) == ("model", 0, ())
    assert cache.hit_ratio == pytest.approx(hits(PLAYS) / (sizes @ PLAYS))


def test_shares_forecast_what_more_plays_do_to_a_simulated_cache():
    """And they come nearer than the titles' own hit ratios."""
    rng, count = np.random.default_rng(0), 200_000
    usual = rng.choice(len(TITLES), count, p=PLAYS / PLAYS.sum())

    def run(plays):
        missed = Caches([80], SIZES["size"]).serve([[0]], np.zeros_like(plays), plays)
        return np.array([np.bincount(plays, missed == miss) * SIZES["size"] for miss in (0, 1)])

    hits, misses = run(usual)
    fitted = fit_placement(links("* edge"), deliveries(*served(ratios=hits / (hits + misses))), SIZES)
    for group in (slice(8, 16), slice(25, 40)):
        more = rng.choice(np.arange(len(TITLES))[group], 4000)
        gained = run(np.insert(usual, rng.integers(count, size=len(more)), more))[0].sum() - hits.sum()
        real, sizes = gained / SIZES["size"][more].sum(), SIZES["size"][group]
        forecast, naive = (
            np.average(each[group], weights=sizes) for each in (shares(fitted), hits / (hits + misses))
        )
        assert abs(forecast - real) < min(0.07, abs(naive - real))


@pytest.mark.slow
@pytest.mark.parametrize("setting", [{}, {"parts": 4}, {"drift": 0.7}], ids=str)
def test_on_one_tier_the_real_saving_is_near_the_forecast_and_the_deal_beats_a_snapshots(setting):
    ways = ("qpq placement", "snapshot")
    deals = [World(seed, room=0.2, **setting).deals(ways) for seed in range(7)]
    (saving, gain), (_, snapshots_gain) = (np.transpose([deal[way] for deal in deals]) for way in ways)
    assert 0.85 < np.median(saving) < 1.35
    assert np.median(gain / snapshots_gain) > 1


@pytest.mark.parametrize("setting", [{"tiers": 2}, {"parts": 4}, {"drift": 0.7}, {"plays": 3000}], ids=str)
def test_the_model_fits_simulated_caches(setting):
    world = World(0, room=0.1, **{"plays": 20_000} | setting)
    fitted = fit_placement(world.links, world.observed, world.tables["items"])
    assert [cache.cache for cache in fitted.caches] == world.names.tolist()
    assert all(cache.basis == "model" and cache.misfit < 0.1 for cache in fitted.caches)
    assert fitted.notes == ()


@pytest.mark.parametrize(
    "held", [np.arange(200) < 40, np.arange(200) % 3 == 0], ids=["most played", "scattered"]
)
def test_a_planned_cache_gets_a_warning_and_its_plan(held):
    fitted = fit_placement(links("* edge"), deliveries(*served(ratios=held)), SIZES)
    assert noted(fitted, "Warning", "does not fit 'edge'", "by plan")
    assert fitted.caches[0].basis == "metered" and fitted.caches[0].misfit > 0.15
    assert (shares(fitted) == held).all()


@pytest.mark.parametrize(
    ("routes", "rows"),
    [
        (["* edge"], [*served(hit="edge", miss="origin")][::-1]),
        (["* edge"], [*served(hit="HIT", part=0.25), *served(miss="Miss", part=0.75)]),
        (["* edge"], [*served("east", part=0.5), *served("west", part=0.5)]),
        (["east edge"], [*served()]),
        (["east edge", "west edge"], [*served("east", part=0.1), *served("west", "edge", part=0.9)]),
    ],
    ids=["names", "repeats", "any zone", "no zones", "shared cache"],
)
def test_the_same_load_gives_the_same_table(plain, routes, rows):
    fitted = fit_placement(links(*routes), deliveries(*rows), SIZES)
    assert fitted.table == plain.table and fitted.notes == ()


def test_a_second_tier_sees_the_misses_of_the_zones_that_reach_it(plain):
    first = np.linspace(0.9, 0.1, len(TITLES))
    rows = [*served("north", "other", part=7)]
    for zone in ("east", "west"):  # Each passes half of the plain load on.
        rows += served(zone, "edge", part=0.5)
        rows += [
            (zone, *row) for row in zip(TITLES, ["hit"] * 200, PLAYS * SIZES["size"] * first, strict=True)
        ]
    fitted = fit_placement(links("east e edge", "west w edge", "north other"), deliveries(*rows), SIZES)
    assert (shares(fitted) == shares(plain)).all()
    total, by_name = PLAYS @ SIZES["size"], {cache.cache: cache for cache in fitted.caches}
    assert by_name["edge"].gigabytes == pytest.approx(total)
    assert by_name["e"].gigabytes == pytest.approx(total / 2 + (PLAYS * first) @ SIZES["size"])


def test_caches_with_no_traffic_no_hits_or_no_misses_are_named():
    rows = [*served("a"), *served("b", ratios=np.ones(200)), *served("c", ratios=np.zeros(200))]
    fitted = fit_placement(links("a edge shield", "b full", "c cold", "d idle"), deliveries(*rows), SIZES)
    assert set(fitted.table["cache"]) == {"edge", "full"} and (shares(fitted, "full") == 1).all()
    ratios = {cache.cache: cache.hit_ratio for cache in fitted.caches if cache.misfit is None}
    assert ratios == {"cold": 0, "full": 1, "idle": None, "shield": None}
    assert noted(fitted, "nothing missed at 'full'") and noted(
        fitted, "nothing was served by", "'cold'", "'idle'", "'shield'"
    )


@pytest.mark.parametrize(
    ("routes", "rows", "words"),
    [
        (["* edge"], [*served(part=0.01)], "fewer than 1,000 plays reached 'edge'"),
        (["a edge far", "b far"], [*served("a"), *served("b")], "link to 'far' that delivered nothing"),
        (["* origin edge"], [*served()], "link to 'edge' costs more than the origin"),
        (["*"], [*served(hit="miss")], "no cache but the origin"),
        (["east edge"], [*served("east"), *served("mars")], "50% of the GB are for an unknown zone: 'mars'"),
        (["* edge"], [*served(), *served(hit="x", miss="x")], "no link to: 'x'"),
        (["east edge", "* far"], [*served("East")], "'east' does not match"),
    ],
)
def test_doubts_are_said(routes, rows, words):
    assert noted(fit_placement(links(*routes), deliveries(*rows), SIZES), words)


def test_titles_without_a_size_are_average_and_those_without_a_play_have_no_row():
    equal = {"item": [*TITLES, "unplayed"], "size": [2.0] * 201}
    holed = {"item": equal["item"][1:], "size": [None, *equal["size"][2:]]}
    whole, fitted = (fit_placement(links("* edge"), deliveries(*served()), sizes) for sizes in (equal, holed))
    assert fitted.table == whole.table and "unplayed" not in whole.table["item"]
    assert noted(fitted, "has no size for", "'t000'", "'t001'", "of 2 GB")


@pytest.mark.parametrize("rare", [1e-12, 1.0, 1e12])
def test_extreme_loads_give_finite_figures(rare):
    rows = [
        ("*", "t000", "hit", 1e14),
        ("*", "t001", "miss", rare),
        ("*", "t002", "hit", 1e-9),
        ("*", "t003", "hit", 0),
    ]
    fitted = fit_placement(links("* edge"), deliveries(*rows), SIZES)
    json.dumps(fitted.as_json(), allow_nan=False)
    assert shares(fitted)[:2].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sizes": {"item": TITLES}}, "column size is missing"),
        ({"sizes": {"item": ["t000", "t000"], "size": [1, 2]}}, "appears twice"),
        ({"sizes": {"item": ["t000"], "size": [0]}}, "positive number of GB"),
        ({"sizes": {"item": ["T-0"], "size": [1]}}, "no size for any item.*'t000' looks like 'T-0'"),
        ({"observed": {"item": ["t000"], "gigabytes": [1]}}, "no column cache"),
        ({"observed": deliveries(("*", "t000", "x", 1))}, "no traffic along any link"),
        ({"links": links("east e", "west w")}, "needs a column zone"),
        (
            {
                "links": links("* a b"),
                "observed": deliveries(*served(hit="b")),
                "limits": Limits(max_candidates=500),
            },
            "limit max_candidates",
        ),
    ],
)
def test_tables_that_cannot_serve_are_refused_and_nothing_is_written(tmp_path, change, message):
    given = {"links": links("* edge"), "observed": deliveries(*served()), "sizes": SIZES} | change
    with pytest.raises(InputError, match=message):
        fit_placement(**given, out=tmp_path / "placement.csv")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["placement.csv", "placement.parquet"])
def test_the_command_completes_a_folder_that_has_only_links_and_overwrites_nothing(
    tmp_path, capsys, plain, name
):
    cache = HOSTILE[3]
    tables = {"cdn/links": links(f"* {cache}"), "observed": deliveries(*served()), "sizes": SIZES}
    for table, content in tables.items():
        write_table(tmp_path / f"{table}.csv", list(content), [list(map(np.array, content.values()))])
    words = ["placement", "--data", tmp_path / "cdn", "--observed", tmp_path / "observed.csv"]
    words += ["--sizes", tmp_path / "sizes.csv", "--out"]

    status, text, _ = command(capsys, *words, out := tmp_path / "cdn" / name)
    assert status == 0 and f"{plain.caches[0].hit_ratio:.1%}" in text and "\x1b" not in text
    stock = Cdn.load(tmp_path / "cdn").placement
    assert stock.caches == (cache,) and stock.shares.tolist() == plain.table["share"]

    written = out.read_bytes()
    status, _, error = command(capsys, *words, out)
    assert status == 2 and "already exists" in error and out.read_bytes() == written

    found = json.loads(command(capsys, *words, other := tmp_path / "other.csv", "--json")[1])
    assert found["rows"] == len(csv_rows(other)) == found["caches"][0]["items"] == len(stock.shares)
