"""The paper's scenario: 100 users, all 6,000 items, a discount of 0.3."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from benchmarks.features import TARGETS, measure_features
from benchmarks.harness import Row, median_seconds, new_stage, serve_config, two_processes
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
    movielens(ratings).save(folder)
    provider, cdn = ContentProvider.load(folder / "cp"), Cdn.load(folder / "cdn")
    exact = solve(provider, cdn, TERMS).money
    slow, tried = (cvxpy_seconds, "as given") if cvxpy_seconds else _cvxpy(folder, exact.cp * exact.cdn)

    seconds = median_seconds(lambda: solve(provider, cdn, TERMS), 50)
    measured = f"{1000 * seconds:.1f} ms: {slow / seconds:,.0f} times faster"
    yield Row(
        "CCR in memory", measured, "3,000 times", slow / seconds >= 3000, f"CVXPY, {slow:.1f} s ({tried})"
    )
    yield from _running_peers(scratch, folder, provider, slow)

    two_processes(scratch, folder / "cp", folder / "cdn")
    for mediator in ("cp", "cdn"):
        runs = [
            two_processes(scratch, folder / "cp", folder / "cdn", "--mediator", mediator) for _ in range(3)
        ]
        pair = sorted(runs, key=lambda run: run.seconds)[1]
        met = slow / pair.seconds >= 10 and max(pair.megabytes) < 400
        measured = f"{pair}: {slow / pair.seconds:.0f} times faster"
        yield Row(
            f"Two whole processes from CSV, mediator `{mediator}`", measured, "10 times, 400 MB each", met
        )

    figures = measure_features(provider, cdn)
    for name, work, unit in (
        ("floors_ratio", "CCR with floors", "times the plain solve"),
        ("range_ratio", "CCR with a discount range", "times the plain solve"),
        ("caching_seconds", "CCR with caching", "s"),
    ):
        yield Row(work, f"{figures[name]:.2g} {unit}", f"{TARGETS[name]:g}", figures[name] <= TARGETS[name])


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

    def negotiate(address: str, **options: object) -> Outcome:
        outs.append(Path(tempfile.mkdtemp(dir=scratch)))
        keep = bool(options)
        return stage.peer("cp", provider, out=outs[-1], keep_transcript=keep).negotiate(address, **options)

    with Process("serve", serve_config(stage, folder / "cdn", {"cp": stage.cert("cp")})) as server:
        address = server.address()
        seconds = median_seconds(lambda: negotiate(address), 41)
        measured = f"{seconds:.3f} s: {slow / seconds:.0f} times faster"
        yield Row(
            "DCR between two running peers, TLS and logs on", measured, "100 times", slow / seconds >= 100
        )

        runs = sorted(_over_a_link(negotiate, address, _ROUND_TRIP) for _ in range(5))
        near = statistics.median(_over_a_link(negotiate, address, 0.0)[0] for _ in range(5))
    each, whole, rounds, on_the_wire = runs[2]
    measured = (
        f"{each:.2f} round trips a round with computing, of which the delay adds {each - near:.2f}; "
        f"{whole:.1f} for all {rounds} rounds with set-up"
    )
    yield Row("A link with a 100 ms round trip", measured, "1.3 a round", each <= 1.3)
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
    return Row(
        "Bytes of signed proposals", measured, "6", sent / entries <= 6, f"dense: {dense / 1e6:.0f} MB"
    )
