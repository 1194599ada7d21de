"""The savings method through broken links, crashes, released partners, a cluster and a server's daily limit."""

import json
import os
import queue
import time

import pytest

from qpq_protocol import (
    AbortedError,
    ContentProvider,
    InputError,
    Limits,
    Protection,
    Server,
    Terms,
    TransportError,
)
from qpq_protocol.experiments.scenarios import synthetic
from qpq_protocol.experiments.scenarios.scenario import as_table
from qpq_protocol.experiments.scenarios.traffic import expected_deliveries
from qpq_protocol.market.model import Role
from tests.node.test_resumption import at_message, crash, signed  # noqa: F401
from tests.partitioning import local_cluster, partition
from tests.peers import ANY_PORT, Stage, free_address, impatient, meet, together
from tests.peers import TERMS as DISCOUNT
from tests.relay import Relay
from tests.savings_deals import market, negotiate, options

*MARKET, TERMS, OBSERVED = market(1, users=400, zones=3, revenue="cents", price=0.01, cohorts=False)
NOISY = options(OBSERVED, cdn={"protection": Protection(0.0001, 1, key=bytes(32))})
MESSAGES, OFFER = 12, 6


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    stage = Stage(tmp_path_factory.mktemp("undisturbed"))
    outcomes = stage.negotiate(MARKET, TERMS, **NOISY)
    assert len(stage.log("cp")) == MESSAGES + 2 and outcomes[0].agreed
    return outcomes, (stage.out("cp") / "policy.csv").read_bytes()


def assert_as_undisturbed(stage, outcomes, undisturbed):
    assert [(each.money, each.savings_share) for each in outcomes] == [
        (each.money, 0.5) for each in undisturbed[0]
    ]
    assert (stage.out("cp") / "policy.csv").read_bytes() == undisturbed[1]
    assert outcomes[0].ranker.negotiation_id == outcomes[1].negotiation_id
    assert stage.verify("cp").outcome == stage.verify("cdn").outcome


@pytest.mark.parametrize("number", range(4, MESSAGES))
def test_a_link_cut_at_any_message_changes_nothing(stage, undisturbed, monkeypatch, signed, number):  # noqa: F811
    with Relay() as relay:
        at_message(monkeypatch, (Role.CP, Role.CDN)[number % 2], number, relay.cut)
        outcomes = meet(*stage.peers(MARKET, TERMS, limits=Limits(receipt_timeout=1), **NOISY), via=relay.to)
    assert_as_undisturbed(stage, outcomes, undisturbed)
    assert all(len(payloads) == 1 for payloads in signed.values())


@pytest.mark.parametrize(
    ("role", "number"), [("cp", 5), ("cp", 7), ("cp", 10), ("cdn", 6), ("cdn", 9), ("cdn", 11)]
)
def test_both_sides_go_on_from_their_folders_after_a_crash(stage, undisturbed, monkeypatch, role, number):
    at_message(monkeypatch, role, number, crash)
    first = meet(*stage.peers(MARKET, TERMS, limits=impatient(0.7), **NOISY))
    assert isinstance(first[role == "cdn"], Exception)
    assert_as_undisturbed(stage, meet(*stage.peers(MARKET, TERMS, **NOISY)), undisturbed)


def test_neither_side_can_resume_with_options_that_give_another_message(stage, monkeypatch):
    at_message(monkeypatch, Role.CDN, OFFER + 1, crash)
    assert isinstance(
        meet(*stage.peers(MARKET, TERMS, limits=impatient(0.7), **options(OBSERVED)))[0], TransportError
    )
    other = options(OBSERVED | {"cache": ["miss"] * len(OBSERVED["cache"])}, cp={"min_users": 10_000})
    cp, cdn = stage.peers(MARKET, TERMS, **other)
    with pytest.raises(InputError, match="another min_users"):
        cp.negotiate(free_address())
    with pytest.raises(InputError, match="other observed traffic"), cdn.listen(ANY_PORT) as listener:
        listener.accept(timeout=1)


