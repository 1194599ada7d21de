"""What crosses under a tariff."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from qpq_protocol import Cdn, ContentProvider, Protection, Terms, leakage
from qpq_protocol.protocol.methods.tariff import bargainer
from qpq_protocol.protocol.policy_digest import entries_of, policy_digest
from tests.market.test_tariff_grouping import group_for_each_item
from tests.markets import PRICE, load_case, random_market, random_tables
from tests.peers import TERMS, Stage
from tests.realistic import realistic_market
from tests.tariff_deals import crossed, negotiate

TABLES, CDN = random_tables(3, users=200, sizes=True)
_SALTED = {"baseline_commitment", "policy_commitment", "policy_digest", "inputs_commitment"}
_OF_THE_SESSION = {"nonce", "certificate_sha256", "issued_at", "statement", "signature"}


def provider_said(folder, tables, **options):
    """Every number and every byte that the provider sent, but for salted digests and what no table affects."""
    stage = Stage(folder)
    negotiate(stage, (ContentProvider.from_tables(**tables), Cdn.from_tables(**CDN)), **options)
    referee, messages = crossed(stage.out("cdn"))
    numbers, others = [], []

    def walk(message):
        for field, value in message.ListFields():
            if hasattr(value, "ListFields"):
                walk(value)
            elif field.name not in _SALTED | _OF_THE_SESSION:
                (numbers if isinstance(value, float) else others).append(value)

    for entry, blocks in messages:
        if entry.sender == "cp":
            walk(getattr(entry.message, entry.body))
            others.append(list(map(len, blocks)) if entry.body == "plan" else blocks)
    totals = referee.deal.totals
    return [*numbers, *totals.baseline, *totals.policy], [*others, totals.groups.tolist()]


def rows(table, chosen):
    return {name: column[chosen] for name, column in table.items()}


def test_nothing_that_crosses_depends_on_the_users_ids_or_order(tmp_path):
    rng = np.random.default_rng(0)
    other = TABLES | {
        name: rows(TABLES[name], rng.permutation(len(TABLES[name]["user"])))
        for name in ("users", "candidates")
    }
    for name in ("users", "candidates"):
        other[name]["user"] = np.array([f"someone else {user[::-1]}" for user in other[name]["user"]])
    (numbers, rest), (other_numbers, other_rest) = (
        provider_said(tmp_path / str(index), tables) for index, tables in enumerate((TABLES, other))
    )
    assert other_rest == rest
    assert len(numbers) > 20 and other_numbers == pytest.approx(numbers, 1e-11)


def test_nothing_that_crosses_depends_on_the_number_of_users(tmp_path):
    """Three users of a third of the weight are one user, if the threshold is three times as high."""
    tripled = dict(TABLES)
    for name in ("users", "candidates"):
        count = len(TABLES[name]["user"])
        tripled[name] = rows(TABLES[name], np.tile(np.arange(count), 3))
        tripled[name]["user"] = np.char.add(tripled[name]["user"], np.repeat(["a", "b", "c"], count))
    tripled["users"]["weight"] /= 3
    numbers, rest = provider_said(tmp_path / "one", TABLES)
    other_numbers, other_rest = provider_said(tmp_path / "three", tripled, cp={"min_users": 30})
    assert other_rest == rest
    assert other_numbers == pytest.approx(numbers, 1e-9)


def test_a_cdn_that_posts_a_group_for_each_item_gets_only_thick_totals(stage, monkeypatch):
    market = random_market(3, users=200, zones=2)
    divisions = group_for_each_item(*market).grouping.divisions
    monkeypatch.setattr(bargainer, "divisions_of", lambda *_: divisions)
    cp, _ = negotiate(stage, market)
    deal, block = crossed(stage.out("cdn"))[0].deal, market[0].blocks[0].public
    assert len(deal.tariff.costs) == 80 and 0 < len(deal.totals.groups) < 40
    for zone, item in zip(*deal.tariff.grouping.examples(deal.totals.groups), strict=True):
        users = np.flatnonzero(block.zones == zone)
        old = block.baseline.reshape(200, -1)[users, item]
        new = np.array([cp.policy[f"user{user:03}"].get(f"item{item:03}", 0) for user in users])
        assert not any(0 < np.count_nonzero(part) < 10 for part in (old, new, new - old))


def test_a_market_with_too_few_users_sends_no_total_and_says_why_at_home(stage):
    cp, cdn = negotiate(stage, load_case("toy"), Terms(0.5, 0.3))
    assert (cp.reason, cdn.reason) == ("cp_declined", "cp_declined")
    assert "min_users is 10" in cp.notes[0] and not cdn.notes
    ((plan, blocks),) = [pair for pair in crossed(stage.out("cdn"))[1] if pair[0].body == "plan"]
    assert [field.name for field, _ in plan.message.plan.ListFields()] == ["reason"] and not blocks


def test_the_commitments_are_salted_anew_each_time(tmp_path):
    market, seen = random_market(3, users=100), set()
    for night in range(2):
        stage = Stage(tmp_path / str(night))
        negotiate(stage, market)
        referee = crossed(stage.out("cdn"))[0]
        seen |= {referee.baseline_digest, referee.plan.policy_commitment}
    first, second = ((tmp_path / night / "run/cp/policy.csv").read_bytes() for night in "01")
    block = market[0].blocks[0].public
    plain = policy_digest(market[0].catalogue.items, [entries_of(block.baseline_policy(), block)], exact=True)
    assert first == second and len(seen | {plain}) == 5


def test_the_cdns_folder_has_no_user_and_no_demand_by_title(stage):
    negotiate(stage, random_market(3, users=100))
    files = {path.name: path.read_bytes() for path in stage.out("cdn").iterdir()}
    assert not {"demand.csv", "forecast.csv", "policy.csv", "policy-opening.json"} & set(files)
    assert not [name for name, content in files.items() if b"user0" in content]


def test_a_cdn_with_noise_posts_and_discloses_only_its_noisy_copy(stage):
    market, protection = random_market(3, users=100), Protection(0.001, 1, key=bytes(32))
    cp, _ = negotiate(stage, market, cdn={"protection": protection}, disclose="absolute")
    referee = crossed(stage.out("cp"))[0]
    examples = referee.tariff.grouping.examples(np.arange(len(referee.tariff.costs), dtype=np.int32))
    true, noisy = (
        cdn.network(referee.catalogue).costs(*examples)
        for cdn in (market[1], protection.noisy_copy(market[1]))
    )
    assert np.array_equal(referee.tariff.costs, noisy) and not np.any(noisy == true)
    assert cp.money.cdn == pytest.approx(referee.due_assessment().cdn_gain, 1e-12)


def test_leakage_counts_the_rows_that_favourites_single_out():
    """Each of 50 users has a title of its own and one that all share. Another 50 are all alike."""
    revenue = np.zeros((100, 52))
    revenue[:, 50], revenue[np.arange(50), np.arange(50)], revenue[50:, 51] = 0.3, 0.2, 0.2
    provider = ContentProvider.from_arrays(csr_array(revenue), follow_rate=1, slots=1)
    by_method = {
        name: leakage(provider, terms=TERMS, method=name).subscribers for name in ("dcr", "ccr", "tariff")
    }
    exposed = by_method["dcr"]
    assert exposed == by_method["ccr"] and (exposed.rows_sent, exposed.known_favourites) == (
        100,
        (1, 2, 3, 5),
    )
    assert 0.15 < exposed.singled_out[0] < 0.35 and exposed.singled_out[1:] == (0.5, 0.5, 0.5)
    assert (by_method["tariff"].rows_sent, max(by_method["tariff"].singled_out)) == (0, 0)
    assert by_method["tariff"].if_lists_crossed == exposed.singled_out


def test_leakage_reads_a_tariffs_transcript_as_it_does_a_rehearsal(stage):
    provider, cdn, terms = realistic_market(1, users=500)
    protection = Protection(0.02 * terms.price, 1, key=bytes(32))
    negotiate(stage, (provider, cdn), terms, cdn={"protection": protection})
    kept = leakage(cdn, transcripts=stage.out("cdn"))
    rehearsed = leakage(cdn, terms=terms, method="tariff", protection=protection, against=provider)
    assert kept == rehearsed
    assert 0.5 < kept.amounts["group_costs"].inferred.error / protection.scale < 3
    assert kept.cached["items"].inferred.right == kept.cached["items"].count
    assert leakage(provider, transcripts=stage.out("cp")).subscribers.rows_sent == 0
    assert leakage(cdn, terms=Terms(PRICE, 0.3), method="tariff").amounts["group_costs"].inferred.error == 0
