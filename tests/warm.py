"""What a fork for `tests.peers.Process` starts with: the commands imported, and the stored kernels loaded."""

import importlib
import os
import runpy
import sys
from pathlib import Path

from qpq_protocol.compute.cores import limit_native_pools

MODULES = (
    *(f"qpq_protocol.cli.{command}" for command in ("main", "negotiate", "mediate", "serve")),
    # What a negotiation imports only once it is under way.
    "qpq_protocol.market.assembly",
    "qpq_protocol.protocol.methods.dcr.rounds",
    "cryptography.hazmat.backends.openssl",
    "filelock",
)


def _load():
    os.environ.setdefault(
        "GRPC_VERBOSITY", "NONE"
    )  # As `main` does, before the libraries read their settings.
    limit_native_pools()
    for name in MODULES:
        importlib.import_module(name)

    from qpq_protocol.compute import kernel_list, precompile
    from qpq_protocol.node import telemetry

    telemetry._api()  # It imports OpenTelemetry, if that is installed.
    precompile.compile_here([call for call in kernel_list.calls() if precompile.is_stored(call)])


_load()


def run():
    """As `python` would, given `-m MODULE` or a script, and then its arguments."""
    del sys.argv[0]
    if sys.argv[0] == "-m":
        del sys.argv[0]
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
    else:
        sys.path.insert(0, str(Path(sys.argv[0]).parent))
        runpy.run_path(sys.argv[0], run_name="__main__")
