"""Running whole commands, and the rows that the benchmarks report."""

import base64
import statistics
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from qpq_protocol._util.text import counted
from qpq_protocol.v1.messages_pb2 import Message
from tests.compatibility.release import Release
from tests.peers import Process, Stage, free_address

# A child's `ru_maxrss` starts from its parent's, so the command reports its own high-water mark.
_MEASURED = (
    "import sys, time; from qpq_protocol.cli.main import main; status = main()\n"
    "print(*(line for line in open('/proc/self/status') if 'VmHWM' in line), time.process_time(), file=sys.stderr)\n"
    "sys.exit(status)"
)


class Row(NamedTuple):
    work: str
    measured: str
    baseline: str = ""

    def __str__(self) -> str:
        return f"| {self.work} | {self.measured} | {self.baseline} |"


TARIFF = {"cp": ("--method=tariff",), "cdn": ("--method=tariff", "--exact-costs")}
"""Each side's own flags."""


def savings_flags(deliveries: Path) -> dict[str, tuple[str, ...]]:
    return {
        "cp": ("--method=savings",),
        "cdn": ("--method=savings", "--exact-costs", f"--observed={deliveries}"),
    }


@dataclass(frozen=True)
class Pair:
    """One negotiation between two whole processes."""

    seconds: float
    megabytes: tuple[float, float]
    result: dict[str, Any]
    policy_digest: str
    provider_folder: Path
    provider_seconds: float
    own_seconds: float
    """The CPU time of the provider's process, and of this one, which runs any Dask scheduler."""
    bytes_sent: int
    """Of the signed messages and their blocks, in both directions."""

    def __str__(self) -> str:
        memory = " and ".join(f"{peak:,.0f}" for peak in self.megabytes)
        sent = f"{self.bytes_sent / 1e6:,.0f} MB" if self.bytes_sent > 1e7 else f"{self.bytes_sent:,} bytes"
        rounds = f"{counted(self.result['rounds'], 'round')}; " * (self.result["rounds"] > 1)
        return f"{self.seconds:.3g} s; {memory} MB; {rounds}{sent} sent"


def new_stage(scratch: Path) -> Stage:
    return Stage(Path(tempfile.mkdtemp(dir=scratch)))


def two_processes(
    scratch: Path,
    cp: Path,
    cdn: Path,
    *words: object,
    own: Mapping[str, Sequence[object]] | None = None,
    release: Release | None = None,
) -> Pair:
    """From starting both until both have ended. Both logs are then verified. `own` has each side's own flags."""
    stage, address, began = new_stage(scratch), free_address(), time.perf_counter()
    cpu_before = time.process_time()

    def start(role: str, *flags: object) -> Process:
        mine = (own or {}).get(role, ())
        share = 0.7 if "--method=savings" in mine else None
        flags = (*stage.flags(role, savings_share=share), *flags, *words, *mine)
        return (
            release.start(*flags, program=("-c", _MEASURED))
            if release
            else Process(*flags, program=("-c", _MEASURED))
        )

    with (
        start("cdn", "--data", cdn, "--listen", address) as host,
        start("cp", "--data", cp, "--connect", address) as caller,
    ):
        both = caller.finish(3600), host.finish()
    seconds, own_seconds = time.perf_counter() - began, time.process_time() - cpu_before
    if any(process.status for process in both):
        raise RuntimeError(caller.stderr + host.stderr)
    cpu = float(caller.stderr.split()[-1]), own_seconds
    peaks = [int(process.stderr.split()[-3]) * 1024 / 1e6 for process in both]
    (digest,) = {stage.verify(role).policy_digest for role in ("cp", "cdn")}
    return Pair(seconds, (peaks[0], peaks[1]), caller.json, digest, stage.out("cp"), *cpu, _bytes_sent(stage))


def _bytes_sent(stage: Stage) -> int:
    total = 0
    for envelope in (record["envelope"] for record in stage.log("cp") if record["kind"] == "message"):
        payload, *rest = map(
            base64.b64decode, (envelope["payload"], envelope["signature"], *envelope["certificates"])
        )
        total += (
            len(payload)
            + sum(map(len, rest))
            + sum(block.size for block in Message.FromString(payload).blocks)
        )
    return total


def median_seconds(call: Callable[[], object], runs: int) -> float:
    """After one run that is not counted, which compiles kernels and fills caches."""
    call()
    times = []
    for _ in range(runs):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def serve_config(stage: Stage, data: Path, partners: dict[str, Path], *settings: str) -> Path:
    lines = ['listen = "127.0.0.1:0"', 'role = "cdn"', f'data = "{data}"', 'identity = "certs/cdn"']
    lines += ['out = "served"', "price = 0.11", "discount = 0.3", *settings]
    lines += [f'[partners.{name}]\ntrust = "{certificate}"' for name, certificate in partners.items()]
    (stage.folder / "serve.toml").write_text("\n".join(lines))
    return stage.folder / "serve.toml"


def resident_megabytes(pid: int, measure: str = "VmRSS") -> float:
    (line,) = (line for line in Path(f"/proc/{pid}/status").read_text().splitlines() if measure in line)
    return int(line.split()[1]) * 1024 / 1e6
