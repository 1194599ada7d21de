"""Reading partitions on a cluster, here one of threads in this process."""

import time
import uuid

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

from qpq_protocol.compute.cluster import Cluster
from qpq_protocol.errors import InputError, TransportError
from qpq_protocol.market import blocks, partitions
from qpq_protocol.market.provider import ContentProvider
from tests.market.sample import contents

ADDRESSES = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
ONE_THREAD = {"processes": False, "n_workers": 1, "threads_per_worker": 1, **ADDRESSES}


@pytest.fixture(scope="module")
def client():
    with Client(set_as_default=False, **ONE_THREAD) as client:
        yield client


@pytest.fixture
def folder(tmp_path):
    """Three partitions as Spark names them, each with items and a zone of its own."""
    random = np.random.default_rng(0)
    for number, zone in enumerate(["us", "eu", "EU"]):
        users = np.arange(7) + 7 * number
        items = np.concatenate([random.permutation(6)[:4] + 3 * number for _ in users])
        candidates = {"user": users.repeat(4), "item": items, "revenue": 1.0, "rank": random.permutation(28)}
        people = {"user": users, "follow_rate": 0.5, "slots": 2, "zone": zone, "views": 3}
        for name, columns in (("candidates", candidates), ("users", people)):
            (tmp_path / name).mkdir(exist_ok=True)
            job = uuid.UUID(bytes=random.bytes(16))
            pd.DataFrame(columns).to_parquet(tmp_path / name / f"part-{number:05}-{job}-c000.parquet")
    pd.DataFrame({"item": range(12), "size": random.random(12)}).to_csv(tmp_path / "items.csv")
    return tmp_path


@pytest.mark.parametrize("rule", ["revenue", "profit", "rank"])
def test_a_cluster_reads_each_partition_once_and_gives_what_one_process_does(
    rule, client, folder, monkeypatch
):
    monkeypatch.setattr(blocks, "MAX_BLOCK_CANDIDATES", 20)
    reads, read = [], partitions.read_provider
    monkeypatch.setattr(partitions, "read_provider", lambda *given: reads.append(given) or read(*given))
    there, here = (ContentProvider.load(folder, baseline=rule, price=1, cluster=c) for c in (client, None))
    assert there.cluster
    assert len(here.blocks) == 5
    assert contents([there.catalogue, there.direct, *there.blocks]) == contents(
        [here.catalogue, here.direct, *here.blocks]
    )
    assert (there.reading, there.baseline_rule, len(reads)) == (here.reading, rule, 3)
    assert any("'EU' and 'eu' count as two zones (66.7%" in note for note in there.reading.notes)


def test_a_partition_that_lacks_a_column_of_the_others_is_refused(client, folder):
    last = max((folder / "users").iterdir())
    pd.read_parquet(last).drop(columns="zone").to_parquet(last)
    with pytest.raises(InputError, match="differs from the first part in zone"):
        ContentProvider.load(folder, cluster=client)


@pytest.fixture
def doomed():
    """A client, and a function that closes its scheduler and waits until the client has noticed."""
    with LocalCluster(protocol="tcp://", host="127.0.0.1", **ONE_THREAD) as cluster:
        client = Client(cluster.scheduler_address, set_as_default=False, timeout=1)

        def lose():
            cluster.close()
            while client.status == "running":
                time.sleep(0.01)

        yield client, lose
        client.close()


@pytest.mark.parametrize(
    "step", ["_pair_parts", "_Whole", "_refuse_repeated_users", "_Cutter", "ClusterShards"]
)
def test_losing_the_scheduler_at_any_step_of_reading_is_a_transport_error(step, doomed, folder, monkeypatch):
    (client, lose), original = doomed, getattr(partitions, step)
    monkeypatch.setattr(partitions, step, lambda *given: lose() or original(*given))
    with pytest.raises(TransportError, match="scheduler") as caught:
        list(ContentProvider.load(folder, cluster=client).blocks)
    assert caught.value.code == "CLUSTER"


def test_losing_the_scheduler_between_steps_of_work_is_a_transport_error(doomed):
    client, lose = doomed
    cluster = Cluster(client)
    shards = cluster.hold([1, 2])
    lose()
    for work in (
        lambda: shards.map(abs),
        lambda: shards.map(max, key=bytes(1 << 17)),
        lambda: cluster.hold([1]),
    ):
        with pytest.raises(TransportError, match="scheduler"):
            list(work())


def test_losing_the_scheduler_of_a_dask_frame_is_a_transport_error(doomed, folder):
    client, lose = doomed
    with client.as_current(), dask.config.set(scheduler=client):
        users = dd.read_parquet(folder / "users").persist()
        lose()
        with pytest.raises(TransportError, match="while it computed the users table"):
            ContentProvider.from_tables(folder / "candidates", users)


def test_a_closed_client_is_a_transport_error(doomed, folder):
    client, _ = doomed
    client.close()
    with pytest.raises(TransportError, match="scheduler"):
        ContentProvider.load(folder, cluster=client)
