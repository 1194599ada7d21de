import json

import numpy as np
import pytest

from qpq_protocol.cli.main import main
from qpq_protocol.errors import InputError
from qpq_protocol.experiments.scenarios import Completion, movielens, synthetic
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.provider import ContentProvider
from tests.market.sample import contents

pytestmark = pytest.mark.slow

LAYOUTS = {
    "ratings.csv": ("userId,movieId,rating,timestamp\n", ","),
    "ratings.dat": ("", "::"),
    "u.data": ("", "\t"),
}


@pytest.fixture(scope="module")
def stars():
    """Made-up ratings of rank two, and which of them are given."""
    random = np.random.default_rng(0)
    truth = 3 + 0.6 * random.normal(size=(120, 2)) @ random.normal(size=(2, 150))
    return np.clip(truth, 0.5, 5).round(1), random.random(truth.shape) < np.linspace(0.9, 0.4, 150)


def write_ratings(folder, stars, name="ratings.csv", order=1):
    (header, delimiter), (truth, given) = LAYOUTS[name], stars
    rows = (map(str, (1000 + u, 1000 + i, truth[u, i], 964982703)) for u, i in np.argwhere(given)[::order])
    (folder / name).write_text(header + "".join(delimiter.join(row) + "\n" for row in rows))
    return folder / name


@pytest.fixture(scope="module")
def completion(stars, tmp_path_factory):
    return Completion.fit(write_ratings(tmp_path_factory.mktemp("ratings"), stars))


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_release_and_row_order_gives_the_same_completion(name, stars, completion, tmp_path):
    write_ratings(tmp_path, stars, name, order=-1)
    assert np.array_equal(Completion.fit(tmp_path).item_terms, completion.item_terms)


def test_completion_keeps_given_ratings_and_predicts_hidden_ones(stars, completion):
    truth, given = stars
    errors = 5 * completion.relevance(np.arange(120), np.arange(150)) - truth
    assert np.abs(errors[given]).max() < 1e-12
    assert errors[~given].std() < 0.5 * truth[~given].std()


def test_bad_ratings_are_refused_with_their_row(tmp_path):
    (tmp_path / "ratings.dat").write_text("1::1::4::0\n1::2::9::0\n1::1::3::0\n")
    with pytest.raises(InputError, match=r"(?s)row 2, column rating.*row 3: duplicate of row 1"):
        Completion.fit(tmp_path)
    with pytest.raises(InputError, match="no ratings file"):
        Completion.fit(tmp_path / "missing.csv")


def test_movielens_has_the_papers_parameters(completion):
    scenario = movielens(completion)
    provider, cdn = scenario.provider(), scenario.cdn()
    (block,), network = provider.blocks, cdn.network(provider.catalogue)
    assert np.diff(block.public.offsets).tolist() == [150] * 100
    assert block.revenue == pytest.approx(0.15 + 0.09 * block.relevance)
    assert 0.6 / 5 <= block.public.rates.min() < block.public.rates.max() <= 1 / 5
    assert np.diff(network.offsets).tolist() == [2] * 100
    assert set(network.origin_costs) == {0.055}
    assert 0.0005 <= network.link_costs.min() < network.link_costs.max() <= 0.02
    assert len(network.caches) == 9
    relevance = block.relevance.reshape(100, 150)
    for cache, capacity in enumerate(network.capacities):
        seen = relevance[[cache in network.links(zone)[0] for zone in block.public.zones]].sum(axis=0)
        held = network.placement.row(cache) == 1
        assert 2 <= held.sum() == capacity <= 6
        assert seen[held].min() >= seen[~held].max() - 1e-4


def test_variants_change_only_what_they_name(completion):
    full = movielens(completion, items=100).provider().blocks[0]
    variant = movielens(completion, items=100, candidates=10, caches=1, cache_size=0.05)
    short = variant.provider().blocks[0]
    assert short.user_ids == full.user_ids
    assert np.array_equal(short.public.rates, full.public.rates)
    assert np.array_equal(
        np.sort(short.revenue.reshape(100, 10)), np.sort(full.revenue.reshape(100, 100))[:, -10:]
    )
    assert variant.cdn().capacities == {"cache-0": 5}
    with pytest.raises(InputError, match="the ratings have only 150"):
        movielens(completion, items=151)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("users", [5, 200])
def test_a_synthetic_market_has_a_policy_that_clearly_serves_both(users, seed):
    scenario = synthetic(users, seed=seed)
    provider = scenario.provider()
    (block,), terms = provider.blocks, (provider.catalogue.sizes, 0.11, 0.3)
    network = scenario.cdn().network(provider.catalogue)
    sides = np.stack([block.margins(*terms).values, network.margins(block.public, *terms).values])
    best = np.argsort(-sides.sum(axis=0).reshape(users, 50))[:, :5] + 50 * np.arange(users)[:, None]
    assert (sides[:, best.ravel()].sum(axis=1) > 1.05 * sides[:, block.public.baseline].sum(axis=1)).all()


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_the_command_saves_the_market_that_python_builds(format, tmp_path, capsys):
    words = f"scenario synthetic --users 30 --items 80 --cache-size 0.1:0.2 --seed 4 --json --format {format}"
    assert main([*words.split(), "--out", str(tmp_path)]) == 0
    assert json.loads(capsys.readouterr().out)["users"] == 30
    scenario = synthetic(30, items=80, cache_size=(0.1, 0.2), seed=4)
    provider = ContentProvider.load(tmp_path / "cp")
    assert contents(provider) == contents(scenario.provider())
    networks = [cdn.network(provider.catalogue) for cdn in (Cdn.load(tmp_path / "cdn"), scenario.cdn())]
    assert contents(networks[0]) == contents(networks[1])
    assert main([*words.split(), "--out", str(tmp_path)]) == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cdn", "cp"]


def test_the_command_builds_from_ratings(stars, tmp_path):
    ratings = str(write_ratings(tmp_path, stars))
    assert main(["scenario", "movielens", ratings, "--users", "7", "--out", str(tmp_path)]) == 0
    assert ContentProvider.load(tmp_path / "cp").blocks[0].public.users == 7


@pytest.mark.parametrize(
    "change",
    [
        {"users": 0},
        {"users": 10**9},
        {"candidates": 2001},
        {"slots": 51},
        {"caches_per_user": 10},
        {"cache_size": (0.5, 0.1)},
        {"revenue": float("nan")},
        {"seed": -1},
    ],
)
def test_a_bad_parameter_is_refused_by_name(change):
    with pytest.raises(InputError, match=f"^{next(iter(change))} must be"):
        synthetic(**{"users": 10} | change)
