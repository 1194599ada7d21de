import ast
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog

from qpq_protocol import ContentProvider, InputError, Protection, Terms
from qpq_protocol import leak_analysis as package
from qpq_protocol.cli.main import main
from qpq_protocol.leak_analysis import leakage
from qpq_protocol.leak_analysis.bounds import _tightest, read_bounds
from qpq_protocol.leak_analysis.measure import measure
from qpq_protocol.leak_analysis.rehearsal import rehearse
from qpq_protocol.market.model import Role
from qpq_protocol.market.provider_block import ProviderBlock
from tests.bargaining.sitting import ONE_THREAD, Sitting
from tests.deals import negotiated, small_market
from tests.markets import CASES, load_case, random_market, random_tables
from tests.peers import TERMS, Stage
from tests.secret_tables import PROTECTION, secrets_of, with_secrets

MARKET = random_market(0, users=30, zones=15)
NOISY = Protection(0.004, 1, key=bytes(32))


def rehearsed(role, market=MARKET, terms=TERMS, **options):
    own, other = market if role == "cp" else market[::-1]
    return leakage(own, against=other, terms=terms, **options)


def differences(report):
    return report.amounts["revenue_differences" if report.role == "cp" else "link_savings"]


@pytest.mark.parametrize("role", [Role.CP, Role.CDN])
@pytest.mark.parametrize(
    "terms",
    [
        TERMS,
        Terms(0.11, 0.2, cp_power=0.7),
        Terms(0.11, (0.05, 0.4)),
        Terms(0.11, 0.3, fixed_penalty=0.01, max_rounds=20),
    ],
    ids=["plain", "power", "range", "fixed penalty"],
)
def test_the_true_margins_lie_within_the_bounds(role, terms):
    market = random_market(1, ragged=True, weights=True, sizes=True)
    view = rehearse(role, *market, terms, "relative", ONE_THREAD)
    (bounds,), block = read_bounds([view]), view.market.block
    problem = getattr(Sitting(*market, terms), role)
    margins = (
        next(iter(problem.margins)).values / block.spread(block.rates) * view.market.requests / problem.ideal
    )
    least = np.maximum.reduceat(margins - bounds.high, block.offsets[:-1])
    most = np.minimum.reduceat(margins - bounds.low, block.offsets[:-1])
    assert np.all(least <= most + 1e-9)
    assert bounds.pinned.sum() > 30
    assert not bounds.contradicted


def test_the_bounds_are_as_tight_as_a_linear_program_makes_them():
    random = np.random.default_rng(0)
    margins, thresholds = random.normal(size=12), random.normal(size=(4, 1))
    policy = np.clip(margins - thresholds + 0.5, 0, 1)
    lows = np.where(policy > 0, policy - 0.5 - 1e-9, -np.inf)
    highs = np.where(policy < 1, policy - 0.5 + 1e-9, np.inf)
    low, high = _tightest(lows, highs)
    anchor = (high - low).argmin()
    rows = np.array([np.r_[np.eye(12)[i], -np.eye(4)[r]] for r in range(4) for i in range(12)])
    limits = np.r_[highs.ravel(), -lows.ravel()]
    system = np.r_[rows, -rows][np.isfinite(limits)], limits[np.isfinite(limits)]
    for item in range(12):
        for sign, bound in ((1, low[item]), (-1, high[item])):
            found = linprog(sign * (np.eye(16)[item] - np.eye(16)[anchor]), *system, bounds=(None, None))
            assert (sign * found.fun if found.success else -sign * np.inf) == pytest.approx(
                bound - low[anchor], abs=1e-6
            )


