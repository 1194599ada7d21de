"""A tariff through broken links, crashes, a released partner and a cluster."""

import pytest

from qpq_protocol import ContentProvider, InputError, Limits, Protection, TransportError
from qpq_protocol.experiments.scenarios import synthetic
from qpq_protocol.market.model import Role
from tests.markets import random_market
from tests.node.test_resumption import at_message, crash, signed  # noqa: F401
from tests.partitioning import local_cluster, partition
from tests.peers import OTHER, Stage, free_address, impatient, meet
from tests.relay import Relay
from tests.tariff_deals import negotiate, options

MARKET = random_market(1, users=100)
MESSAGES = 12
NOISY = options(cdn={"protection": Protection(0.0005, 1, key=bytes(32))})
PLAN = 6


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    stage = Stage(tmp_path_factory.mktemp("undisturbed"))
    outcomes = stage.negotiate(MARKET, **NOISY)
    assert len(stage.log("cp")) == MESSAGES + 2
    return outcomes, (stage.out("cp") / "policy.csv").read_bytes()


def assert_as_undisturbed(stage, outcomes, undisturbed):
    assert [outcome.money for outcome in outcomes] == [outcome.money for outcome in undisturbed[0]]
    assert (stage.out("cp") / "policy.csv").read_bytes() == undisturbed[1]
    assert stage.verify("cp").outcome == stage.verify("cdn").outcome


@pytest.mark.parametrize("number", range(4, MESSAGES))
def test_a_link_cut_at_any_message_changes_nothing(stage, undisturbed, monkeypatch, signed, number):  # noqa: F811
    with Relay() as relay:
        at_message(monkeypatch, (Role.CP, Role.CDN)[number % 2], number, relay.cut)
        outcomes = meet(*stage.peers(MARKET, limits=Limits(receipt_timeout=1), **NOISY), via=relay.to)
    assert_as_undisturbed(stage, outcomes, undisturbed)
    assert all(len(payloads) == 1 for payloads in signed.values())


@pytest.mark.parametrize(("role", "number"), [("cp", 5), ("cp", 7), ("cp", 10), ("cdn", 6), ("cdn", 11)])
def test_both_sides_go_on_from_their_folders_after_a_crash(stage, undisturbed, monkeypatch, role, number):
    at_message(monkeypatch, role, number, crash)
    first = meet(*stage.peers(MARKET, limits=impatient(0.7), **NOISY))
    assert isinstance(first[role == "cdn"], Exception)
    assert_as_undisturbed(stage, meet(*stage.peers(MARKET, **NOISY)), undisturbed)


def test_a_provider_cannot_resume_with_a_threshold_that_gives_another_plan(stage, monkeypatch):
    at_message(monkeypatch, Role.CDN, PLAN + 1, crash)
    assert isinstance(meet(*stage.peers(MARKET, limits=impatient(0.7), **options()))[0], TransportError)
    with pytest.raises(InputError, match="another min_users"):
        stage.peer("cp", MARKET[0], method="tariff", min_users=40).negotiate(free_address())


@pytest.mark.xdist_group("release")
@pytest.mark.parametrize("old", ["cp", "cdn"])
def test_the_release_is_refused_clearly_and_never_gets_dcr(stage, releases, old):
    new, release = OTHER[old], releases("0.1.0")
    ended = release.negotiate(stage, old, **{new: ["--method=tariff", *["--exact-costs"] * (new == "cdn")]})
    assert (ended[new].status, ended[old].status) == (2, 1)
    assert "does not support the method tariff" in ended[new].json["reason"]
    assert ended[new].json["code"] == ended[old].json["code"] == "UNSUPPORTED"
    assert not [record for record in stage.log(old) if "market" in record.get("view", ())]


@pytest.mark.slow
def test_a_cluster_gives_the_policy_and_the_totals_of_threads(tmp_path):
    scenario = synthetic(21_000, candidates=8, slots=2, zones=5)
    scenario.save(tmp_path, "parquet")
    parts, cdn = partition(tmp_path / "cp", tmp_path / "parts", 8000), scenario.cdn()
    here, there = Stage(tmp_path / "here"), Stage(tmp_path / "there")
    threads = negotiate(here, (ContentProvider.load(parts), cdn))
    with local_cluster() as client:
        cluster = negotiate(there, (ContentProvider.load(parts, cluster=client), cdn))
    assert [outcome.money for outcome in cluster] == [outcome.money for outcome in threads]
    for name in ("policy.csv", "totals.csv"):
        assert (there.out("cp") / name).read_bytes() == (here.out("cp") / name).read_bytes()
    assert "policy.csv" in there.verify("cp").checked
