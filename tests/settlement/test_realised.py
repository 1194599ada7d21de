"""The CDN's realised gain, against a simulation that knows what each play cost."""

import json
import re
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

from qpq_protocol import InputError, Terms, settle
from tests.deals import METHODS, by_role, command, csv_rows, negotiated, trusting
from tests.settlement.world import ITEMS, PRICE, ZONES, World

WORLD, DISCOUNT = World(), 0.2


class Run:
    """A deal in that world, and windows of traffic before and under it."""

    def __init__(self, folder, method, *, decoys=False, caching=False):
        provider, self.declared = WORLD.provider(decoys=decoys)
        terms = Terms(PRICE, DISCOUNT, caching=caching)
        self.stage = negotiated(folder, (provider, WORLD.cdn()), terms, method=method)
        assert self.stage.outcomes[0].agreed
        self.lists = WORLD.lists(self.stage.outcomes[0].policy)

    def tables(self, rng=None, earlier=1.0):
        before = WORLD.plays(WORLD.baseline, rng, earlier)[1]
        followed, during = WORLD.plays(self.lists, rng)
        return {
            "traffic": WORLD.table(requests=followed, discounted=followed * ~self.declared),
            "observed": WORLD.table(gigabytes=before * WORLD.sizes),
            "observed_during": WORLD.table(gigabytes=during * WORLD.sizes),
        }

    def settle(self, tables):
        return settle(self.stage.out("cdn"), trust=by_role(self.stage), cdn=WORLD.cdn(), **tables)

    def true_gain(self, cached=None):
        followed, during = WORLD.plays(self.lists)
        rebate = PRICE * DISCOUNT * np.sum(followed * ~self.declared * WORLD.sizes)
        return WORLD.profit(during, cached) - WORLD.profit(WORLD.plays(WORLD.baseline)[1]) - rebate


@pytest.fixture(scope="module", params=METHODS)
def run(request, tmp_path_factory):
    return Run(tmp_path_factory.mktemp("run"), request.param)


@pytest.mark.parametrize("earlier", [1, 0.5, 3])
def test_mean_traffic_gives_the_negotiated_gain_whatever_the_earlier_audience(run, earlier):
    found = run.settle(run.tables(earlier=earlier))
    realised = found.realised
    assert (realised.gain, realised.expected_gain) == pytest.approx((run.true_gain(),) * 2, rel=1e-5)
    assert realised.audience == pytest.approx(1 / earlier)
    assert realised.saving + realised.volume_margin - found.rebate == pytest.approx(realised.gain)
    assert abs(realised.volume_margin) > 0.1 * realised.gain  # The cost per GB alone would not do.
    assert not any("Warning" in note for note in realised.notes)


@pytest.mark.slow
def test_the_standard_errors_are_the_spread_that_chance_gives(tmp_path):
    run, rng = Run(tmp_path, "tariff"), np.random.default_rng(0)
    found = [run.settle(run.tables(rng, earlier=0.7)) for _ in range(80)]
    gains = [(each.realised.gain - run.true_gain()) / each.realised.error for each in found]
    rebates = [(each.rebate - each.expected_rebate) / each.rebate_error for each in found]
    for scores in (gains, rebates):
        assert (np.mean(scores), np.std(scores)) == (pytest.approx(0, abs=0.35), pytest.approx(1, abs=0.25))


@pytest.mark.parametrize("method", METHODS)
def test_a_baseline_of_decoys_shows_as_the_loss_that_it_is(tmp_path, method):
    run = Run(tmp_path, method, decoys=True)
    realised = run.settle(run.tables(np.random.default_rng(1))).realised
    assert run.true_gain() < 0 < realised.expected_gain
    assert realised.gain == pytest.approx(run.true_gain(), abs=3 * realised.error)
    assert "lost the CDN money, beyond chance" in realised.notes[0]


def test_after_caching_the_window_is_costed_at_the_new_placement(tmp_path):
    run, held = Run(tmp_path, "dcr", caching=True), np.zeros(WORLD.cached.shape)
    for row in csv_rows(run.stage.out("cdn") / "placement.csv"):
        held[list(ZONES).index(row["cache"]), list(ITEMS).index(row["item"])] = float(row["share"])
    assert run.settle(run.tables()).realised.gain == pytest.approx(run.true_gain(held))
    unchanged = run.settle(run.tables() | {"placement": WORLD.cdn_tables()["placement"]}).realised
    assert unchanged.gain == pytest.approx(run.true_gain())
    assert "Warning" in unchanged.notes[0]


def test_meters_that_cannot_be_costed_are_refused_and_doubtful_ones_remarked_on(run):
    tables = run.tables()
    before = tables["observed"]
    for change, words in (
        ({"observed_during": None}, "both before"),
        ({"observed": {name: before[name] for name in ("item", "gigabytes")}}, "needs a column zone"),
        ({"observed": before | {"item": np.char.upper(before["item"])}}, "are its ids the same"),
        (
            {"observed": before | {"zone": np.char.upper(before["zone"])}},
            "the observed table, column zone: the links table has no costs for 'EAST', 'WEST'",
        ),
    ):
        with pytest.raises(InputError, match=words):
            run.settle(tables | change)
    items = np.where(before["item"] < "m30", np.char.upper(before["item"]), before["item"])
    during = tables["observed_during"] | {"gigabytes": tables["observed_during"]["gigabytes"] / 100}
    doubtful = {"observed": before | {"item": items, "time": items}, "observed_during": during}
    held = WORLD.cdn_tables()["placement"]
    doubtful["placement"] = held | {"fraction": [0.5] * len(held["item"])}
    text = "\n".join(run.settle(tables | doubtful).realised.notes)
    for words in (
        "does not match the CDN's",
        "times are not read",
        "the same window",
        "'fraction' is not used",
    ):
        assert words in text


def test_the_command_shows_it_as_private(run, tmp_path, capsys):
    words = ["settle", run.stage.out("cdn"), *trusting(run.stage), "--data", tmp_path]
    for name, table in (run.tables() | WORLD.cdn_tables()).items():
        pyarrow.csv.write_csv(pa.table(table), tmp_path / f"{name}.csv")
    for name in run.tables():
        words += [f"--{name.replace('_', '-')}", tmp_path / f"{name}.csv"]
    gain = json.loads(command(capsys, *words, "--json")[1])["realised"]["gain"]
    assert gain == pytest.approx(run.true_gain(), rel=1e-5)
    private = command(capsys, *words)[1].partition("Private: the CDN's realised gain")[2]
    shown, *parts = map(Decimal, re.findall(r"(?:^ is|Saving|Volume|Rebate) +([+-]\d+\.\d+)", private))
    assert (len(parts), sum(parts)) == (3, shown) and shown == Decimal(gain).quantize(shown)
