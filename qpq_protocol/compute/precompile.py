"""Compiling kernels before they are needed, so that no partner waits for the compiler."""

import gc
import json
import os
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

from qpq_protocol.compute.cores import usable_cores
from qpq_protocol.compute.kernel_list import Call, calls
from qpq_protocol.progress import Activity, activity

_MOST_HELPERS = 3
"""The most compilers at once. The largest kernel is over a third of the work, so more would only take memory."""

_ready_jobs: set[str] = set()


def missing(jobs: Collection[str] | None = None) -> list[Call]:
    """What those jobs, or by default all, would have to compile. The largest comes first."""
    if not (listed := calls(jobs)):
        return []
    import numba  # Only now, so that a job without kernels never loads it.

    if numba.config.DISABLE_JIT:
        return []
    absent = [call for call in listed if call.exists() and not _is_ready(call)]
    return sorted(absent, key=lambda call: -len(call.kernel._cache.source))


def compile_jobs(jobs: Collection[str], cancel: threading.Event | None = None) -> None:
    """Compile what some jobs lack, in this process, as a library may. Asking again for a job costs nothing."""
    if unchecked := set(jobs) - _ready_jobs:
        if wanted := missing(unchecked):
            compile_here(wanted, cancel)
        if not (cancel and cancel.is_set()):
            _ready_jobs.update(unchecked)


def compile_here(wanted: Sequence[Call], cancel: threading.Event | None = None) -> None:
    """Compile in this process. If `cancel` is set, stop after the kernel in hand."""
    import numba

    with activity("Compiling", "kernels", len(wanted)) as work:
        for call in wanted:
            if cancel and cancel.is_set():
                return
            # If the kernel has been edited since it was listed, its first call compiles it, or shows the fault.
            with suppress(numba.NumbaError, TypeError):
                call.kernel.compile(call.signature)
            work.done += 1


def compile_in_helpers(wanted: Sequence[Call]) -> None:
    """Compile in child processes, side by side. Unlike the compiler, the wait for them ends at once on a signal.

    They hand their work over through the cache. What does not arrive there is compiled here.
    """
    from qpq_protocol.compute.kernel_cache import writable_folder

    if writable_folder():
        count = min(len(wanted), usable_cores(), _MOST_HELPERS)
        pending = deque(wanted)
        with (
            activity("Compiling", "kernels", len(wanted)) as work,
            ThreadPoolExecutor(_MOST_HELPERS, thread_name_prefix="qpq-compiler") as pool,
            ExitStack() as helpers,
            suppress(OSError),
        ):
            for feeding in [pool.submit(_feed, _start_helper(helpers), pending, work) for _ in range(count)]:
                feeding.result()
    compile_here([call for call in wanted if not _is_ready(call)])


def is_stored(call: Call) -> bool:
    return bool(call.kernel._cache.holds(call.signature))


def _is_ready(call: Call) -> bool:
    return call.signature in call.kernel.signatures or is_stored(call)


def _start_helper(stack: ExitStack) -> "subprocess.Popen[bytes]":
    helper = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    )
    stack.callback(helper.wait)
    stack.callback(helper.kill)
    return helper


def _feed(helper: "subprocess.Popen[bytes]", pending: deque[Call], work: Activity) -> None:
    """Give the helper one call at a time, until none is left or the helper has ended."""
    assert helper.stdin and helper.stdout
    with helper.stdin, helper.stdout, suppress(IndexError, OSError):
        while True:
            helper.stdin.write(json.dumps(pending.popleft()).encode() + b"\n")
            if not helper.stdout.readline():
                return
            work.done += 1


def _help() -> None:
    """Run a helper process, which compiles each call on its input. If its parent dies, it ends after that kernel."""
    gc.set_threshold(100_000)  # The compiler makes millions of objects, and few become garbage.
    for line in sys.stdin:
        compile_here([Call(*json.loads(line))])
        os.write(sys.stdout.fileno(), b"\n")


if __name__ == "__main__":
    _help()
