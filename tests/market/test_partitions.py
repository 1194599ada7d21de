"""Reading partitions on a cluster, here one of threads in this process."""

import uuid

import numpy as np
import pandas as pd
import pytest
from distributed import Client

from qpq_protocol.errors import InputError
from qpq_protocol.market import blocks, partitions
from qpq_protocol.market.provider import ContentProvider
from tests.market.sample import contents


@pytest.fixture(scope="module")
def client():
    addresses = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with Client(
        processes=False, n_workers=1, threads_per_worker=1, set_as_default=False, **addresses
    ) as client:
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