@pytest.mark.slow
def test_a_cluster_gives_the_policy_and_the_rule_of_threads(tmp_path):
    scenario, terms = synthetic(21_000, candidates=8, slots=2, zones=5), Terms(0.11, savings_share=(0.3, 0.9))
    scenario.save(tmp_path, "parquet")
    parts, cdn = partition(tmp_path / "cp", tmp_path / "parts", 8000), scenario.cdn()
    here, there, observed = (
        Stage(tmp_path / "here"),
        Stage(tmp_path / "there"),
        as_table(expected_deliveries(scenario.provider(), cdn)),
    )
    threads = negotiate(here, ContentProvider.load(parts), cdn, terms, observed)
    with local_cluster() as client:
        cluster = negotiate(there, ContentProvider.load(parts, cluster=client), cdn, terms, observed)
    assert [outcome.money for outcome in cluster] == [outcome.money for outcome in threads] and cluster[
        0
    ].ranker
    for name in ("policy.csv", "policy-order.bin"):
        assert (there.out("cp") / name).read_bytes() == (here.out("cp") / name).read_bytes()
    assert (
        len({str(json.loads((s.out("cp") / "ranker.json").read_text())["mixes"]) for s in (here, there)}) == 1
    )
    assert {"policy.csv", "ranker.json"} <= set(there.verify("cp").checked)


class Serving:
    """A provider's server, which starts anew for each call."""

    def __init__(self, stage, method="savings", terms=TERMS, **limits):
        self.stage, self.method, self.terms, self.limits, self.calls = (
            stage,
            method,
            terms,
            Limits(**limits),
            0,
        )

    def server(self, ended, **own):
        peer = self.stage.peer("cp", MARKET[0], self.terms, method=self.method, limits=self.limits, **own)
        return Server(
            ANY_PORT, {"cdn": peer}, limits=Limits(max_negotiations_per_partner=8), on_end=ended.put
        )

    def caller(self, **own):
        self.calls += 1
        own |= {"exact_costs": True, "out": self.stage.out(f"call-{self.calls}")}
        observed = {"observed": OBSERVED} if self.method == "savings" else {}
        return self.stage.peer("cdn", MARKET[1], self.terms, method=self.method, **own, **observed)

    def call(self, cp=None, **own):
        """What the CDN got, and what the server reported."""
        with self.server(ended := queue.Queue(), **cp or {}) as server:
            return together(lambda: self.caller(**own).negotiate(server.address))[0], ended.get(timeout=60)


def test_declined_answers_count_too_and_the_count_lasts_a_day_and_through_restarts(stage):
    serving = Serving(stage, max_answers_per_day=3)
    calls = [serving.call(), serving.call(min_gain=1e6), serving.call({"min_users": 10**6})]
    assert [(got.reason, served.answers_today) for got, served in calls] == [
        ("converged", 1),
        ("cdn_declined", 2),
        ("cp_declined", 3),
    ]
    error, served = serving.call()
    assert (type(error), error.code, error.is_final) == (
        AbortedError,
        "LIMIT_EXCEEDED",
        True,
    ) and "24 hours" in str(error)
    assert "max_answers_per_day is 3" in str(served.error) and served.answers_today == 3
    assert not any("catalogue" in record.get("view", ()) for record in stage.log("call-4"))
    os.utime(calls[0][1].folder / "answer.json", (time.time() - 86_401,) * 2)
    assert serving.call()[0].agreed


def test_callers_at_once_cannot_pass_the_limit(stage):
    serving = Serving(stage, max_answers_per_day=2)
    with serving.server(queue.Queue()) as one, serving.server(queue.Queue()) as two:
        callers = [(serving.caller(), server.address) for server in (one, two) * 3]
        ended = together(
            *(lambda peer=peer, address=address: peer.negotiate(address) for peer, address in callers)
        )
    assert sorted(type(each).__name__ for each in ended) == ["AbortedError"] * 4 + ["Outcome"] * 2


@pytest.mark.parametrize(
    ("method", "terms", "refused"),
    [("savings", TERMS, True), ("tariff", Terms(0.01, DISCOUNT.discount), False)],
)
def test_by_default_only_the_savings_method_is_limited(stage, method, terms, refused):
    serving = Serving(stage, method, terms)
    with serving.server(ended := queue.Queue()) as server:
        results = [together(lambda: serving.caller().negotiate(server.address))[0] for _ in range(13)]
    assert [isinstance(each, AbortedError) for each in results] == [False] * 12 + [refused]
    assert max(ended.get(timeout=60).answers_today for _ in results) == 13 - refused
