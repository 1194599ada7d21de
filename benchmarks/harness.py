"""Running whole commands, and the rows that the benchmarks report."""

import statistics
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from tests.peers import Process, Stage, free_address

# A child's `ru_maxrss` starts from its parent's, so the command reports its own high-water mark.
_MEASURED = (
    "import sys; from qpq_protocol.cli.main import main; status = main()\n"
    "print(*(line for line in open('/proc/self/status') if 'VmHWM' in line), file=sys.stderr)\n"
    "sys.exit(status)"
)


class Row(NamedTuple):
    work: str
    measured: str
    target: str
    met: bool | None
    baseline: str = ""

    def __str__(self) -> str:
        verdict = {True: "yes", False: "**no**", None: ""}[self.met]
        return f"| {self.work} | {self.measured} | {self.target} | {verdict} | {self.baseline} |"


@dataclass(frozen=True)
class Pair:
    """One negotiation between two whole processes."""

    seconds: float
    megabytes: tuple[float, float]
    result: dict[str, Any]
    policy_digest: str
    provider_folder: Path

    def __str__(self) -> str:
        memory = " and ".join(f"{peak:,.0f}" for peak in self.megabytes)
        return f"{self.seconds:.3g} s, {memory} MB, {self.result['rounds']} rounds"


def new_stage(scratch: Path) -> Stage:
    return Stage(Path(tempfile.mkdtemp(dir=scratch)))


def two_processes(scratch: Path, cp: Path, cdn: Path, *words: object, warm_start: Path | None = None) -> Pair:
    """From starting both until both have ended. Both logs are then verified."""
    stage, address, began = new_stage(scratch), free_address(), time.perf_counter()
    own = ("--warm-start", warm_start) if warm_start else ()
    with (
        Process(
            *stage.flags("cdn"), "--data", cdn, "--listen", address, *words, program=("-c", _MEASURED)
        ) as host,
        Process(
            *stage.flags("cp"), "--data", cp, "--connect", address, *words, *own, program=("-c", _MEASURED)
        ) as caller,
    ):
        both = caller.finish(3600), host.finish()
    seconds = time.perf_counter() - began
    if any(process.status for process in both):
        raise RuntimeError(caller.stderr + host.stderr)
    peaks = [int(process.stderr.split()[-2]) * 1024 / 1e6 for process in both]
    (digest,) = {stage.verify(role).policy_digest for role in ("cp", "cdn")}
    return Pair(seconds, (peaks[0], peaks[1]), caller.json, digest, stage.out("cp"))


def median_seconds(call: Callable[[], object], runs: int) -> float:
    """After one run that is not counted, which compiles kernels and fills caches."""
    call()
    times = []
    for _ in range(runs):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def serve_config(stage: Stage, data: Path, partners: dict[str, Path]) -> Path:
    lines = ['listen = "127.0.0.1:0"', 'role = "cdn"', f'data = "{data}"', 'identity = "certs/cdn"']
    lines += ['out = "served"', "price = 0.11", "discount = 0.3"]
    lines += [f'[partners.{name}]\ntrust = "{certificate}"' for name, certificate in partners.items()]
    (stage.folder / "serve.toml").write_text("\n".join(lines))
    return stage.folder / "serve.toml"


def resident_megabytes(pid: int, measure: str = "VmRSS") -> float:
    (line,) = (line for line in Path(f"/proc/{pid}/status").read_text().splitlines() if measure in line)
    return int(line.split()[1]) * 1024 / 1e6
