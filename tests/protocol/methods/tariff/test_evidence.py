"""Verifying, replaying, settling and reporting a tariff."""

import json
import shutil

import numpy as np
import pytest

from qpq_protocol import InputError, Protection, Terms, VerificationError, settle, verify
from qpq_protocol.cli.main import main
from qpq_protocol.market.tariff import folding
from qpq_protocol.protocol.methods.tariff import bargainer
from tests.bargaining.test_central import dense_policy
from tests.markets import CASES, PRICE, random_market
from tests.peers import OTHER, Stage
from tests.tariff_deals import negotiate

MARKET = random_market(1, users=300, sizes=True, weights=True)
NOISE = Protection(0.0005, 1, key=bytes(32))


@pytest.fixture(scope="module")
def deal(tmp_path_factory):
    stage = Stage(tmp_path_factory.mktemp("deal"))
    return stage, *negotiate(stage, MARKET, cp={"min_users": 7}, cdn={"protection": NOISE})


def trust(stage):
    return [stage.cert("cp"), stage.cert("cdn")]


@pytest.fixture
def copy(deal, tmp_path):
    return shutil.copytree(deal[0].out("cp"), tmp_path / "cp")


def test_the_providers_folder_opens_the_commitment(deal, copy):
    verified = verify(copy, trust(deal[0]))
    assert verified.method == "tariff"
    assert set(verified.checked) == {
        "audit.jsonl",
        "blocks.bin",
        "agreement.json",
        "policy.csv",
        "totals.csv",
    }
    (copy / "blocks.bin").unlink()
    assert verify(copy, trust(deal[0])).outcome == verified.outcome
    assert json.loads((copy / "agreement.json").read_text())["version"] == 2


def test_a_policy_that_differs_in_its_last_bit_does_not_open_it(deal, copy):
    lines = (copy / "policy.csv").read_text().splitlines()
    lines[1] = lines[1].removesuffix(",1") + ",0.9999999999999999"
    (copy / "policy.csv").write_text("\n".join(lines))
    with pytest.raises(VerificationError, match="not the policy that was signed"):
        verify(copy / "agreement.json", trust(deal[0]))


def test_a_policy_is_not_passed_without_its_salt(deal, copy):
    opening = json.loads((path := copy / "policy-opening.json").read_text())
    path.write_text(json.dumps(opening | {"salt": "00" * 32}))
    with pytest.raises(VerificationError, match="not the policy that was signed"):
        verify(copy, trust(deal[0]))
    path.unlink()
    with pytest.raises(VerificationError, match=r"without the provider's policy-opening\.json"):
        verify(copy, trust(deal[0]))


def replay(stage, role, **options):
    opening = stage.out(role) / "inputs-opening.json"
    inputs = MARKET[role == "cdn"]
    return verify(
        stage.out(OTHER[role]), trust(stage), inputs=inputs, inputs_opening=opening, **options
    ).replayed


def test_an_auditor_replays_each_side_from_the_others_folder(deal):
    stage, cp, cdn = deal
    assert replay(stage, "cp") == ("cp", 1, cp.money.cp)
    assert replay(stage, "cdn", protection=NOISE) == ("cdn", 1, cdn.details["noisy_gain"])


def keeps_more(answer):
    return lambda provider, tariff, terms, *rest: answer(
        provider, tariff, Terms(PRICE, 0.3, cp_power=0.9), *rest
    )


def understates_the_rebate(tally):
    def cheat(*arguments, **constants):
        found = tally(*arguments, **constants)
        object.__setattr__(found, "discounted", (found.discounted[0] * 0.999, found.discounted[1]))
        return found

    return cheat


def dearer(encode):
    return lambda tariff: encode(type(tariff)(tariff.grouping, tariff.costs * 1.01))


@pytest.mark.parametrize(
    ("role", "module", "name", "cheat", "caught"),
    [
        ("cp", bargainer, "answer_tariff", keeps_more, "provider's plan"),
        ("cp", folding, "_tally", understates_the_rebate, r"plan \(discounted_gigabytes\)"),
        ("cdn", bargainer, "encode_tariff", dearer, "CDN's tariff"),
    ],
)
def test_a_replay_catches_what_the_referee_cannot(stage, monkeypatch, role, module, name, cheat, caught):
    with monkeypatch.context() as patch:
        patch.setattr(module, name, cheat(getattr(module, name)))
        assert negotiate(stage, MARKET)[0].agreed
    with pytest.raises(VerificationError, match=caught):
        replay(stage, role)


