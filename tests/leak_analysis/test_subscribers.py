"""What docs/privacy.md and docs/tariff.md say that a CDN can find out about one subscriber."""

import pytest

from benchmarks import subscribers
from benchmarks.subscribers import Trial


@pytest.fixture
def trial(tmp_path):
    return lambda method, **shape: Trial(tmp_path, 0, method, **{"zones": 1, "candidates": 10} | shape)


@pytest.mark.parametrize(("method", "shows"), [("tariff", True), ("savings", False)])
def test_two_ordinary_nights_show_a_leaver_only_under_a_tariff(trial, method, shows):
    assert subscribers.ordinary_nights(trial(method)) == (shows, 2)


def test_two_tariffs_that_differ_in_one_title_give_its_lone_viewers_gigabytes(trial):
    assert subscribers.one_title_cached(trial("tariff", lone=True)) == (True, 2)


@pytest.mark.parametrize(("method", "negotiations"), [("tariff", 1), ("savings", 2)])
def test_a_placement_made_for_the_purpose_names_a_lone_viewers_title(trial, method, negotiations):
    assert subscribers.lone_viewers_title(trial(method, lone=True)) == (True, negotiations)


@pytest.mark.slow
def test_tariffs_before_and_after_give_a_leavers_whole_list(trial):
    assert subscribers.leavers_titles(trial("tariff", slots=3)).found


@pytest.mark.slow
def test_postings_name_a_leavers_title_only_with_more_answers_than_a_day_allows(trial):
    small = {"users": 300, "items": 64}
    free, limited = (subscribers.leavers_titles(trial("savings", **small), limit) for limit in (100, None))
    assert free.found
    assert not limited.found
    assert 12 < limited.negotiations < free.negotiations


@pytest.mark.parametrize(("method", "shows"), [("tariff", True), ("savings", False)])
def test_by_default_only_a_tariff_gives_away_the_providers_profit(trial, method, shows):
    assert subscribers.total_profit(trial(method)).found == shows
