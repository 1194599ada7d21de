import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from qpq_protocol import Cdn, ContentProvider, Identity, InputError, Protection
from qpq_protocol.market.noise.laplace import STEPS, Noise
from qpq_protocol.market.noise.protection import left_uncovered, noisy_block
from tests.markets import load_case, random_market, random_tables
from tests.peers import TERMS, Process, Stage
from tests.secret_tables import KEY, PROTECTION, secrets_of, with_secrets


def by_place(party):
    if isinstance(party, Cdn):
        return dict(
            zip(zip(party.links.zones, party.links.caches, strict=True), party.links.costs, strict=True)
        )
    return {
        (block.user_ids[user], party.catalogue.items[block.public.items[at]]): block.revenue[at]
        for block in party.blocks
        for user in range(block.public.users)
        for at in range(*block.public.offsets[user : user + 2])
    }


def rows(table, chosen):
    return {name: values[chosen] for name, values in table.items()}


@pytest.mark.parametrize("bad", [0, -1.0, math.nan, math.inf, "0.1", None, True])
def test_a_delta_or_epsilon_that_is_not_positive_and_finite_is_refused(bad):
    with pytest.raises(InputError, match="delta must be a positive, finite number"):
        Protection(bad, 1)
    with pytest.raises(InputError, match="epsilon must be a positive, finite number"):
        Protection(1, bad)


def test_a_scale_that_no_grid_can_hold_and_a_short_key_are_refused():
    with pytest.raises(InputError, match="scale of the noise"):
        Protection(1e300, 1e-300)
    with pytest.raises(InputError, match="32 secret bytes"):
        Protection(1, 1, key=b"short")
    assert repr(KEY) not in repr(PROTECTION)


def test_the_noise_has_the_scale_delta_over_epsilon_and_leaves_the_public_part_alone():
    provider, _ = random_market(0, users=100, items=200)
    noisy = Protection(0.001, 0.25, key=KEY).noisy_copy(provider)
    assert np.abs(secrets_of(noisy) - secrets_of(provider)).mean() == pytest.approx(0.004, rel=0.02)
    assert noisy.blocks[0].public is provider.blocks[0].public


def test_a_value_keeps_its_noise_when_rows_are_shuffled_and_others_come_and_go():
    cp, cdn = random_tables(1)
    random, candidates, links = np.random.default_rng(0), cp["candidates"], cdn["links"]
    kept = np.flatnonzero((candidates["user"] != "user000") & (candidates["item"] != "item000"))
    later = (
        ContentProvider.from_tables(
            rows(candidates, random.permutation(kept)), rows(cp["users"], np.arange(11, 0, -1))
        ),
        Cdn.from_tables(
            rows(links, random.permutation(np.flatnonzero(links["zone"] != "zone000"))), cdn["placement"]
        ),
    )
    for before, after in zip(random_market(1), later, strict=True):
        assert (
            by_place(PROTECTION.noisy_copy(after)).items() < by_place(PROTECTION.noisy_copy(before)).items()
        )


@pytest.mark.parametrize("party", random_market(2, zones=40), ids=["cp", "cdn"])
def test_a_changed_value_gets_fresh_noise_and_the_others_keep_theirs(party):
    values = secrets_of(party) + 0.1  # Far from zero, where a cost's noise would be cut.
    changed = np.arange(len(values)) % 2 == 0
    before, after = (
        secrets_of(PROTECTION.noisy_copy(with_secrets(party, each))) - each
        for each in (values, values + 1e-5 * changed)
    )
    assert np.array_equal(before[~changed], after[~changed])
    assert np.abs(before - after)[changed].mean() > 0.002


def test_only_the_ratio_of_delta_to_epsilon_decides_the_noise():
    provider, _ = random_market(3)
    same = Protection(0.0006, 0.3, key=KEY)
    assert np.array_equal(secrets_of(same.noisy_copy(provider)), secrets_of(PROTECTION.noisy_copy(provider)))


def test_a_noisy_cost_is_never_negative_and_routes_follow_the_noisy_costs():
    provider, cdn = random_market(4, zones=30)
    noisy = Protection(0.05, 1, key=KEY).noisy_copy(cdn)
    assert secrets_of(noisy).min() == 0
    assert len(noisy.network(provider.catalogue).link_costs) < len(cdn.network(provider.catalogue).link_costs)


def test_a_block_gets_the_same_noise_on_a_worker():
    provider, _ = random_market(5)
    noise = Noise(KEY, PROTECTION.scale)
    step = noisy_block, provider.blocks[0], noise, noise.tags("item", provider.catalogue.items)
    function, block, noise, tags = pickle.loads(pickle.dumps(step))
    found = function(block, noise=noise, item_tags=tags).revenue
    assert np.array_equal(found, secrets_of(PROTECTION.noisy_copy(provider)))


def test_a_party_is_told_what_the_noise_leaves_uncovered():
    provider, _ = random_market(6, floors=True)
    assert ["baseline" in note for note in left_uncovered(provider)] == [True, False]
    provider, _ = random_market(6)
    assert left_uncovered(with_secrets(provider, -secrets_of(provider))) == ()