def traffic(outcome, *, follows=True, seed=None):
    table, policy = dense_policy(MARKET[0], outcome.policy)
    requests, catalogue = table.rates * (policy if follows else table.baseline), MARKET[0].catalogue
    if seed is not None:
        requests = np.random.default_rng(seed).poisson(requests)
    rebate = PRICE * outcome.discount * float((requests * table.sizes) @ (1 - table.baseline))
    zones, items = np.array(catalogue.zones)[table.zones], np.array(catalogue.items)[table.items]
    return {
        "zone": zones,
        "item": items,
        "requests": requests,
        "discounted": requests * (1 - table.baseline),
    }, rebate


def without(table, *columns):
    return {name: column for name, column in table.items() if name not in columns}


@pytest.mark.parametrize("left_out", [(), ("discounted",), ("zone",), ("zone", "discounted")])
def test_both_sides_reach_the_true_rebate_without_a_forecast_by_title(deal, left_out):
    stage, cp, _ = deal
    table, rebate = traffic(cp)
    ours, theirs = (settle(stage.out(role), without(table, *left_out), trust=trust(stage)) for role in OTHER)
    assert ours == theirs
    assert (ours.rebate, ours.expected_rebate) == pytest.approx((rebate, rebate), 1e-9)
    assert ours.gigabytes == pytest.approx(ours.expected_gigabytes) and ours.expected_requests is None
    assert ours.adoption == (None if "zone" in left_out else pytest.approx(1))
    assert any("Nothing shows" in note for note in ours.notes) == (len(left_out) == 2)


def test_chance_alone_raises_no_alarm_and_the_baseline_does(deal):
    stage, cp, _ = deal
    for seed, follows in ((0, True), (1, True), (2, False)):
        table = without(traffic(cp, follows=follows, seed=seed)[0], "discounted")
        found = settle(stage.out("cdn"), table, trust=trust(stage))
        assert found.adoption == pytest.approx(float(follows), abs=0.05)
        assert (found.strayed < 2 * found.strayed_by_chance) == follows
        assert any("does not look like" in note for note in found.notes) != follows


def test_an_item_outside_the_catalogue_earns_nothing(deal, copy):
    table = {"item": ["elsewhere"], "requests": [5], "discounted": [5], "gigabytes": [9]}
    found = settle(copy, table, trust=trust(deal[0]))
    assert (found.rebate, found.unagreed_requests) == (0, 5)
    (copy / "blocks.bin").unlink()
    with pytest.raises(InputError, match=r"needs audit\.jsonl and blocks\.bin"):
        settle(copy, table, trust=trust(deal[0]))


def test_no_deal_owes_nothing(stage):
    negotiate(stage, MARKET, cdn={"min_gain": 100})
    found = settle(stage.out("cdn"), {"item": ["item001"], "requests": [5]}, trust=trust(stage))
    assert (found.agreed, found.rebate, found.expected_rebate) == (False, 0, 0)


def test_each_side_gets_a_report_whose_account_adds_up_and_both_share_one(deal, tmp_path):
    pages = {}
    for role in OTHER:
        for words in ((), ("--share",)):
            out = tmp_path / f"{role}{len(words)}.html"
            assert main(["report", str(deal[0].out(role)), "--out", str(out), *words]) == 0
            pages[role, bool(words)] = out.read_text()
        assert "s profit</h3>" in pages[role, False] and "Other requests" not in pages[role, False]
    assert pages["cp", True] == pages["cdn", True]
    assert "Traffic that moved most" in pages["cp", True] and "Expected rebate" in pages["cp", True]


def test_check_says_what_a_tariff_sends_and_what_stands_in_its_way(capsys):
    def check(role, *words):
        status = main(
            [
                "check",
                "--json",
                "--method=tariff",
                f"--role={role}",
                f"--data={CASES / 'ties' / role}",
                *words,
            ]
        )
        return status, json.loads(capsys.readouterr().out)

    status, found = check("cp")
    assert status == 0 and "the number of users" in found["stays"]
    assert any("have fewer than 10 users" in warning for warning in found["warnings"])
    assert "only 30 users" in check("cp", "--min-users=31")[1]["problems"][0]
    assert "--exact-costs" in check("cdn")[1]["problems"][0]
    assert check("cdn", "--exact-costs")[0] == 0
