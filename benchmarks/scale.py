"""Synthetic markets of up to ten million users with 50 candidates each, from Parquet."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks.harness import TARIFF, Row, resident_megabytes, two_processes
from qpq_protocol.experiments.scenarios import synthetic
from tests.compatibility.release import Release
from tests.partitioning import local_cluster, partition

_MILLION = 1_000_000


def _market(scratch: Path, users: int) -> tuple[Path, Path]:
    folder = scratch / f"users-{users}"
    if not folder.exists():
        synthetic(users).save(folder, "parquet")
    return folder / "cp", folder / "cdn"


def measure(scratch: Path) -> Iterator[Row]:
    tiny, small, large = (_market(scratch, users) for users in (1000, 100_000, _MILLION))
    release = Release(scratch)
    for own, program in ((TARIFF, None), (None, None), (None, release)):  # This compiles each one's kernels.
        two_processes(scratch, *tiny, own=own, release=program)
    two_processes(scratch, *small, own=TARIFF)

    released = two_processes(scratch, *large, release=release)
    tariff = two_processes(scratch, *large, own=TARIFF)
    baseline = f"DCR in 0.1.0: {released}"
    yield Row(
        "1,000,000 users, tariff", f"{tariff}: {tariff.seconds / released.seconds:.0%} of the time", baseline
    )
    yield Row("100,000 users, tariff", str(two_processes(scratch, *small, own=TARIFF)))
    cold = two_processes(scratch, *large)
    yield Row("1,000,000 users, DCR", str(cold), baseline)
    changed = shutil.copytree(large[1], scratch / "next-night", dirs_exist_ok=True)
    placement = pq.read_table(changed / "placement.parquet")
    pq.write_table(placement.filter(np.arange(len(placement)) % 50 > 0), changed / "placement.parquet")
    warm = two_processes(scratch, large[0], changed, own={"cp": ("--warm-start", cold.provider_folder)})
    yield Row("1,000,000 users, DCR from a warm start, with 2% of the placement gone", str(warm))

    today, before = ([sys.executable, "-m", "qpq_protocol"], release.command)
    _solve(today, tiny), _solve(before, tiny)
    yield Row(
        "1,000,000 users, `qpq solve`",
        f"{_solve(today, large):.3g} s",
        f"0.1.0: {_solve(before, large):.3g} s",
    )


def _solve(command: list[str], market: tuple[Path, Path]) -> float:
    began, words = (
        time.perf_counter(),
        f"solve --price=0.11 --discount=0.3 --cp={market[0]} --cdn={market[1]}",
    )
    subprocess.run([*command, *words.split()], check=True, capture_output=True)
    return time.perf_counter() - began


def measure_cluster(scratch: Path) -> Iterator[Row]:
    """The provider on a local cluster of two worker processes, which share the cores with the two peers."""
    cp, cdn = _market(scratch, _MILLION)
    if not (parts := scratch / "parts").exists():
        partition(cp, parts, 20_000)
    large = _copies(parts, scratch / "ten-million", 10)
    with local_cluster() as client:
        limits = f"--max-users={10 * _MILLION}", f"--max-candidates={500 * _MILLION}"
        own = TARIFF | {"cp": (*TARIFF["cp"], *limits, "--scheduler", client.scheduler.address)}
        pair = two_processes(scratch, large, cdn, "--timeout=3600", own=own)
        workers = sum(client.run(time.process_time).values())
        peak = sum(resident_megabytes(pid, "VmHWM") for pid in client.run(os.getpid).values())
    measured = f"{pair}; {workers:.0f} s of CPU and {peak:,.0f} MB in the workers"
    yield Row(
        "10,000,000 users on Dask, tariff",
        f"{measured}; {pair.provider_seconds:.0f} s of CPU in the provider's peer",
        f"a gain of {pair.result['money']['cp']:,.2f}; the scheduler used {pair.own_seconds:.0f} s of CPU",
    )


def _copies(source: Path, target: Path, count: int) -> Path:
    """The same partitioned market so many times over, with new user ids."""
    if target.exists():
        return target
    for part in source.glob("*.parquet/*.parquet"):
        (folder := target / part.parent.name).mkdir(parents=True, exist_ok=True)
        table = pq.read_table(part, read_dictionary=["user", "item"]).combine_chunks()
        users = table["user"].chunk(0)
        for copy in range(count):
            names = pc.binary_join_element_wise(str(copy), users.dictionary.cast(pa.string()), "-")
            renamed = table.set_column(0, "user", pa.DictionaryArray.from_arrays(users.indices, names))
            pq.write_table(
                renamed, folder / f"{copy}-{part.name}", use_dictionary=["user", "item"], compression="none"
            )
    shutil.copy(source / "items.parquet", target)
    return target
