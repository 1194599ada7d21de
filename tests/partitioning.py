"""A Dask cluster on loopback, and a provider's tables split by user for it."""

import os
import shutil
import signal
from contextlib import contextmanager, suppress

import pyarrow as pa
import pyarrow.parquet as pq
from distributed import Client, LocalCluster, WorkerPlugin


@contextmanager
def local_cluster():
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, **loopback)
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


class DiesOnce(WorkerPlugin):
    """The first worker to finish a task of that name kills itself, and leaves the marker file."""

    def __init__(self, task, marker):
        self.task, self.marker = task, marker

    def transition(self, key, start, finish, **_):
        if finish == "memory" and self.task in str(key):
            with suppress(FileExistsError):
                self.marker.touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)


def partition(source, target, users_per_part):
    """The source's candidates must be in the order of its users, with the same number for each."""
    users, candidates = pq.read_table(source / "users.parquet"), pq.read_table(source / "candidates.parquet")
    length = len(candidates) // len(users)
    for name, table, rows in (
        ("users", users, users_per_part),
        ("candidates", candidates, users_per_part * length),
    ):
        (target / f"{name}.parquet").mkdir(parents=True)
        for number, start in enumerate(range(0, len(table), rows)):
            part = table.slice(start, rows)
            # A slice would keep the whole table's dictionary of ids.
            plain = [field.with_type(getattr(field.type, "value_type", field.type)) for field in part.schema]
            pq.write_table(
                part.cast(pa.schema(plain)), target / f"{name}.parquet" / f"part-{number:05}.parquet"
            )
    shutil.copy(source / "items.parquet", target)
    return target
