"""The paper's scenario: 100 users, all 6,000 items, a discount of 0.3."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

from benchmarks.features import measure_features
from benchmarks.harness import TARIFF, Row, median_seconds, new_stage, serve_config, two_processes
from qpq_protocol import Cdn, ContentProvider, Outcome, solve
from qpq_protocol.audit.log import check_log
from qpq_protocol.compute.workers import Threads
from qpq_protocol.experiments.scenarios import movielens
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1.blocks_pb2 import PolicyBlock
from tests.peers import TERMS, Process
from tests.relay import Relay

_FORMS = (("geo_mean", "CLARABEL"), ("geo_mean", "SCS"), ("log", "SCS"), ("log", "CLARABEL"))
_CVXPY_PATIENCE = 150
_ROUND_TRIP = 0.1


def measure(scratch: Path, ratings: Path, cvxpy_seconds: float | None = None) -> Iterator[Row]:
    folder = scratch / "paper"
    if not folder.exists():
        movielens(ratings).save(folder)
    provider, cdn = ContentProvider.load(folder / "cp"), Cdn.load(folder / "cdn")
    exact = solve(provider, cdn, TERMS).money
    slow, tried = (cvxpy_seconds, "as given") if cvxpy_seconds else _cvxpy(folder, exact.cp * exact.cdn)

    seconds = median_seconds(lambda: solve(provider, cdn, TERMS), 50)
    measured = f"{1000 * seconds:.1f} ms: {slow / seconds:,.0f} times faster"
    yield Row("CCR in memory", measured, f"CVXPY: {slow:.1f} s ({tried})")
    yield from _running_peers(scratch, folder, provider, slow)

    for method, own in (("Tariff", TARIFF), ("DCR", None)):
        runs = [two_processes(scratch, folder / "cp", folder / "cdn", own=own) for _ in range(4)][1:]
        pair = sorted(runs, key=lambda run: run.seconds)[1]
        yield Row(
            f"{method} as two whole processes, from CSV", f"{pair}: {slow / pair.seconds:.0f} times faster"
        )

    figures = measure_features(provider, cdn)
    for name, work, unit in (
        ("floors_ratio", "CCR with floors", "times the plain solve"),
        ("range_ratio", "CCR with a discount range", "times the plain solve"),
        ("caching_seconds", "CCR with caching", "s"),
    ):
        yield Row(work, f"{figures[name]:.2g} {unit}")


def _cvxpy(folder: Path, best_product: float) -> tuple[float, str]:
    """The quickest of the formulations that come within 1% of the optimum, and how each fared."""
    times, notes = [], []
    for form, solver in _FORMS:
        command = [sys.executable, "-m", "benchmarks.cvxpy_baseline", str(folder), form, solver]
        patience = min([_CVXPY_PATIENCE, *(10 + seconds for seconds in times)])
        try:
            found = json.loads(
                subprocess.run(command, capture_output=True, timeout=patience, check=True).stdout
            )
            accurate = abs(found["product"] / best_product - 1) < 0.01
            times += [found["seconds"]] * accurate
            note = f"{found['seconds']:.0f} s" if accurate else "inaccurate"
        except subprocess.TimeoutExpired:
            note = f"stopped at {patience:.0f} s"
        except subprocess.CalledProcessError:
            note = "failed"
        notes.append(f"{solver} on `{form}`: {note}")
    return min(times), "; ".join(notes)


def _running_peers(scratch: Path, folder: Path, provider: ContentProvider, slow: float) -> Iterator[Row]:
    stage = new_stage(scratch)
    outs: list[Path] = []

    def negotiate(address: str, method: str = "dcr", **options: object) -> Outcome:
        outs.append(Path(tempfile.mkdtemp(dir=scratch)))
        peer = stage.peer("cp", provider, out=outs[-1], method=method, keep_transcript=bool(options))
        return peer.negotiate(address, **options)

    def timed(name: str, call: Callable[[], object]) -> Row:
        seconds = median_seconds(call, 41)
        return Row(
            f"{name} between two running peers, with TLS and logs",
            f"{1000 * seconds:.0f} ms: {slow / seconds:.0f} times faster",
        )

    partners = {"cp": stage.cert("cp")}
    with Process(
        "serve", serve_config(stage, folder / "cdn", partners, 'method = "tariff"', "exact_costs = true")
    ) as server:
        yield timed("Tariff", partial(negotiate, server.address(), "tariff"))
    with Process("serve", serve_config(stage, folder / "cdn", partners)) as server:
        address = server.address()
        yield timed("DCR", partial(negotiate, address))
        runs = sorted(_over_a_link(negotiate, address, _ROUND_TRIP) for _ in range(5))
        near = statistics.median(_over_a_link(negotiate, address, 0.0)[0] for _ in range(5))
    each, whole, rounds, on_the_wire = runs[2]
    measured = (
        f"{each:.2f} round trips a round with computing, of which the delay adds {each - near:.2f}; "
        f"{whole:.1f} for all {rounds} rounds with set-up"
    )
    yield Row("DCR over a link with a 100 ms round trip", measured)
    yield _bytes(outs[-1], on_the_wire)


def _over_a_link(
    negotiate: Callable[..., Outcome], address: str, delay: float
) -> tuple[float, float, int, int]:
    """The time from one ruling to the next and in all, in units of 100 ms; the rounds; and the bytes sent."""
    moments: list[float] = []
    with Relay(delay / 2) as relay:
        began = time.perf_counter()
        rounds = negotiate(relay.to(address), progress=lambda _: moments.append(time.perf_counter())).rounds
        whole = time.perf_counter() - began
    each = (moments[-1] - moments[0]) / (rounds - 1)
    return each / _ROUND_TRIP, whole / _ROUND_TRIP, rounds, sum(relay.bytes.values())


def _bytes(out: Path, on_the_wire: int) -> Row:
    sent = entries = dense = 0

    def count(negotiation: Negotiation, entry: Entry, blocks: Sequence[bytes]) -> None:
        nonlocal sent, entries, dense
        if entry.body == "proposal":
            sent += entry.envelope.ByteSize() + sum(map(len, blocks))
            entries += sum(len(PolicyBlock.FromString(block).units) // 3 for block in blocks)
            dense += 8 * sum(shape.candidates for shape in negotiation.referee.market.shapes)

    with Threads() as workers:
        check_log(out / "audit.jsonl", None, transcript=(out / "blocks.bin", workers), observer=count)
    measured = f"{sent / entries:.1f} a non-zero probability; the whole stream is {on_the_wire / 1e6:.2f} MB"
    return Row("Bytes of DCR's signed proposals", measured, f"dense: {dense / 1e6:.0f} MB")
