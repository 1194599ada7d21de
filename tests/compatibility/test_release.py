"""Today's code negotiates with each release itself, and opens what that release wrote."""

import subprocess
from pathlib import Path

import pytest

from qpq_protocol import Policy, Terms, TermsError, settle, verify
from qpq_protocol.audit.result import load_result
from qpq_protocol.cli.main import main
from tests.deals import both, csv_rows, trusting
from tests.peers import ANY_PORT, CASES, OTHER, TERMS, Stage, together

pytestmark = pytest.mark.xdist_group("release")

GAINS = {"cp": 0.4070226 / 2.6802608, "cdn": 0.1614926 / 1.59823076}  # Those of the case `ties`.
KEEP = ("--keep-transcript", "--disclose", "commitment")


@pytest.fixture(scope="module")
def deal(release, tmp_path_factory):
    """The stage on which the release, as `role`, has negotiated with today's code. Each is played once."""
    stages = {}

    def played(role, listener="cdn"):
        if (role, listener) not in stages:
            stage = Stage(tmp_path_factory.mktemp("release"))
            stage.sides = release.negotiate(stage, role, listener=listener, **{role: KEEP})
            stages[role, listener] = stage
        return stages[role, listener]

    return played


def test_the_release_runs_its_own_code(release):
    code = "import qpq_protocol; print(qpq_protocol.__file__)"
    assert Path(subprocess.check_output([*release.python, "-c", code], text=True)).is_relative_to(
        release.folder
    )


@pytest.mark.parametrize("listener", ["cdn", pytest.param("cp", marks=pytest.mark.slow)])  # It also rules.
@pytest.mark.parametrize("role", ["cp", "cdn"])
def test_the_release_and_todays_code_sign_the_fair_deal(deal, role, listener):
    stage = deal(role, listener)
    for side, process in stage.sides.items():
        assert process.status == 0, process.stderr
        assert process.json["reason"] == "converged"
        assert process.json["gains"][side] == pytest.approx(GAINS[side], rel=0.01)
    released, todays = stage.verify(role), stage.verify(OTHER[role])
    assert (released.outcome, released.policy_digest) == (todays.outcome, todays.policy_digest)


def test_the_release_mediates_between_two_of_todays_peers(release, stage):
    peers = stage.peers(mediator="third-party", trust_mediator=stage.cert("mediator"))
    trust = "--trust", stage.cert("cp"), "--trust", stage.cert("cdn")
    flags = "--identity", stage.cert("mediator").parent, *trust, "--out", stage.out("mediator")
    with release.start("mediate", "--listen", ANY_PORT, *flags) as mediator:
        address = mediator.address()
        cp, cdn = together(*(lambda peer=peer: peer.negotiate(address) for peer in peers))
        assert mediator.finish().status == 0, mediator.stderr
    assert {"cp": cp.gains.cp, "cdn": cdn.gains.cdn} == pytest.approx(GAINS, rel=0.01)
    assert stage.verify("mediator").outcome == stage.verify("cp").outcome


@pytest.mark.parametrize(("role", "table"), [("cp", "policy.csv"), ("cdn", "demand.csv")])
def test_its_folder_verifies_and_its_committed_gain_opens(deal, role, table):
    stage = deal(role)
    verified = verify(stage.out(role), both(stage), gain_opening=stage.out(role) / "gain-opening.json")
    assert set(verified.checked) >= {"audit.jsonl", "blocks.bin", "agreement.json", "forecast.csv", table}
    assert verified.opened_gain.gain == stage.sides[role].json["money"][role]
    assert verify(stage.out(role) / "agreement.json", both(stage)).outcome == verified.outcome


@pytest.mark.parametrize("role", ["cp", "cdn"])
def test_its_folder_gives_a_report(deal, role, tmp_path):
    stage, page = deal(role), tmp_path / "page.html"
    assert main(["report", *map(str, (stage.out(role), *trusting(stage), "--out", page))]) == 0
    assert f"{stage.sides[role].json['gains'][role]:.1%}" in page.read_text()


@pytest.mark.parametrize("role", ["cp", "cdn"])
def test_its_folder_settles_as_its_partners_does(deal, role):
    stage = deal(role)
    traffic = stage.out("cdn") / "demand.csv"
    released, todays = (settle(stage.out(side), traffic, trust=both(stage)) for side in (role, OTHER[role]))
    forecast = csv_rows(stage.out(role) / "forecast.csv")
    gigabytes = sum(float(row["size"]) * float(row["discounted_requests"]) for row in forecast)
    assert gigabytes > 0
    assert released.rebate == pytest.approx(TERMS.price * TERMS.discount * gigabytes)
    assert (released.rebate, released.forecast_digest) == (todays.rebate, todays.forecast_digest)


def test_its_policy_is_served(deal):
    folder = deal("cp").out("cp")
    policy, rows = Policy.load(folder), csv_rows(folder / "policy.csv")
    assert {(user, item): p for user in policy for item, p in policy[user].items()} == {
        (row["user"], row["item"]): float(row["probability"]) for row in rows
    }
    assert {len(set(items)) for _, items in policy.sample_all(seed=0)} == {5}


def test_its_warm_start_saves_rounds(deal, stage):
    folder = deal("cp").out("cp")
    (cold, _), (warm, _) = (
        Stage(stage.folder / "cold").negotiate(),
        stage.negotiate(cp={"warm_start": folder}),
    )
    assert warm.converged and warm.rounds < min(cold.rounds, load_result(folder).rounds)


@pytest.mark.parametrize("role", ["cp", "cdn"])
def test_it_is_refused_the_savings_method_by_name_and_gets_no_other(release, stage, role):
    own = {"observed": CASES / "ties/observed.csv", "exact_costs": True} if role == "cp" else {}
    todays = stage.peer(OTHER[role], terms=Terms(0.11, savings_share=0.5), method="savings", **own)
    with (
        todays.listen(ANY_PORT) as listener,
        release.start(*stage.flags(role), "--connect", listener.address) as old,
    ):
        with pytest.raises(TermsError, match=r"does not support .*savings") as refusal:
            listener.accept(timeout=120)
        assert old.finish().status != 0
    assert refusal.value.code == "UNSUPPORTED"
    assert not list(stage.folder.rglob("agreement.json"))


@pytest.mark.parametrize("role", ["cp", "cdn"])
def test_the_first_release_with_a_tariff_agrees_on_one_with_todays_code(releases, stage, role):
    flags = {"cp": ("--method", "tariff", "--min-users", 1), "cdn": ("--method", "tariff", "--exact-costs")}
    sides = releases("0.2.0").negotiate(stage, role, **flags)
    assert {side: process.json["gains"][side] for side, process in sides.items()} == pytest.approx(
        GAINS, rel=1e-5
    )
    assert stage.verify(role).outcome == stage.verify(OTHER[role]).outcome
