import argparse
import csv
import json
import random
from collections import Counter

import numpy as np
import pytest

from qpq_protocol.cli import sample as command
from qpq_protocol.compute.workers import Threads
from qpq_protocol.errors import InputError
from qpq_protocol.market import forecast
from qpq_protocol.market.model import Allocation
from qpq_protocol.market.policy import Policy, write_policy
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.tables.ids import escape, unescape
from tests.market.sample import HOSTILE

SHARES = np.array([0.1, 1.0, 1 / 3, 0.0, 2 / 3, 0.9])


def market(users):
    provider = ContentProvider.from_arrays(
        np.ones((len(users), 6)),
        follow_rate=0.6,
        slots=3,
        zones=[f"z{index % 2}" for index in range(len(users))],
        user_ids=users,
        item_ids=["=a", "b", "c", "d", "e", "f"],
    )
    sizes = [block.public.users for block in provider.blocks]
    return provider, [
        Allocation(np.arange(6 * size, dtype=np.int32), np.tile(SHARES, size)) for size in sizes
    ]


@pytest.mark.parametrize("name", ["policy.csv", "policy.tsv", "policy.parquet"])
def test_a_policy_with_hostile_ids_reads_back_exactly(name, tmp_path):
    policy = Policy.from_blocks(*market(HOSTILE))
    policy.save(tmp_path / name)
    loaded = Policy.load(tmp_path / name)
    assert list(loaded) == HOSTILE
    expected = [("=a", 0.1), ("b", 1.0), ("c", 1 / 3), ("e", 2 / 3), ("f", 0.9)]
    assert all(list(loaded[user].items()) == expected for user in HOSTILE)
    with pytest.raises(InputError, match="already exists"):
        policy.save(tmp_path / name)


@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_cell_of_a_written_file_is_a_formula_or_holds_a_control(delimiter, tmp_path):
    Policy.from_blocks(*market(HOSTILE)).save(tmp_path / "policy.csv")
    lines = (tmp_path / "policy.csv").read_bytes().decode().split("\n")
    assert all(line.isprintable() for line in lines)
    cells = [cell for row in csv.reader(lines, delimiter=delimiter) for cell in row]
    assert not [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@\uff1d"))]


def test_the_escape_is_invertible_and_leaves_ordinary_ids_alone():
    for name in ["user-17", "007", "a@b.example", "Movie A", "'71", "100%", "a%20b", "<b>", "می\u200cرود"]:
        assert escape(name) == unescape(name) == name
    draw = random.Random(0)
    for _ in range(20_000):
        name = "".join(draw.choices([*"''=%; \n\"aé\x85", "%0A", "%25", "25"], k=draw.randint(1, 6)))
        assert unescape(escape(name).strip()) == name


def test_streaming_writes_the_same_file_and_demand_adds_up(tmp_path, monkeypatch):
    monkeypatch.setattr(forecast, "_MERGE_AFTER", 1)
    provider, allocations = market([str(user) for user in range(44_000)])
    Policy.from_blocks(provider, allocations).save(tmp_path / "saved.csv")
    write_policy(tmp_path / "streamed.csv", provider.catalogue, Threads(1).hold(provider.blocks), allocations)
    assert (tmp_path / "saved.csv").read_bytes() == (tmp_path / "streamed.csv").read_bytes()
    assert (tmp_path / "saved.csv").read_text().startswith("user,item,probability\n0,'=a,0.1\n0,b,1\n")
    pairs = zip((block.public for block in provider.blocks), allocations, strict=True)
    forecast.Forecast.of(provider.catalogue, pairs).save_demand(tmp_path / "demand.csv")
    rows = list(csv.DictReader((tmp_path / "demand.csv").read_text().splitlines()))
    assert [row["zone"] for row in rows] == ["z0"] * 5 + ["z1"] * 5
    assert [float(row["requests"]) for row in rows] == pytest.approx(np.tile(4400 * SHARES[SHARES > 0], 2))


@pytest.mark.parametrize("source", ["generator", "seeds", "users"])
def test_samples_have_the_policys_marginals(source):
    count, generator = 20_000, np.random.default_rng(0)
    policy = Policy.from_blocks(*market([str(user) for user in range(count if source == "users" else 1)]))
    if source == "users":
        lists = [items for _, items in policy.sample_all(7)]
    else:
        lists = [policy.sample("0", generator if source == "generator" else seed) for seed in range(count)]
    assert {len(set(items)) for items in lists} == {len(items) for items in lists} == {3}
    seen = Counter(item for items in lists for item in items)
    errors = np.array([seen[item] / count for item in policy.items]) - SHARES
    assert (np.abs(errors) <= 4 * np.sqrt(SHARES * (1 - SHARES) / count)).all()


@pytest.mark.parametrize("error", [-1e-9, 1e-9])
@pytest.mark.parametrize("point", [0.0, 0.5, 1 - 2**-53])
def test_a_list_has_its_length_whatever_the_rounding(error, point):
    class Fixed(random.Random):
        def random(self):
            return point

    shares = np.array([0.5 + error, 1.0, 0.5])
    items = Policy(["u"], tuple("abc"), np.array([0, 3]), np.arange(3), shares).sample("u", Fixed())
    assert len(items) == len(set(items)) == 2
    assert "b" in items


def test_users_are_found_in_either_unicode_form():
    policy = Policy.from_blocks(*market(["José"]))
    assert len(policy.sample("Jose\u0301")) == 3
    assert "Jose" not in policy
    with pytest.raises(KeyError):
        policy.sample("Jose")


@pytest.mark.parametrize(
    ("rows", "message"),
    [("u,a,0.5\nu,b,0.4", "add up to 0.9"), ("u,a,0.5\nu,a,0.5", "duplicate"), ("u,a,2", "from 0 to 1")],
)
def test_a_file_that_is_no_policy_is_refused(rows, message, tmp_path):
    (tmp_path / "policy.csv").write_text(f"user,item,probability\n{rows}")
    with pytest.raises(InputError, match=message):
        Policy.load(tmp_path)


def test_the_sample_command_gives_the_seeded_lists_in_every_form(tmp_path, capsys):
    def run(*words):
        parser = argparse.ArgumentParser()
        command.configure(parser)
        assert command.run(parser.parse_args([str(tmp_path), "--seed", "3", *words])) == 0
        return capsys.readouterr().out

    policy = Policy.from_blocks(*market(HOSTILE))
    policy.save(tmp_path / "policy.csv")
    expected = {user: policy.sample(user, 3) for user in HOSTILE}
    assert json.loads(run("--json"))["lists"] == expected
    assert json.loads(run("--json", "--user", "@x"))["lists"] == {"@x": expected["@x"]}
    printed = run()
    rows = [tuple(map(unescape, row)) for row in csv.reader(printed.splitlines())]
    assert rows[1:] == [(user, item) for user, items in expected.items() for item in items]
    run("--out", str(tmp_path / "lists.csv"))
    assert (tmp_path / "lists.csv").read_text(encoding="utf-8") == printed
    with pytest.raises(InputError, match="no user 'nobody'"):
        run("--user", "nobody")
