"""A real Dask cluster of worker processes on loopback."""

import operator
import os
import shutil
import signal
import threading
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import pytest
from distributed import Client, LocalCluster

from qpq_protocol import (
    Cdn,
    ContentProvider,
    InputError,
    Limits,
    Protection,
    StoppedError,
    Terms,
    TransportError,
)
from qpq_protocol.compute.cluster import Cluster, ClusterShards, Recipe, interrupted_by
from qpq_protocol.experiments.scenarios import synthetic
from qpq_protocol.protocol.methods.lists.blocks import decode_policy
from qpq_protocol.protocol.rules import Violation
from qpq_protocol.solvers import ConstrainedSolver
from tests.markets import random_market
from tests.partitioning import DiesOnce, local_cluster, partition
from tests.peers import ANY_PORT, TERMS, Process, Stage, free_address, meet, qpq

pytestmark = pytest.mark.xdist_group("cluster")


@pytest.fixture(scope="module")
def client():
    with local_cluster() as client:
        yield client


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    synthetic(7000).save(folder, "parquet")
    partition(folder / "cp", folder / "parts", 1500)
    return folder


@pytest.fixture(scope="module")
def on_threads(tables, tmp_path_factory):
    stage = Stage(tmp_path_factory.mktemp("threads"))
    stage.negotiate((ContentProvider.load(tables / "parts"), Cdn.load(tables / "cdn")))
    return stage


def assert_same_results(stage, reference):
    assert stage.verify("cdn").policy_digest == reference.verify("cdn").policy_digest
    for path in ("cp/policy.csv", "cp/forecast.csv", "cdn/demand.csv"):
        assert stage.out(path).read_bytes() == reference.out(path).read_bytes()


def test_workers_read_the_very_blocks_that_one_process_would(client, tables):
    there, here = ContentProvider.load(tables / "parts", cluster=client), ContentProvider.load(tables / "cp")
    assert there.cluster
    assert (there.catalogue.items, there.catalogue.zones) == (here.catalogue.items, here.catalogue.zones)
    assert there.direct.requests == pytest.approx(here.direct.requests)
    assert len(here.blocks) == 3
    for theirs, ours in zip(there.blocks, here.blocks, strict=True):
        assert (theirs.user_ids, theirs.floors) == (ours.user_ids, ours.floors)
        assert np.array_equal(theirs.revenue, ours.revenue)
        assert all(
            np.array_equal(value, getattr(theirs.public, name)) for name, value in vars(ours.public).items()
        )


@pytest.mark.slow
@pytest.mark.parametrize("kill_in_round", [None, 3])
def test_a_cluster_gives_the_same_policy_even_if_a_worker_is_killed(
    stage, client, tables, on_threads, kill_in_round
):
    market, killed = (ContentProvider.load(tables / "parts", cluster=client), Cdn.load(tables / "cdn")), []

    def kill(step):
        if step.round == kill_in_round:
            held = client.has_what()
            worker = max(held, key=lambda address: len(held[address]))
            killed.append(client.run(os.getpid, workers=[worker])[worker])
            os.kill(killed[0], signal.SIGKILL)

    cp, cdn = meet(*stage.peers(market, cluster=client), progress=kill)
    assert (cp.agreed, cp.policy, cdn.agreed, bool(killed)) == (True, None, True, bool(kill_in_round))
    assert_same_results(stage, on_threads)
    client.wait_for_workers(2, timeout=120)


def test_a_loss_is_not_handed_on_by_shards_that_are_never_fetched(client):
    """A solver's multipliers go from pass to pass like this, while only its sums are fetched."""
    carried, cost = Cluster(client).hold([0]).map(abs), []
    assert list(carried) == [0]
    client.cancel(carried._futures)
    for _ in range(6):
        with mock.patch.object(client, "submit", wraps=client.submit) as submit:
            whole = carried.map(partial(operator.add, 1))
            carried, total = whole.map(abs), list(whole.map(float))
        cost.append(submit.call_count)
    assert (total, cost[2:]) == ([6.0], [3] * 4)


def test_a_worker_may_die_while_the_partitions_are_scanned(client, tables, tmp_path):
    client.register_plugin(DiesOnce("_scan", tmp_path / "died"), name="dies")
    there, here = ContentProvider.load(tables / "parts", cluster=client), ContentProvider.load(tables / "cp")
    assert (tmp_path / "died").exists()
    assert [block.user_ids for block in there.blocks] == [block.user_ids for block in here.blocks]
    client.wait_for_workers(2, timeout=120)
    client.unregister_worker_plugin("dies")


