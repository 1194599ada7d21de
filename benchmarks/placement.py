"""What each way of making the placement gives on simulated LRU caches, and how long `qpq placement` takes.

python -m benchmarks.placement
"""

import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import Row
from qpq_protocol.tables.writer import Coded, write_table
from tests.evicting import WAYS, World
from tests.peers import Process

_SEEDS, _ROOMS = range(2000, 2012), (0.1, 0.2, 0.35)
_SETTINGS: dict[str, dict[str, Any]] = {
    "One tier": {},
    "One tier, partly watched": {"parts": 4},
    "One tier, drifting": {"drift": 0.7},
    "Two tiers": {"tiers": 2},
    "Two tiers, partly watched": {"tiers": 2, "parts": 4},
    "Two tiers, drifting": {"tiers": 2, "drift": 0.7},
}


def measure(scratch: Path) -> Iterator[Row]:
    for name, setting in _SETTINGS.items():
        yield _forecasts(name, setting)
    yield _million_rows(Path(tempfile.mkdtemp(dir=scratch)))


def _forecasts(name: str, setting: dict[str, Any]) -> Row:
    """Medians over the markets. A joint gain is set against the snapshot's only where that is positive."""
    deals, hit_ratios = [], []
    for world in (World(seed, room=room, **setting) for seed in _SEEDS for room in _ROOMS):
        deals.append(list(world.deals().values()))
        hit_ratios.append(world.metered[0].sum() / world.metered.sum())
    savings, gains = np.transpose(deals, (2, 1, 0))
    gainful = gains[0] > 0
    snapshot, ratios, fitted = (
        "{}: saving {:.2f} of the forecast (quartiles {:.2f}, {:.2f}), ".format(
            way, *np.nanquantile(saving, (0.5, 0.25, 0.75))
        )
        + f"joint gain {np.median(gain[gainful] / gains[0, gainful]):.2f} of the snapshot's, {np.sum(gain < 0)} losses"
        for way, saving, gain in zip(WAYS, savings, gains, strict=True)
    )
    markets = f"{len(deals)} markets, edge hit ratios {min(hit_ratios):.0%} to {max(hit_ratios):.0%}"
    return Row(f"{name} ({markets})", fitted, f"{snapshot}; {ratios}")


def _million_rows(folder: Path) -> Row:
    """The whole command, for 100 zones with a cache each and a shield behind them, and 50,000 titles."""
    rng, rows = np.random.default_rng(0), 1_000_000
    zones, items = [f"zone-{n}" for n in range(100)], [f"title-{n}" for n in range(50_000)]
    caches = [*(f"edge-{zone}" for zone in zones), "shield", "origin"]
    links = [
        zones * 3,
        [*caches[:100], *["shield"] * 100, *["origin"] * 100],
        np.repeat([1, 3, 8], 100) / 1000,
    ]
    write_table(folder / "links.csv", ("zone", "cache", "cost"), [links])
    write_table(folder / "sizes.csv", ("item", "size"), [[items, rng.uniform(0.1, 5, len(items))]])
    zone, item = rng.integers(100, size=rows), (len(items) * rng.random(rows) ** 3).astype(int)
    cache = np.choose(rng.integers(3, size=rows), [zone, 100, 101])
    columns = [Coded(zones, zone), Coded(items, item), Coded(caches, cache), rng.uniform(0.1, 5, rows)]
    write_table(folder / "observed.csv", ("zone", "item", "cache", "gigabytes"), [columns])
    words = "placement --data . --observed observed.csv --sizes sizes.csv --out placement.csv"
    began, cpu_before = time.perf_counter(), _children_seconds()
    with Process(*words.split(), cwd=folder) as process:
        if process.finish().status:
            raise RuntimeError(process.stderr)
    seconds, cpu = time.perf_counter() - began, _children_seconds() - cpu_before
    return Row("`qpq placement` on a million rows of deliveries", f"{seconds:.1f} s; {cpu:.1f} s of CPU")


def _children_seconds() -> float:
    times = os.times()
    return times.children_user + times.children_system


if __name__ == "__main__":
    print("| Work | Measured | Baseline |\n|---|---|---|")
    with tempfile.TemporaryDirectory(prefix="qpq-benchmarks-") as scratch:
        for row in measure(Path(scratch)):
            print(row, flush=True)
