"""Synthetic markets of up to ten million users with 50 candidates each, from Parquet."""

import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator
from operator import attrgetter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks.harness import TARIFF, Pair, Row, new_stage, resident_megabytes, savings_flags, two_processes
from qpq_protocol import Terms
from qpq_protocol.experiments.scenarios import synthetic
from qpq_protocol.experiments.scenarios.scenario import save_table
from qpq_protocol.experiments.scenarios.traffic import expected_deliveries
from tests.compatibility.release import Release
from tests.partitioning import local_cluster, partition
from tests.protocol.methods.savings.test_negotiation import wide_cdn
from tests.savings_deals import negotiate

_MILLION = 1_000_000


def _market(scratch: Path, users: int) -> tuple[Path, Path]:
    folder = scratch / f"users-{users}"
    if not folder.exists():
        (scenario := synthetic(users)).save(folder, "parquet")
        save_table(folder / "deliveries.parquet", expected_deliveries(scenario.provider(), scenario.cdn()))
    return folder / "cp", folder / "cdn"


def _savings(market: tuple[Path, Path]) -> dict[str, tuple[str, ...]]:
    return savings_flags(market[0].with_name("deliveries.parquet"))


def _median(runs: Iterable[Pair]) -> Pair:
    ordered = sorted(runs, key=attrgetter("seconds"))
    return ordered[len(ordered) // 2]


def measure_savings(scratch: Path) -> Iterator[Row]:
    """The median of five runs each, which take turns."""
    large = _market(scratch, _MILLION)
    read = [
        sys.executable,
        "-c",
        f"import pyarrow.parquet as pq; pq.read_table('{large[0]}/candidates.parquet')",
    ]
    two_processes(scratch, *large, own=_savings(large))
    runs = [(two_processes(scratch, *large, own=_savings(large)), _seconds(read)) for _ in range(5)]
    pair, reading = _median(pair for pair, _ in runs), statistics.median(seconds for _, seconds in runs)
    yield Row(
        "1,000,000 users, savings method",
        f"{pair}: {pair.seconds / reading:.1f} times the baseline",
        f"PyArrow reads the candidates in {reading:.3g} s",
    )


def measure_wide(scratch: Path) -> Iterator[Row]:
    provider, cdn, observed = wide_cdn(2000, 100_000, 200)
    stage, began = new_stage(scratch), time.perf_counter()
    negotiate(stage, provider, cdn, Terms(0.01, savings_share=0.5), observed)
    seconds, sent = time.perf_counter() - began, (stage.out("cp") / "blocks.bin").stat().st_size
    work = f"2,000 zones, 100,000 titles and {len(cdn.placement.shares):,} rows of placement, in one process"
    yield Row(work, f"{seconds:.2g} s; {sent / 1e6:.1f} MB sent")


def measure(scratch: Path) -> Iterator[Row]:
    """Today's code and the last release take turns, three times."""
    tiny, large = (_market(scratch, users) for users in (1000, _MILLION))
    release = Release(scratch, "0.2.0")
    for name, own in (("tariff", TARIFF), ("DCR", None)):
        for program in (None, release):  # This compiles each one's kernels.
            two_processes(scratch, *tiny, own=own, release=program)
        runs = [
            [two_processes(scratch, *large, own=own, release=p) for p in (None, release)] for _ in range(3)
        ]
        today, before = map(_median, zip(*runs, strict=True))
        yield Row(f"1,000,000 users, {name}", str(today), f"0.2.0: {before.seconds:.3g} s")
    changed = shutil.copytree(large[1], scratch / "next-night", dirs_exist_ok=True)
    placement = pq.read_table(changed / "placement.parquet")
    pq.write_table(placement.filter(np.arange(len(placement)) % 50 > 0), changed / "placement.parquet")
    warm = two_processes(scratch, large[0], changed, own={"cp": ("--warm-start", today.provider_folder)})
    yield Row("1,000,000 users, DCR from a warm start, with 2% of the placement gone", str(warm))

    commands = [sys.executable, "-m", "qpq_protocol"], release.command
    times = [[_solve(command, market) for command in commands] for market in (tiny, large, large, large)]
    now, then = np.median(times[1:], axis=0)
    yield Row("1,000,000 users, `qpq solve`", f"{now:.3g} s", f"0.2.0: {then:.3g} s")


def _solve(command: list[str], market: tuple[Path, Path]) -> float:
    return _seconds(
        [*command, "solve", "--price=0.11", "--discount=0.3", f"--cp={market[0]}", f"--cdn={market[1]}"]
    )


def _seconds(command: list[str]) -> float:
    began = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - began


def measure_cluster(scratch: Path) -> Iterator[Row]:
    """The provider on a local cluster of two worker processes, which share the cores with the two peers."""
    market = cp, cdn = _market(scratch, _MILLION)
    if not (parts := scratch / "parts").exists():
        partition(cp, parts, 20_000)
    large, own = _copies(parts, scratch / "ten-million", 10), _savings(market)
    million = _median(two_processes(scratch, cp, cdn, own=own) for _ in range(3))
    with local_cluster() as client:
        limits = f"--max-users={10 * _MILLION}", f"--max-candidates={500 * _MILLION}"
        own["cp"] += (*limits, "--scheduler", client.scheduler.address)
        pair = two_processes(scratch, large, cdn, "--timeout=3600", own=own)
        workers = sum(client.run(time.process_time).values())
        peak = sum(resident_megabytes(pid, "VmHWM") for pid in client.run(os.getpid).values())
    yield Row(
        "10,000,000 users on Dask, savings method",
        f"{pair}; {workers:.0f} s of CPU and {peak:,.0f} MB in the workers: "
        f"{pair.seconds / million.seconds:.1f} times the baseline",
        f"1,000,000 without Dask: {million.seconds:.3g} s",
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
