import asyncio
import logging
import math
import threading
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from qpq_protocol import (
    AbortedError,
    Cdn,
    InputError,
    Limits,
    Policy,
    StoppedError,
    Terms,
    TermsError,
    TransportError,
    solve,
)
from qpq_protocol.bargaining.distributed.local import FastSolver
from qpq_protocol.bargaining.party_model import PartyModel
from qpq_protocol.experiments.scenarios import synthetic
from tests.markets import load_case, random_market, random_tables
from tests.peers import ANY_PORT, TERMS, Stage, free_address, impatient, meet, together


def shortfall(exact, cp, cdn, terms=TERMS):
    powers = terms.powers
    return powers[0] * math.log(exact.money.cp / cp.money.cp) + powers[1] * math.log(
        exact.money.cdn / cdn.money.cdn
    )


@pytest.mark.parametrize("listener", ["cp", "cdn"])
@pytest.mark.parametrize("mediator", [None, "cp", "cdn"])
def test_either_party_listens_and_either_mediates(stage, listener, mediator):
    cp, cdn = stage.peers(mediator=mediator)
    cp, cdn = meet(cp, cdn) if listener == "cdn" else meet(cdn, cp)[::-1]
    assert -1e-9 <= shortfall(solve(*load_case("ties"), TERMS), cp, cdn) <= cp.gap <= 1e-4
    assert cp.gains == cdn.gains
    assert (cp.money.cdn, cdn.money.cp, cdn.policy) == (None, None, None)
    for name in ("cp", "cdn"):
        assert stage.verify(name).outcome.gains == cp.gains
        rulings = [record["view"] for record in stage.log(name) if "ruling" in record.get("view", {})]
        assert [ruling["sender"] for ruling in rulings] == [mediator or listener] * cp.rounds
    saved = Policy.load(stage.out("cp") / "policy.csv")
    assert all(saved[user] == cp.policy[user] for user in cp.policy)


@pytest.mark.parametrize(
    ("shape", "terms"),
    [
        ({"ties": True}, TERMS),
        ({"users": 1}, TERMS),
        ({"ragged": True, "weights": True, "sizes": True}, TERMS),
        ({"money": 1e-6}, Terms(0.11e-6, 0.3)),
        ({"money": 1e6}, Terms(0.11e6, 0.3)),
        ({"floors": True}, TERMS),
        ({}, Terms(0.11, (0.05, 0.45))),
        ({}, replace(TERMS, cp_power=0.8)),
        ({}, replace(TERMS, fixed_penalty=0.05, tolerance=1e-3)),
    ],
)
def test_the_true_shortfall_is_within_the_signed_gap(stage, shape, terms):
    market = random_market(3, **shape)
    cp, cdn = stage.negotiate(market, terms, keep_transcript=True)
    assert -1e-6 <= shortfall(solve(*market, terms), cp, cdn, terms) <= cp.gap <= terms.tolerance
    assert "blocks.bin" in stage.verify("cdn").checked


def test_the_number_of_threads_changes_no_bit(tmp_path):
    scenario = synthetic(6000)
    market = scenario.provider(), scenario.cdn()
    assert len(market[0].blocks) > 2
    digests = set()
    for threads in ((1, 1), (3, 2)):
        stage = Stage(tmp_path / str(threads))
        stage.negotiate(market, cp={"threads": threads[0]}, cdn={"threads": threads[1]})
        digests.add(stage.verify("cp").policy_digest)
    assert len(digests) == 1


def test_ranges_overlap_and_the_stricter_terms_win(stage):
    start = datetime.now(UTC).replace(microsecond=0) + timedelta(hours=3)
    cp, _ = stage.negotiate(
        cp={"terms": Terms(0.11, (0.25, 0.45), valid_from=start, tolerance=1e-5)},
        cdn={"terms": Terms(0.11, (0.05, 0.3), valid_for=timedelta(hours=6))},
    )
    assert 0.25 <= cp.discount <= 0.3
    assert cp.gap <= 1e-5
    assert (cp.valid_from, cp.valid_until) == (start, start + timedelta(hours=6))


@pytest.mark.parametrize(
    ("theirs", "words"),
    [
        ({"terms": Terms(0.12, 0.3)}, "price is 0.11 for the provider and 0.12 for the CDN"),
        ({"terms": Terms(0.11, (0.1, 0.2))}, "discount is 0.3 for the provider and 0.1:0.2 for the CDN"),
        ({"terms": replace(TERMS, cp_power=0.4)}, "cp_power is 0.5 for the provider and 0.4 for the CDN"),
        (
            {"terms": replace(TERMS, valid_from=datetime(2990, 1, 1, tzinfo=UTC))},
            "valid_from is unstated for",
        ),
        ({"mediator": "cdn"}, "mediator is cp for the provider and cdn for the CDN"),
    ],
)
def test_unequal_terms_are_refused_with_both_values_before_the_market_is_sent(stage, theirs, words):
    for error in stage.negotiate(mediator="cp", cdn=theirs):
        assert isinstance(error, TermsError)
        assert words in str(error)
    assert not any("market" in record.get("view", {}) for record in stage.log("cp"))


