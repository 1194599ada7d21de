"""How many cores this process may keep busy.

joblib and Dask can tell too, but each misses some layouts of control groups, and joblib loads NumPy, which
sizes its pool of threads before the answer can reach it.
"""

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path, PurePosixPath

_QUOTA_SECONDS = 60
"""How long a quota is remembered. Reading it takes as long as solving a small market, and it may change."""


def usable_cores() -> int:
    """The cores that it may run on, or its CPU quota rounded up if that is less."""
    return math.ceil(min(_allowed_cores(), _recent_quota(cpu_quota, time.monotonic() // _QUOTA_SECONDS)))


@lru_cache(maxsize=1)
def _recent_quota(read: Callable[[], float], _period: float) -> float:
    return read()


def limit_native_pools() -> None:
    """Have Arrow and BLAS follow the quota, unless the user has chosen. Call it before either is loaded."""
    if (cores := usable_cores()) < _allowed_cores():
        os.environ.setdefault("OMP_NUM_THREADS", str(cores))


def cpu_quota(process: Path = Path("/proc/self")) -> float:
    """The CPU quota in cores: the tightest limit of the process's control groups and their ancestors, or infinity."""
    try:
        return min(map(_quota, _control_groups(process)), default=math.inf)
    except (OSError, ValueError):  # This is not Linux.
        return math.inf


def _allowed_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _control_groups(process: Path) -> Iterator[Path]:
    """The folders of the process's control groups, in version 1 or 2. See cgroups(7) and proc_pid_mountinfo(5)."""
    groups = {}
    for line in os.fsdecode((process / "cgroup").read_bytes()).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in os.fsdecode((process / "mountinfo").read_bytes()).splitlines():
        mount, _, system = line.partition(" - ")
        if group := groups.get(system.partition(" ")[0]):
            root, folder = mount.split()[3:5]
            # In a container, the mount's root is often the group itself.
            inside = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
            yield from (Path(folder, part) for part in (inside, *inside.parents))


def _quota(group: Path) -> float:
    """One control group's CPU quota in cores, or infinity. Version 2 writes no limit as "max", and version 1 as -1."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join((group / name).read_text() for name in names).split())
            if quota > 0 and period > 0:
                return quota / period
    return math.inf