@pytest.mark.slow
def test_own_rules_work_on_a_cluster(stage, client, tmp_path):
    solver = partial(
        ConstrainedSolver, rules=lambda y, rows: [rows.baseline @ y / rows.baseline.sum() >= 0.7]
    )
    market, terms, reference = random_market(3), replace(TERMS, max_rounds=4), Stage(tmp_path / "threads")
    reference.negotiate(market, terms, cp={"solver": solver})
    assert stage.negotiate(market, terms, cp={"solver": solver, "cluster": client})[0].agreed
    assert_same_results(stage, reference)


@pytest.mark.slow
def test_the_command_takes_a_schedulers_address(stage, client, tables, on_threads):
    with Process(*stage.flags("cdn"), "--data", tables / "cdn", "--listen", ANY_PORT) as cdn:
        words = (
            "--data",
            tables / "parts",
            "--scheduler",
            client.scheduler.address,
            "--connect",
            cdn.address(),
        )
        assert (qpq(*stage.flags("cp"), *words).status, cdn.finish().status) == (0, 0)
    assert_same_results(stage, on_threads)


@pytest.mark.slow
def test_floors_a_range_caching_and_noise_work_on_a_cluster(stage, client, tmp_path):
    market, terms = (
        random_market(2, users=30, cached=0.05, floors=True),
        replace(Terms(0.11, (0.1, 0.4)), caching=True, max_rounds=6),
    )
    protection, reference = Protection(0.001, 1, key=bytes(32)), Stage(tmp_path / "threads")
    reference.negotiate(market, terms, protection=protection)
    assert stage.negotiate(market, terms, protection=protection, cluster=client)[0].agreed
    assert_same_results(stage, reference)


def test_noise_is_added_where_the_blocks_are(client, tables):
    protection = Protection(0.001, 1, key=bytes(32))
    there = protection.noisy_copy(ContentProvider.load(tables / "parts", cluster=client))
    here = protection.noisy_copy(ContentProvider.load(tables / "cp"))
    assert there.cluster
    assert np.array_equal(there.blocks[-1].revenue, here.blocks[-1].revenue)


def test_a_bad_block_found_on_a_worker_is_still_a_violation(client):
    cluster, block = Cluster(client), random_market(0)[0].blocks[0].public
    with pytest.raises(Violation, match="R502"):
        list(cluster.hold([b""]).map(decode_policy, cluster.hold([block])))


def test_without_a_worker_a_wait_ends_at_the_deadline_or_on_cancel(stage, tables):
    def stop():
        raise StoppedError("stop")

    empty = LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with empty, Client(empty, set_as_default=False) as client:
        with pytest.raises(TransportError, match=r"deadline of 0\.3 s"):
            stage.peer("cp", cluster=client, limits=Limits(deadline=0.3)).negotiate(free_address())
        with pytest.raises(TransportError, match=r"deadline of 0\.3 s"):
            ContentProvider.load(tables / "parts", cluster=client, limits=Limits(deadline=0.3))
        threading.Timer(0.3, (cancel := threading.Event()).set).start()
        with pytest.raises(StoppedError):
            stage.peer("cp", cluster=client).negotiate(free_address(), cancel=cancel)
        never_computed = ClusterShards(Cluster(client), 1, Recipe(lambda _: client.submit(list)))
        with interrupted_by(stop), pytest.raises(StoppedError):
            list(never_computed)
    with pytest.raises(TransportError, match="closed"):
        list(never_computed)


def test_bad_partitions_are_named(client, tables, tmp_path, stage):
    with pytest.raises(InputError, match="max_users"):
        ContentProvider.load(tables / "parts", cluster=client, limits=Limits(max_users=2000))
    with pytest.raises(InputError, match="warm start cannot be combined"):
        stage.peer("cp", ContentProvider.load(tables / "parts", cluster=client), TERMS, warm_start=tmp_path)
    copy = shutil.copytree(tables / "parts", tmp_path / "copy")
    for name, words in (
        ("users", "part-9.parquet is in only one"),
        ("candidates", "part-9.parquet, row .*same user"),
    ):
        shutil.copy(copy / f"{name}.parquet/part-00001.parquet", copy / f"{name}.parquet/part-9.parquet")
        with pytest.raises(InputError, match=words):
            ContentProvider.load(copy, cluster=client)