def test_a_failed_negotiation_is_set_aside_and_its_folder_used_again(stage):
    stage.negotiate(cdn={"terms": Terms(0.12, 0.3)})
    failed = (stage.out("cp") / "audit.jsonl").read_bytes()
    assert all(outcome.agreed for outcome in stage.negotiate())
    assert (stage.out("cp") / "failed-1" / "audit.jsonl").read_bytes() == failed


def test_a_result_is_never_overwritten(stage):
    stage.negotiate()
    before = {path: path.read_bytes() for path in stage.folder.glob("run/*/*")}
    cp, cdn = stage.peers()
    with pytest.raises(InputError, match="already exists"):
        cp.negotiate(free_address())
    with pytest.raises(InputError, match="already exists"):
        cdn.listen(ANY_PORT)
    assert {path: path.read_bytes() for path in stage.folder.glob("run/*/*")} == before


def test_two_providers_are_told_that_they_are_both_providers(stage):
    other = stage.peer("cdn", load_case("ties")[0])
    for error in meet(stage.peer("cp"), other):
        assert isinstance(error, TermsError)
        assert "is the provider, where the CDN was expected" in str(error)


@pytest.mark.parametrize(
    ("case", "terms", "options", "reason"),
    [
        ("no-deal", TERMS, {}, "no_common_gain"),
        ("ties", Terms(0.11, 0.9), {}, "cdn_cannot_gain"),
        ("ties", Terms(0.11, 0.0), {}, "cp_cannot_gain"),
        ("ties", TERMS, {"cp": {"min_gain": 0.2}}, "cp_declined"),
        ("ties", TERMS, {"cdn": {"min_gain": 0.2}}, "cdn_declined"),
        ("no-deal", replace(TERMS, max_rounds=1), {}, "round_limit"),
    ],
)
def test_no_deal_is_a_signed_outcome_that_keeps_the_baseline(stage, case, terms, options, reason):
    market = load_case(case)
    cp, cdn = stage.negotiate(market, terms, **options)
    assert (cp.status, cp.reason) == (cdn.status, cdn.reason) == ("no_deal", reason)
    assert (cp.money.cp, cdn.money.cdn, cp.gap) == (0, 0, None)
    baseline = Policy.baseline(market[0])
    assert all(cp.policy[user] == baseline[user] for user in baseline)
    assert "policy.csv" in stage.verify("cp").checked
    assert stage.verify("cdn").outcome.reason == reason


def test_a_minimum_gain_that_is_met_changes_nothing(stage):
    assert all(outcome.agreed for outcome in stage.negotiate(min_gain=0.1))


def test_at_the_round_limit_a_policy_good_for_both_is_still_signed(stage):
    cp, cdn = stage.negotiate(terms=replace(TERMS, max_rounds=4, tolerance=1e-12))
    assert (cp.status, cp.reason, cp.converged, cp.rounds) == ("agreed", "round_limit", False, 4)
    assert shortfall(solve(*load_case("ties"), TERMS), cp, cdn) <= cp.gap < math.inf


def test_a_party_declines_a_loss_that_its_solver_called_fair(stage):
    class Reckless(FastSolver):
        def propose(self, consensus):
            offer = super().propose(consensus)
            return replace(offer, report=replace(offer.report, slack=0.0))

    cp, cdn = stage.negotiate(load_case("no-deal"), solver=Reckless)
    assert cp.reason == cdn.reason == "cdn_declined"


def test_a_cdn_that_caches_none_of_the_catalogue_is_told_so(stage):
    provider, _ = load_case("ties")
    links = {"zone": ["*", "*"], "cache": ["edge", "origin"], "cost": [0.01, 0.05]}
    cp, cdn = stage.negotiate((provider, Cdn.from_tables(links, {"cache": ["edge"], "item": ["other"]})))
    assert "No item in the placement is in the provider's catalogue" in cdn.notes[0]
    assert not cp.notes


def test_caching_between_peers_beats_refilling_alone_and_stays_with_the_cdn(stage):
    market = random_market(5, users=30)
    cp, cdn = stage.negotiate(market, replace(TERMS, caching=True))
    assert cp.agreed and cdn.money.cdn > cdn.details["refill_alone_money"] > 0
    assert (stage.out("cdn") / "placement.csv").exists()
    assert not (stage.out("cp") / "placement.csv").exists()
    assert stage.verify("cdn").terms.caching


def test_a_cdn_declines_less_than_it_would_save_alone_whatever_its_rounds_aimed_at(stage, monkeypatch):
    monkeypatch.setattr(PartyModel, "least_gain", property(lambda model: 1e9 if model.caches else 0.0))
    cp, cdn = stage.negotiate(random_market(5, users=30), replace(TERMS, caching=True))
    assert cp.reason == "cdn_declined"
    assert "refilling its caches without a deal" in cdn.notes[0]