def test_the_counterpartys_modules_cannot_reach_a_partys_tables():
    own = {"view", "prior", "bounds", "scale", "posterior", "inference"}
    public = {
        "_util.arrays",
        "market.model",
        "market.terms",
        "bargaining.distributed.consensus",
        "bargaining.duals",
    }
    allowed = {f"qpq_protocol.{name}" for name in public | {f"leak_analysis.{name}" for name in own}}
    for name in own:
        tree = ast.parse(Path(package.__file__).with_name(f"{name}.py").read_text())
        imported = {node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
        assert {module for module in imported if module.startswith("qpq_protocol")} <= allowed


def test_revenues_that_were_never_negotiated_on_are_not_recovered():
    view, values = rehearse(Role.CP, *MARKET, TERMS, "absolute", ONE_THREAD), secrets_of(MARKET[0])
    other = with_secrets(MARKET[0], np.random.default_rng(0).permutation(values))
    assert differences(measure(other, [view], other, 0.0)).inferred.within[-1] < 10


def test_plain_dcr_gives_away_every_pinned_revenue_with_an_absolute_gain():
    report = rehearsed("cp", disclose="absolute")
    exposure = differences(report)
    assert exposure.inferred.within[-1] >= report.pinned - 30 > 300
    assert exposure.guessed.within[-1] < 5


@pytest.mark.parametrize("role", ["cp", "cdn"])
@pytest.mark.parametrize("discount", [0.3, (0.1, 0.4), (0.3, 0.4)])
def test_a_commitment_does_not_hide_the_gain_from_the_counterparty(role, discount):
    report = rehearsed(role, terms=Terms(0.11, discount), disclose="commitment")
    assert report.inferred_gain == pytest.approx(report.gain, rel=0.02)
    assert differences(report).inferred.within[0] > 2 * differences(report).guessed.within[0]


@pytest.mark.parametrize("sizes", [False, True])
def test_plain_dcr_gives_away_link_costs_and_cached_items(sizes):
    report = rehearsed("cdn", random_market(0, users=30, zones=15, sizes=sizes))
    pairs = report.cached["pairs"]
    assert differences(report).inferred.within[1] > 0.7 * differences(report).count
    assert pairs.confident.right > 0.8 * pairs.count > pairs.guessed.right
    assert pairs.confident.wrong <= 0.01 * pairs.count


def test_noise_hides_the_costs_but_not_the_placement():
    report = rehearsed("cdn", protection=NOISY)
    assert differences(report).inferred.within[-1] == 0
    assert report.cached["pairs"].inferred.right > 0.8 * report.cached["pairs"].count


@pytest.mark.slow
def test_pooling_thirty_nights_beats_the_noise_only_if_it_is_drawn_afresh():
    market = load_case("ties")
    random = np.random.default_rng(0)
    provider = with_secrets(market[0], secrets_of(market[0]) + random.normal(0, 0.008, 900))
    kept = differences(rehearsed("cp", (provider, market[1]), protection=PROTECTION, nights=30))
    assert 0.97 * kept.whole_copy.error < kept.inferred.error < kept.guessed.error
    assert kept.whole_copy.error > 0.002
    copies = [replace(PROTECTION, key=random.bytes(32)).noisy_copy(provider) for _ in range(12)]
    views = [rehearse(Role.CP, copy, market[1], TERMS, "relative", ONE_THREAD) for copy in copies]
    fresh = differences(measure(provider, views, copies[0], 0.002))
    assert kept.inferred.within[0] < 1.05 * kept.whole_copy.within[0]
    assert fresh.inferred.within[0] > 1.3 * fresh.whole_copy.within[0]


def test_a_revenue_that_all_users_share_is_shown_to_average_out():
    tables, _ = random_tables(0, users=60)
    tables["candidates"]["revenue"] = np.tile(np.linspace(0.2, 0.21, 40), 60)
    exposure = differences(leakage(ContentProvider.from_tables(**tables), terms=TERMS, protection=PROTECTION))
    assert exposure.inferred.error < 0.0007 < exposure.guessed.error


def test_floors_that_bind_are_reported_and_still_leak():
    report = rehearsed("cp", load_case("floors"))
    assert "floor binds" in report.notes[0]
    assert differences(report).inferred.error < differences(report).guessed.error


@pytest.mark.parametrize("party", MARKET, ids=["cp", "cdn"])
def test_a_made_up_counterparty_reaches_a_deal_and_finds_secrets(party):
    report = leakage(party, terms=TERMS)
    assert report.gain > 0
    assert differences(report).inferred.error < differences(report).guessed.error


@pytest.mark.parametrize("role", ["cp", "cdn"])
def test_the_result_does_not_depend_on_how_users_are_cut_into_blocks(role):
    cut = replace(MARKET[0], blocks=Sitting(*MARKET, TERMS, users_a_block=7).private)
    assert all(isinstance(block, ProviderBlock) for block in cut.blocks) and len(cut.blocks) == 5
    assert rehearsed(role, (cut, MARKET[1])).pinned == pytest.approx(rehearsed(role).pinned, rel=0.02)


@pytest.mark.parametrize("role", ["cp", "cdn"])
def test_degenerate_markets_give_a_finite_report(role):
    tables, cdn = random_tables(3, users=3, items=5)
    tables["users"]["follow_rate"][0] = 0
    tables["candidates"]["revenue"][:] = 0.2
    flat = ContentProvider.from_tables(**tables), type(MARKET[1]).from_tables(**cdn)
    for market, terms in (
        (flat, TERMS),
        (load_case("toy"), Terms(0.5, 0.3)),
        (random_market(4, users=1, items=3), TERMS),
        (MARKET, Terms(0.11, 0.9)),
        (MARKET, Terms(0.11, 0.0)),
    ):
        for protection in (None, NOISY):
            report = rehearsed(role, market, terms, protection=protection)
            assert json.loads(json.dumps(report.as_json(), allow_nan=False))["role"] == role


@pytest.fixture(scope="module")
def kept(tmp_path_factory):
    """Two nights with a plain provider and a protected CDN. The second starts warm, on another discount."""
    first, second = (Stage(tmp_path_factory.mktemp(name)) for name in ("first", "second"))
    options = {"keep_transcript": True, "cdn": {"protection": NOISY}}
    first.negotiate(MARKET, **options)
    second.negotiate(MARKET, Terms(0.11, 0.2), cp={"warm_start": first.out("cp")}, **options)
    return first, second


@pytest.mark.parametrize("folder", ["cp", "cdn"])
def test_a_kept_transcript_shows_what_its_rehearsal_does(kept, folder):
    found = leakage(MARKET[1], transcripts=kept[0].out(folder), protection=NOISY)
    assert found == rehearsed("cdn", protection=NOISY)


def test_a_warm_night_is_read_and_pooled(kept):
    folders = [stage.out("cp") for stage in kept]
    first, second, both = (leakage(MARKET[0], transcripts=each) for each in (*folders, folders))
    assert second.inferred_gain == pytest.approx(second.gain, rel=0.01)
    assert both.proposals == first.proposals + second.proposals
    assert both.pinned >= first.pinned > second.pinned > 0


def test_transcripts_pool_across_discounts(kept, stage):
    stage.negotiate(MARKET, Terms(0.11, 0.2), keep_transcript=True, cdn={"protection": NOISY})
    folders = [kept[0].out("cp"), stage.out("cp")]
    first, both = (leakage(MARKET[0], transcripts=each) for each in (folders[0], folders))
    assert both.pinned > first.pinned
    assert differences(both).inferred.error < differences(first).inferred.error


def test_tables_that_do_not_belong_to_the_transcript_give_no_false_comfort(kept):
    folder = kept[0].out("cp")
    with pytest.raises(InputError, match="other users, candidates or items"):
        leakage(random_market(9)[0], transcripts=folder)
    with pytest.raises(InputError, match="give its --protect"):
        leakage(MARKET[1], transcripts=folder)
    changed = with_secrets(MARKET[0], secrets_of(MARKET[0]) * 1.1)
    assert "not the very inputs" in leakage(changed, transcripts=folder).notes[0]


def test_ccr_exposes_the_subscribers_and_has_no_proposals_to_read(stage):
    stage.mediate(MARKET, method="ccr", keep_transcript=True)
    with pytest.raises(InputError, match="by CCR"):
        leakage(MARKET[1], transcripts=stage.out("cdn"))
    exposed = leakage(MARKET[0], transcripts=stage.out("cp")).subscribers
    assert exposed.rows_sent == exposed.users


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either kept transcripts, or terms"),
        ({"terms": TERMS, "nights": 0}, "nights must be"),
        ({"terms": TERMS, "against": MARKET[0]}, "the other role"),
        ({"transcripts": "anywhere", "nights": 2}, "belong to a rehearsal"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        leakage(MARKET[0], **options)


def test_the_command_rehearses_without_making_a_key(capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    words = ["leakage", "--role", "cdn", "--data", str(CASES / "ties" / "cdn"), "--price", "0.11"]
    assert main(words) == 2
    words += ["--discount", "0.3", "--protect", "0.002", "--epsilon", "1"]
    assert main(words) == 0
    assert "Cached items: 24" in capsys.readouterr().out
    assert main([*words, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["cached"]["items"]["count"] == 24
    assert not list(tmp_path.iterdir())


def test_a_tariffs_plan_that_was_declined_has_no_gain_to_infer(tmp_path):
    declined = negotiated(tmp_path / "no", method="tariff", cdn={"min_gain": 0.9})
    signed, cdn = negotiated(tmp_path / "yes", method="tariff"), small_market()[1]
    assert declined.outcomes[1].reason == "cdn_declined"
    assert leakage(cdn, transcripts=declined.out("cdn")).gain is None
    pooled = leakage(cdn, transcripts=[declined.out("cdn"), signed.out("cdn")])
    assert pooled.gain == pytest.approx(signed.outcomes[1].money.cdn)
