"""A server under load, and how quickly the package starts."""

import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import qpq_protocol
from benchmarks.harness import Row, median_seconds, new_stage, resident_megabytes, serve_config
from qpq_protocol import Identity, Outcome
from qpq_protocol.experiments.scenarios import synthetic
from tests.peers import Process, together

_PARTNERS, _NEGOTIATIONS, _USERS = 32, 500, 1000


def measure(scratch: Path) -> Iterator[Row]:
    stage, scenario = new_stage(scratch), synthetic(_USERS)
    scenario.save(stage.folder)
    provider, identities = scenario.provider(), [Identity.generate(f"p{n}") for n in range(_PARTNERS)]
    for identity in identities:
        identity.save(stage.folder / identity.name)
    partners = {identity.name: stage.folder / identity.name / "cert.pem" for identity in identities}

    with Process("serve", serve_config(stage, stage.folder / "cdn", partners)) as server:
        address = server.address()
        for pipe in (server.popen.stdout, server.popen.stderr):  # A full one would block the server.
            threading.Thread(target=pipe.read, daemon=True).start()

        def negotiate(identity: Identity) -> Outcome:
            out = tempfile.mkdtemp(dir=stage.folder)
            return stage.peer("cp", provider, identity=identity, out=out).negotiate(address)

        memory = []
        for count in range(_NEGOTIATIONS):
            negotiate(identities[count % _PARTNERS])
            memory.append(resident_megabytes(server.popen.pid))
        marks = ", ".join(f"{memory[count - 1]:.0f} MB after {count}" for count in (50, 100, 250, 500))
        yield Row(f"A server's memory, {_USERS:,} users a negotiation", marks)

        began = time.perf_counter()
        results = together(*(partial(negotiate, identity) for identity in identities))
        agreed = sum(isinstance(result, Outcome) and result.agreed for result in results)
        measured = f"{agreed} agreed in {time.perf_counter() - began:.1f} s"
        yield Row(f"{_PARTNERS} partners at once", measured)


def _first_demo(method: str) -> float:
    """On a copy of the package that has no kernel compiled yet."""
    with tempfile.TemporaryDirectory() as empty:
        shutil.copytree(
            qpq_protocol.__path__[0], Path(empty, "qpq_protocol"), ignore=shutil.ignore_patterns("*.kernel")
        )
        command, began = (
            [sys.executable, "-m", "qpq_protocol", "demo", "--method", method],
            time.perf_counter(),
        )
        environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
        environment |= {"XDG_CACHE_HOME": empty, "PYTHONPATH": empty}
        subprocess.run(command, cwd=empty, env=environment, capture_output=True, check=True)
        return time.perf_counter() - began


def measure_startup() -> Iterator[Row]:
    savings, dcr = map(_first_demo, ("savings", "dcr"))
    measured = f"{savings:.3g} s: {savings / dcr:.2f} times the baseline"
    yield Row("The first `qpq demo --method savings` on a machine", measured, f"DCR's first: {dcr:.3g} s")
    for work, words in (
        ("`qpq --help`", ["-m", "qpq_protocol", "--help"]),
        ("`import qpq_protocol`", ["-c", "import qpq_protocol"]),
        ("`from qpq_protocol import Peer`", ["-c", "from qpq_protocol import Peer"]),
    ):
        seconds = median_seconds(
            partial(subprocess.run, [sys.executable, *words], capture_output=True, check=True), 7
        )
        yield Row(work, f"{seconds:.2f} s")
