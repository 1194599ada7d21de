"""Measure every figure of docs/benchmarks.md beside its baseline, and print the table."""

import argparse
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import deals, paper, placement, ranking, rounds, savings, scale, serving
from benchmarks.harness import Row

_GROUPS = "rounds deals savings placement samples paper speed wide scale cluster rank serving startup"


def _rounds(ratings: Path) -> Iterator[Row]:
    def spread(counts: list[int]) -> str:
        return f"median {statistics.median(counts):g}, worst {max(counts)}"

    for row in rounds.measure(ratings):
        baseline = f"{row.baseline_name}: {spread(row.baseline)}" if row.baseline else ""
        yield Row(f"Rounds: {row.name} ({len(row.rounds)})", spread(row.rounds), baseline)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("ratings", type=Path, help="ratings.csv of MovieLens ml-latest-small")
    parser.add_argument("--only", nargs="+", choices=_GROUPS.split())
    parser.add_argument(
        "--cvxpy-seconds", type=float, help="use this baseline, and save the minutes that it takes"
    )
    parser.add_argument("--scratch", type=Path, help="keep the generated markets here, for the next run")
    args = parser.parse_args()
    print("| Work | Measured | Baseline |\n|---|---|---|")
    with tempfile.TemporaryDirectory(prefix="qpq-benchmarks-") as folder:
        scratch = (args.scratch or Path(folder)).absolute()
        scratch.mkdir(exist_ok=True)
        groups = {
            "rounds": _rounds(args.ratings),
            "deals": deals.measure(scratch, args.ratings),
            "savings": savings.measure(scratch),
            "placement": placement.measure(scratch),
            "samples": ranking.measure_samples(),
            "paper": paper.measure(scratch, args.ratings, args.cvxpy_seconds),
            "speed": scale.measure_savings(scratch),
            "wide": scale.measure_wide(scratch),
            "scale": scale.measure(scratch),
            "cluster": scale.measure_cluster(scratch),
            "rank": ranking.measure_rank(),
            "serving": serving.measure(scratch),
            "startup": serving.measure_startup(),
        }
        for name in args.only or groups:
            for row in groups[name]:
                print(row, flush=True)


if __name__ == "__main__":
    main()
