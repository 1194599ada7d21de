from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest
from scipy import stats

from qpq_protocol.market.noise import laplace as noise
from qpq_protocol.market.noise.laplace import ODDS, STEPS, Noise
from tests.secret_tables import KEY

ON_WHOLE_NUMBERS = Noise(KEY, float(STEPS))
SCALE_IN_STEPS = 1 / np.log1p(1 / ODDS)


def draws(count, value=0.0, source=ON_WHOLE_NUMBERS):
    side = int(count**0.5)
    users, items = (source.tags(kind, map(str, range(side))) for kind in ("user", "item"))
    return source.add(np.full(side * side, value), (users[:, None] ^ items).reshape(-1, 2))


def test_the_noise_has_the_distribution_of_opendps_discrete_laplace():
    dp = pytest.importorskip("opendp.prelude")
    dp.enable_features("contrib")
    space = dp.vector_domain(dp.atom_domain(T=int)), dp.l1_distance(T=int)
    theirs = dp.m.make_laplace(*space, scale=float(SCALE_IN_STEPS))([0] * 20_000)
    ours = draws(250_000)
    # OpenDP cannot be seeded, so the level is one that chance alone does not reach.
    assert stats.ks_2samp(ours, theirs).pvalue > 1e-9
    assert stats.ks_2samp(ours * 1.25, theirs).pvalue < 1e-9


def test_the_noise_fits_the_exact_distribution_far_beyond_the_table():
    found = draws(1_000_000)
    edges = np.concatenate([[-np.inf], np.arange(-9 * STEPS, 9 * STEPS + 1, 256) + 0.5, [np.inf]])
    expected = np.diff([0, *stats.dlaplace.cdf(edges[1:-1], 1 / SCALE_IN_STEPS), 1]) * len(found)
    assert np.array_equal(found, np.rint(found))
    assert stats.chisquare(np.histogram(found, edges)[0], expected).pvalue > 1e-3


def test_one_step_changes_the_odds_by_less_than_the_guarantee_allows_even_past_the_table():
    last = [-1, *noise._tables()[0].tolist()]
    *chances, beyond = (Fraction(high - low, 1 << 64) for low, high in pairwise(last))
    chances.append(beyond * chances[0])
    ratios = [near / far for near, far in pairwise(chances)]
    assert 1 < min(ratios) <= max(ratios) < 1 + Fraction(9995, 10_000 * STEPS)


def test_the_guide_finds_the_same_count_as_a_search_at_every_boundary():
    last = noise._tables()[0]
    words = np.concatenate([last, last[:-1] + np.uint64(1), np.zeros(1, np.uint64)])
    assert np.array_equal(noise._geometric(words), np.searchsorted(last, words))


def test_rounding_to_the_grid_goes_up_as_often_as_the_value_is_near():
    rounded = draws(40_000, 7.25) - draws(40_000, 7.0)
    assert set(rounded) == {0, 1}
    assert rounded.mean() == pytest.approx(0.25, abs=0.01)


def test_no_user_item_value_key_or_scale_shares_its_noise_with_another():
    base = draws(90_000).reshape(300, 300)
    others = [
        np.roll(base, 1, axis=0),
        np.roll(base, 1, axis=1),
        base.T - np.diag(np.diag(base)),
        draws(90_000, 1.0),
        draws(90_000, source=Noise(bytes(32), float(STEPS))),
        draws(90_000, source=Noise(KEY, 2.0 * STEPS)),
    ]
    assert all(abs(np.corrcoef(base.ravel(), other.ravel())[0, 1]) < 0.02 for other in others)


def test_the_noise_of_version_1_never_changes():
    """Other noise under the same key would let a counterparty average the old with the new."""
    assert draws(9).tolist() == [299, 175, -376, 72, 276, -189, 2852, -4149, 1090]
