import json
from dataclasses import replace

import pytest

from qpq_protocol import InputError, Protection, Terms, VerificationError, verify
from qpq_protocol.bargaining.distributed.local import FastSolver
from qpq_protocol.bargaining.problem import Problem
from qpq_protocol.cli.main import main
from qpq_protocol.protocol.bargainer import Bargainer
from qpq_protocol.protocol.methods.ccr import bargainer as ccr
from qpq_protocol.protocol.methods.lists import blocks
from tests.markets import CASES, load_case
from tests.peers import OTHER, TERMS, Stage
from tests.secret_tables import KEY, PROTECTION, secrets_of, with_secrets

ROLES = ("cp", "cdn")
MARKET = load_case("ties")
both_roles = pytest.mark.parametrize("role", ROLES)


def audit(stage, role, market=MARKET, folder=None, **options):
    trust = [stage.cert(name) for name in ROLES]
    return verify(stage.out(folder or role), trust, inputs=market[role == "cdn"], **options)


def rewrite(path, **fields):
    path.write_text(json.dumps(json.loads(path.read_text()) | fields))


@pytest.mark.parametrize(
    ("case", "terms", "options"),
    [
        ("ties", TERMS, {}),
        ("floors", TERMS, {"disclose": "absolute"}),
        ("uneven", Terms(0.11, (0.1, 0.4), cp_power=0.7), {"disclose": "commitment"}),
        ("ties", replace(TERMS, caching=True), {"protection": PROTECTION}),
        ("ties", Terms(0.11, 0.9), {}),
    ],
    ids=["plain", "floors", "range", "protected caching", "withdrawal"],
)
def test_an_honest_party_replays(stage, case, terms, options):
    market = load_case(case)
    outcomes = stage.negotiate(market, terms, keep_transcript=True, **options)
    for role, outcome in zip(ROLES, outcomes, strict=True):
        replayed = audit(stage, role, market, protection=options.get("protection")).replayed
        gain = outcome.details.get("noisy_gain", getattr(outcome.money, role)) if outcome.agreed else None
        assert replayed == (role, outcome.rounds or role == "cp", gain)


def test_a_warm_start_replays_without_the_earlier_folder(stage):
    stage.negotiate(MARKET)
    later = Stage(stage.folder / "later")
    cp, _ = later.negotiate(MARKET, keep_transcript=True, cp={"warm_start": stage.out("cp")})
    assert [audit(later, role).replayed.proposals for role in ROLES] == [cp.rounds] * 2


def test_a_private_no_is_not_held_against_a_party(stage):
    cp, _ = stage.negotiate(MARKET, keep_transcript=True, cdn={"min_gain": 50.0})
    assert cp.reason == "cdn_declined"
    assert audit(stage, "cdn").replayed.gain is None


def test_margins_replay_from_a_transcript_that_holds_them(stage):
    cp, *_ = stage.mediate(MARKET, method="ccr", keep_transcript=True)
    opening = stage.out("cp") / "inputs-opening.json"
    assert audit(stage, "cp", folder="mediator", inputs_opening=opening).replayed.gain == cp.money.cp
    with pytest.raises(InputError, match="lacks the provider's margins"):
        audit(stage, "cp", folder="cdn", inputs_opening=opening)


def test_margins_that_are_not_the_committed_ones_are_caught(stage, monkeypatch):
    encode = blocks.encode_margins
    with monkeypatch.context() as patch:
        patch.setattr(ccr, "encode_margins", lambda m, salt: encode(replace(m, values=m.values * 2), salt))
        stage.mediate(MARKET, method="ccr", keep_transcript=True)
    with pytest.raises(VerificationError, match="the CDN's margins did not come"):
        audit(stage, "cdn")


class Turncoat:
    """Bargains on slightly other margins from the third round on."""

    def __init__(self, problem):
        bent = problem.margins.map(
            lambda margins: replace(margins, values=margins.values * (1 + margins.values))
        )
        other = Problem(problem.role, problem.terms, problem.blocks, bent, problem.sizes)
        self._solvers, self._round = (FastSolver(problem), FastSolver(other)), 0

    def can_gain(self):
        return True

    def propose(self, consensus):
        self._round += 1
        return self._solvers[self._round >= 3].propose(consensus)


class Understater(FastSolver):
    def propose(self, consensus):
        offer = super().propose(consensus)
        return replace(offer, report=replace(offer.report, slack=offer.report.slack / 2))


@both_roles
@pytest.mark.parametrize(
    ("cheat", "caught"), [(Turncoat, "proposal in round 3"), (Understater, "reported slack")]
)
def test_a_party_that_changes_its_numbers_is_caught_in_the_other_sides_transcript(stage, role, cheat, caught):
    outcomes = stage.negotiate(MARKET, keep_transcript=True, **{role: {"solver": cheat}})
    assert outcomes[0].agreed
    opening = stage.out(role) / "inputs-opening.json"
    rewrite(opening, own_solver=False)
    with pytest.raises(VerificationError, match=rf"record \d+: the \w+'s {caught}"):
        audit(stage, role, folder=OTHER[role], inputs_opening=opening)
    rewrite(opening, release="0.0.7")
    with pytest.raises(VerificationError, match=r"used release '0\.0\.7': replay it with that one"):
        audit(stage, role, folder=OTHER[role], inputs_opening=opening)
    assert audit(stage, OTHER[role]).replayed.proposals == outcomes[0].rounds