def test_the_key_is_made_once_in_private_even_by_several_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    _, cdn = random_market(7)
    with ThreadPoolExecutor(4) as pool:
        copies = list(pool.map(lambda _: secrets_of(Protection(0.002, 1).noisy_copy(cdn)), range(8)))
    assert all(np.array_equal(copy, copies[0]) for copy in copies)
    assert (tmp_path / "qpq" / "noise.key").stat().st_mode & 0o077 == 0


def test_a_damaged_key_is_never_replaced_and_a_place_that_cannot_hold_one_is_named(tmp_path):
    _, cdn = random_market(7)
    key = tmp_path / "noise.key"
    key.write_text("qpq-noise-key 1\nabc\n")
    with pytest.raises(InputError, match="Restore it"):
        Protection(0.002, 1, key=key).noisy_copy(cdn)
    assert key.read_text().endswith("abc\n")
    with pytest.raises(InputError, match=r"cannot make the noise key .*--noise-key"):
        Protection(0.002, 1, key=key / "inside").noisy_copy(cdn)


def spoken(stage, role):
    """All that a party said, without what is random in every negotiation."""
    views = [record["view"] for record in stage.log(role) if record["kind"] == "message"]
    bodies = ("market", "proposal", "withdrawal", "ruling", "decision")
    return [(view[body], view.get("blocks")) for view in views for body in bodies if body in view]


def twin(party):
    """Other true values that happen to have the same noisy copy."""
    values, wanted = secrets_of(party), secrets_of(PROTECTION.noisy_copy(party))
    found = values.copy()
    for steps in range(1, 300):
        tried = values + steps * PROTECTION.scale / STEPS
        same = secrets_of(PROTECTION.noisy_copy(with_secrets(party, tried))) == wanted
        found[same] = tried[same]
    assert np.count_nonzero(found != values) > 5
    return with_secrets(party, found)


@pytest.mark.parametrize(
    ("terms", "disclose"),
    [
        (TERMS, "relative"),
        pytest.param(replace(TERMS, discount=(0.1, 0.4), caching=True), "absolute", marks=pytest.mark.slow),
    ],
)
def test_two_true_tables_with_the_same_noisy_copy_send_the_same_proposals_and_numbers(
    tmp_path, terms, disclose
):
    market = load_case("ties")
    stages = [Stage(tmp_path / name) for name in ("one", "other")]
    one, other = (
        stage.negotiate(tables, terms, protection=PROTECTION, disclose=disclose)
        for stage, tables in zip(stages, (market, tuple(map(twin, market))), strict=True)
    )
    assert len(spoken(stages[0], "cp")) == 3 * one[0].rounds + 3
    assert spoken(stages[0], "cp") == spoken(stages[1], "cp")
    assert one[0].money.cp != other[0].money.cp
    assert one[1].money.cdn != other[1].money.cdn


def true_gain(provider, policy):
    block, revenues = provider.blocks[0], by_place(provider)
    public, gain = block.public, 0.0
    for user, name in enumerate(block.user_ids):
        for at in range(*public.offsets[user : user + 2]):
            item, old = provider.catalogue.items[public.items[at]], public.baseline[at]
            margin = (
                revenues[name, item] - 0.11 * (1 if old else 0.7) * provider.catalogue.sizes[public.items[at]]
            )
            gain += public.rates[user] * margin * (policy[name].get(item, 0.0) - old)
    return gain


def test_a_party_sees_its_true_gain_while_the_agreement_has_the_noisy_gain(stage):
    market = load_case("ties")
    cp, cdn = stage.negotiate(market, cp={"protection": PROTECTION}, disclose="absolute")
    assert cp.money.cp == pytest.approx(true_gain(market[0], cp.policy))
    assert cdn.money.cp == cp.details["noisy_gain"] != pytest.approx(cp.money.cp)
    assert f"gains {cp.money.cp:.4g} on its true numbers" in " ".join(cp.notes)
    assert (cp.noisy, cdn.noisy, cdn.details) == (True, True, {})


def test_noise_that_drowns_the_deal_ends_in_no_deal_with_the_reason_on_this_side_only(stage):
    cp, cdn = stage.negotiate(load_case("thin"), cp={"protection": Protection(1, 0.1, key=KEY)})
    assert cp.reason == cdn.reason == "cp_declined"
    assert any(note.startswith("The noise drowned the deal") for note in cp.notes)
    assert not any("true numbers" in note for note in cdn.notes)


def test_the_command_keeps_its_noise_from_one_process_to_the_next(stage):
    protect = "--protect", 0.002, "--epsilon", 1
    with Process(*stage.flags("cdn"), *protect, "--listen", "127.0.0.1:0") as host:
        assert "made the noise key" in host.popen.stderr.readline()
        stage.peer("cp").negotiate(host.address())
        assert "noisy_gain" in host.finish().json["details"]
    later = Stage(stage.folder / "later")
    later.identities["cdn"] = Identity.load(stage.cert("cdn").parent)
    later.negotiate(cp={"trust": stage.cert("cdn")}, cdn={"protection": Protection(0.002, 1)})
    assert spoken(later, "cdn") == spoken(stage, "cdn")
