import json
from dataclasses import replace

import numpy as np
import pytest

from qpq_protocol.bargaining.distributed import warm_start
from qpq_protocol.bargaining.distributed.consensus import is_well_formed
from qpq_protocol.errors import InputError
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.terms import Terms
from tests.bargaining.sitting import Sitting
from tests.markets import PRICE, VARIANTS, random_market, random_tables

TERMS = Terms(PRICE, 0.3)


def save(sitting, path):
    rounds = sitting.bargain().rounds
    with path.open("wb") as stream:
        warm_start.save(
            stream, sitting.consensus, sitting.catalogue, [part.user_ids for part in sitting.private]
        )
    return rounds


def load(sitting, path):
    start = warm_start.load(
        path, sitting.catalogue, sitting.blocks, [part.user_ids for part in sitting.private]
    )
    assert all(map(is_well_formed, sitting.blocks, start))
    return start


def without(tables, user, item):
    """A provider that lacks one user and one item, so that the others' indices shift."""
    kept = {}
    for name, table in tables.items():
        rows = np.not_equal(table.get("user", ""), user) & np.not_equal(table.get("item", ""), item)
        kept[name] = {column: values[rows] for column, values in table.items()}
    return ContentProvider.from_tables(**kept)


@pytest.mark.parametrize("terms", [TERMS, Terms(PRICE, (0.1, 0.4))])
def test_a_start_saves_rounds_when_users_and_items_come_and_go(tmp_path, terms):
    cold = warmed = 0
    for seed in range(6):
        tables, links = random_tables(seed, users=100, items=100)
        cdn = Cdn.from_tables(**links)
        save(Sitting(without(tables, "user003", "item090"), cdn, terms, users_a_block=30), tmp_path / "state")
        today = Sitting(without(tables, "user080", "item002"), cdn, terms, users_a_block=45)
        cold += today.bargain().rounds
        result = today.bargain(start=load(today, tmp_path / "state"))
        warmed += result.rounds
        assert today.shortfall(result.offer, today.central()) <= result.gap <= 1e-4
    assert warmed <= 0.7 * cold


def test_a_new_user_gets_the_duals_of_the_others_on_the_same_items(tmp_path):
    provider, cdn = random_market(5, users=1)
    [block] = provider.blocks
    save(Sitting(provider, cdn, TERMS), tmp_path / "state")
    twins = Sitting(replace(provider, blocks=[block, replace(block, user_ids=("new",))]), cdn, TERMS)
    known, new = load(twins, tmp_path / "state")
    assert len(known.duals.positions)
    assert np.array_equal(new.duals.positions, known.duals.positions)
    assert new.duals.values == pytest.approx(known.duals.values)
    assert np.array_equal(new.policy.positions, block.public.baseline_policy().positions)


def test_a_start_saves_rounds_on_another_discount_too(tmp_path):
    for seed in range(4):
        market = random_market(seed, users=100, items=100)
        save(Sitting(*market, TERMS), tmp_path / "state")
        today = Sitting(*market, Terms(PRICE, 0.24))
        assert today.bargain(start=load(today, tmp_path / "state")).rounds < today.bargain().rounds


def test_an_unchanged_market_gets_its_state_back(tmp_path):
    market = random_market(1, **VARIANTS["everything"])
    before, after = Sitting(*market, TERMS), Sitting(*market, TERMS)
    save(before, tmp_path / "state")
    [start], [policy], [duals] = (
        load(after, tmp_path / "state"),
        before.consensus.centre,
        before.consensus.duals,
    )
    assert np.array_equal(start.policy.probabilities, policy.probabilities)
    assert np.array_equal(start.duals.positions, duals.positions)
    assert start.duals.values == pytest.approx(duals.values, rel=1e-6)


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_start_from_an_unrelated_market_still_reaches_the_optimum(tmp_path, variant):
    save(Sitting(*random_market(2, users=8, slots=5, weights=True), Terms(PRICE, (0, 1))), tmp_path / "state")
    today = Sitting(*random_market(3, **VARIANTS[variant]), TERMS, users_a_block=4)
    result = today.bargain(start=load(today, tmp_path / "state"))
    assert today.shortfall(result.offer, today.central()) <= result.gap <= 1e-4


def test_a_bad_file_is_refused_by_name(tmp_path):
    sitting, path = Sitting(*random_market(4), TERMS), tmp_path / "state.npz"
    with pytest.raises(InputError, match="cannot read the warm start"):
        load(sitting, path)
    save(sitting, path)
    content = path.read_bytes()
    with np.load(path) as archive:
        arrays = dict(archive)

    later = json.dumps(json.loads(arrays["head"].tobytes()) | {"version": 2})
    np.savez(path, **arrays | {"head": np.frombuffer(later.encode(), np.uint8)})
    with pytest.raises(InputError, match="version 1"):
        load(sitting, path)
    for flaw in (
        {"items": arrays["items"] + 1000},
        {"values": arrays["values"] * np.float32("nan")},
        {"counts": arrays["counts"][1:]},
        {"counts": arrays["counts"].astype(object)},
    ):
        np.savez(path, **arrays | flaw)
        with pytest.raises(InputError, match="damaged"):
            load(sitting, path)
    for broken in (b"", b"user,item\n", content[:-50], content[:2000] + b"\xff" * 9 + content[2009:]):
        path.write_bytes(broken)
        with pytest.raises(InputError, match="damaged"):
            load(sitting, path)
