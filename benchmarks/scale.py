"""Synthetic markets of up to a million users with 50 candidates each, from Parquet."""

import os
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from benchmarks.harness import Row, resident_megabytes, two_processes
from qpq_protocol.experiments.scenarios import synthetic
from tests.partitioning import local_cluster, partition


def _market(scratch: Path, users: int) -> Path:
    folder = scratch / f"users-{users}"
    if not folder.exists():
        synthetic(users).save(folder, "parquet")
    return folder


def measure(scratch: Path) -> Iterator[Row]:
    folders = [_market(scratch, users) for users in (1000, 100_000, 1_000_000)]
    _, small, large = (two_processes(scratch, folder / "cp", folder / "cdn") for folder in folders)
    met = large.seconds <= 120 and max(large.megabytes) <= 3000
    yield Row("1,000,000 users, two whole processes", str(large), "120 s, 3,000 MB each", met)
    slower = large.seconds / small.seconds
    larger = max(big / little for big, little in zip(large.megabytes, small.megabytes, strict=True))
    measured = f"{slower:.1f} times the time, {larger:.1f} times the memory"
    yield Row(
        "Ten times the users", measured, "12 times", max(slower, larger) <= 12, f"100,000 users: {small}"
    )
    changed = shutil.copytree(folders[-1] / "cdn", scratch / "next-night")
    placement = pq.read_table(changed / "placement.parquet")
    pq.write_table(placement.filter(np.arange(len(placement)) % 50 > 0), changed / "placement.parquet")
    warm = two_processes(scratch, folders[-1] / "cp", changed, warm_start=large.provider_folder)
    met = warm.seconds <= 120 and max(warm.megabytes) <= 3000
    yield Row("1,000,000 users, warm, 2% of the placement gone", str(warm), "120 s, 3,000 MB each", met)


def measure_cluster(scratch: Path) -> Iterator[Row]:
    """Both parties on one local cluster of two worker processes, which share the cores with the two peers."""
    for users in (250_000, 1_000_000, 2_000_000):
        folder = _market(scratch, users)
        parts = partition(folder / "cp", folder / "parts", 20_000)
        threads = two_processes(scratch, parts, folder / "cdn")
        with local_cluster() as client:
            began = time.process_time()
            pair = two_processes(scratch, parts, folder / "cdn", "--scheduler", client.scheduler.address)
            workers = sum(client.run(time.process_time).values())
            peak = sum(resident_megabytes(pid, "VmHWM") for pid in client.run(os.getpid).values())
        cpu = f"{workers:.0f} s of CPU and {peak:,.0f} MB in the workers"
        measured = f"{pair}; {cpu}; {time.process_time() - began:.0f} s of CPU in the scheduler"
        same = pair.policy_digest == threads.policy_digest
        yield Row(
            f"{users:,} users on Dask", measured, "the threads' policy digest", same, f"threads: {threads}"
        )