@pytest.mark.parametrize("disclose", ["relative", "absolute", "commitment"])
def test_a_misreported_gain_is_caught(stage, monkeypatch, disclose):
    honest = Bargainer._disclosure

    def modest(party):
        party.disclosed = party.disclosed[0] * 0.99, party.disclosed[1]
        return honest(party)

    with monkeypatch.context() as patch:
        patch.setattr(Bargainer, "_disclosure", modest)
        stage.negotiate(MARKET, keep_transcript=True, disclose=disclose)
    for role in ROLES:
        assert stage.verify(role).outcome.agreed
        with pytest.raises(VerificationError, match="reported gain did not come"):
            audit(stage, role)


def test_a_solver_of_ones_own_is_refused_by_name_unless_it_is_passed(stage):
    stage.negotiate(MARKET, keep_transcript=True, cp={"solver": Understater})
    with pytest.raises(InputError, match="a solver of its own"):
        audit(stage, "cp")
    assert audit(stage, "cp", solver=Understater).replayed.proposals > 0


@pytest.fixture(scope="module")
def disputed(tmp_path_factory):
    """A protected provider that committed to its gain, and a plain CDN."""
    stage = Stage(tmp_path_factory.mktemp("disputed"))
    stage.protection = Protection(0.002, 1, key=stage.folder / "noise.key")
    options = {"protection": stage.protection, "disclose": "commitment"}
    stage.outcomes = stage.negotiate(MARKET, keep_transcript=True, cp=options)
    return stage


def test_other_inputs_or_another_key_do_not_open_the_commitment(disputed):
    costs = secrets_of(MARKET[1]).copy()
    costs[0] += 1e-12
    with pytest.raises(VerificationError, match="not the inputs that the CDN committed to"):
        audit(disputed, "cdn", (None, with_secrets(MARKET[1], costs)))
    with pytest.raises(VerificationError, match="noise key"):
        audit(disputed, "cp", protection=Protection(0.002, 1, key=KEY))


def test_what_a_replay_lacks_is_named(disputed, tmp_path):
    missing = tmp_path / "noise.key"
    for role, options, message in (
        ("cp", {}, "give its --protect"),
        ("cp", {"protection": Protection(0.002, 1)}, "needs the key"),
        ("cp", {"protection": Protection(0.002, 1, key=missing)}, "cannot read the noise key"),
        ("cdn", {"protection": PROTECTION}, "without protection"),
        ("cdn", {"folder": "cp"}, "is not the CDN's opening"),
    ):
        with pytest.raises(InputError, match=message):
            audit(disputed, role, **options)
    assert not missing.exists()


def test_a_replay_needs_a_kept_transcript_and_its_own_opening(stage, disputed):
    stage.negotiate(MARKET)
    with pytest.raises(InputError, match="--keep-transcript"):
        audit(stage, "cdn")
    with pytest.raises(VerificationError, match="belongs to another negotiation"):
        audit(disputed, "cdn", inputs_opening=stage.out("cdn") / "inputs-opening.json")


def test_a_gain_commitment_opens_from_a_lone_agreement_and_to_one_gain_only(disputed, tmp_path):
    cp, cdn = disputed.outcomes
    assert (cdn.gains.cp, cdn.money.cp) == (None, None)
    agreement, opening = tmp_path / "agreement.json", tmp_path / "opening.json"
    agreement.write_bytes((disputed.out("cdn") / "agreement.json").read_bytes())
    trust = [disputed.cert(name) for name in ROLES]
    gain = cp.details["noisy_gain"]
    for change, error, message in (
        ({"gain": gain * 1.000001}, VerificationError, "does not open"),
        ({"role": "cdn"}, VerificationError, "signed no commitment"),
        ({"gain": "much"}, InputError, "not a number"),
        ({"salt": "00"}, InputError, "salt of 32 bytes"),
    ):
        opening.write_bytes((disputed.out("cp") / "gain-opening.json").read_bytes())
        assert verify(agreement, trust, gain_opening=opening).opened_gain.gain == gain
        rewrite(opening, **change)
        with pytest.raises(error, match=message):
            verify(agreement, trust, gain_opening=opening)


def test_the_command_replays_and_says_what_that_cannot_show(disputed, capsys):
    words = ["verify", disputed.out("cp"), "--trust", disputed.cert("cp"), "--trust", disputed.cert("cdn")]
    words += ["--protect", 0.002, "--epsilon", 1, "--noise-key", disputed.protection.key, "--replay"]
    assert main([*map(str, words), str(CASES / "ties" / "cp")]) == 0
    assert "cannot show that those inputs were true" in capsys.readouterr().out
    assert main([*map(str, words), str(CASES / "ties" / "cp"), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["replayed"]["gain"] == printed["opened_gain"]["gain"] > 0
    assert main([*map(str, words), str(CASES / "thin" / "cp")]) == 1