def test_a_warm_start_saves_rounds_and_reaches_the_same_gains(stage, tmp_path):
    scenario = synthetic(300)
    market = scenario.provider(), scenario.cdn()
    cold, _ = stage.negotiate(market)
    tonight = Stage(tmp_path / "tonight")
    cp, cdn = tonight.negotiate(market, keep_transcript=True, cp={"warm_start": stage.out("cp")})
    assert cp.rounds <= cold.rounds / 2
    assert shortfall(solve(*market, TERMS), cp, cdn) <= cp.gap <= 1e-4
    assert "blocks.bin" in tonight.verify("cdn").checked


def test_a_zone_without_an_origin_cost_is_named_to_the_cdn_alone(stage):
    _, tables = random_tables(0, zones=1)
    cp, cdn = stage.negotiate((random_market(0)[0], Cdn.from_tables(**tables)))
    assert isinstance(cdn, InputError)
    assert "'zone001' has no origin cost" in str(cdn)
    assert isinstance(cp, AbortedError)
    assert cp.code == "OWN_INPUT"
    assert "zone001" not in str(cp)


def test_a_market_past_the_other_sides_limit_is_refused_by_name_before_it_is_sent(stage):
    cp, cdn = stage.negotiate(cdn={"limits": Limits(max_users=10)})
    assert isinstance(cp, InputError)
    assert "the CDN's max_users is 10" in str(cp)
    assert cdn.code == "LIMIT_EXCEEDED"
    assert not any("market" in record.get("view", {}) for record in stage.log("cp"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "ccr"}, "needs a third-party mediator"),
        ({"method": "ccr", "mediator": "third-party"}, "third party's certificate on its own"),
        ({"method": "ccr", "mediator": "third-party", "terms": replace(TERMS, caching=True)}, "with caching"),
        ({"solver": FastSolver, "terms": replace(TERMS, caching=True)}, "solver of the CDN's own"),
        ({"warm_start": "run"}, "the provider's to make"),
        ({"mediator": "nobody"}, "mediator must be"),
        ({"disclose": "all"}, "disclose must be"),
        ({"min_gain": math.nan}, "min_gain must be"),
        ({"identity": "certs/cdn"}, "identity must be"),
        ({"terms": replace(TERMS, max_rounds=10**6)}, "max_rounds"),
        ({"terms": replace(TERMS, valid_from=datetime(2020, 1, 1, tzinfo=UTC))}, "already ended"),
    ],
)
def test_choices_that_cannot_work_are_refused_at_once(stage, options, words):
    with pytest.raises(InputError, match=words):
        stage.peer("cdn", **options)


def test_progress_reports_every_ruling_and_nothing_is_printed(stage, capfd, caplog):
    steps = []
    with caplog.at_level(logging.DEBUG, "qpq_protocol"):
        cp, cdn = meet(*stage.peers(), progress=steps.append)
    assert [step.round for step in steps] == list(range(1, cp.rounds + 1))
    assert steps[-1].gap == cp.gap
    assert capfd.readouterr().out == ""
    assert cp.negotiation_id in caplog.text
    assert not any(f"{secret:.3g}" in caplog.text for secret in (cp.money.cp, cdn.money.cdn))


def test_cancelling_tells_the_other_side(stage):
    cancel = threading.Event()
    cp, cdn = meet(*stage.peers(), progress=lambda _: cancel.set(), cancel=cancel)
    assert isinstance(cp, StoppedError)
    assert (type(cdn), cdn.code) == (AbortedError, "CANCELLED")


def test_waiting_ends_and_leaves_no_file(stage):
    cp, cdn = stage.peers(limits=impatient(0.3))
    with pytest.raises(TransportError, match="nothing is listening"):
        cp.negotiate(free_address())
    with (
        cdn.listen(ANY_PORT) as listener,
        pytest.raises(TransportError, match="nobody trusted has connected"),
    ):
        listener.accept(timeout=0.1)
    assert not list(stage.folder.glob("run/*/*"))


def test_a_caller_waits_for_its_listener(stage):
    (cp, cdn), address = stage.peers(), free_address()

    def listen_late():
        threading.Event().wait(0.5)
        with cdn.listen(address) as listener:
            return listener.accept(timeout=60)

    assert all(outcome.agreed for outcome in together(lambda: cp.negotiate(address), listen_late))


def test_a_negotiation_is_awaited_without_blocking_the_loop(stage):
    cp, cdn = stage.peers()
    threads = set()

    async def main():
        with cdn.listen(ANY_PORT) as listener:
            calling = cp.negotiate_async(
                listener.address, progress=lambda _: threads.add(threading.current_thread())
            )
            return await asyncio.gather(calling, listener.accept_async())

    assert all(outcome.agreed for outcome in asyncio.run(main()))
    assert threads == {threading.current_thread()}


def test_cancelling_the_task_cancels_the_negotiation(stage):
    cp, cdn = stage.peers(load_case("thin"), replace(TERMS, fixed_penalty=100.0, max_rounds=10_000))

    async def main():
        with cdn.listen(ANY_PORT) as listener:
            calling = asyncio.create_task(
                cp.negotiate_async(listener.address, progress=lambda _: calling.cancel())
            )
            return await asyncio.gather(calling, listener.accept_async(), return_exceptions=True)

    ours, theirs = asyncio.run(main())
    assert isinstance(ours, asyncio.CancelledError)
    assert theirs.code == "CANCELLED"
