import math
import os
import subprocess
import sys

import pytest

from qpq_protocol.compute import cores
from qpq_protocol.compute.workers import Threads

V1, V2 = "cgroup cgroup rw,cpu,cpuacct", "cgroup2 cgroup2 rw"


def v1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 100000}


@pytest.mark.parametrize(
    ("groups", "root", "system", "files", "quota"),
    [
        ("0::/", "/", V2, {"cpu.max": "150000 100000"}, 1.5),
        ("0::/", "/", V2, {"cpu.max": "max 100000"}, math.inf),
        ("0::/pod/job", "/", V2, {"pod/job/cpu.max": "400000 100000", "pod/cpu.max": "25000 50000"}, 0.5),
        ("0::/a:b", "/", V2, {"a:b/cpu.max": "200000 100000", "other/cpu.max": "1000 100000"}, 2),
        ("4:cpu,cpuacct:/docker/1f\n3:cpuset:/", "/docker/1f", V1, v1(".", 10000), 0.1),
        (
            "3:cpuset:/other\n1:cpu:/job\n0::/",
            "/",
            V1,
            v1(".", -1) | v1("job", 300000) | v1("other", 1000),
            3,
        ),
        ("1:cpu:/", "/", V1, v1(".", -1), math.inf),
        ("0::/", "/", V2, {"cpu.max": ""}, math.inf),
        ("nonsense", "/", V2, {}, math.inf),
    ],
)
def test_the_quota_is_the_tightest_above_this_process(tmp_path, groups, root, system, files, quota):
    mounted = tmp_path / "groups"
    for name, content in files.items():
        (mounted / name).parent.mkdir(parents=True, exist_ok=True)
        (mounted / name).write_text(f"{content}\n")
    (tmp_path / "cgroup").write_text(f"{groups}\n")
    (tmp_path / "mountinfo").write_text(
        f"23 1 8:1 / / rw - ext4 /dev/sda1 rw\n33 32 0:30 {root} {mounted} rw,relatime shared:9 - {system}\n"
    )
    assert cores.cpu_quota(tmp_path) == quota


def test_a_system_without_control_groups_has_no_quota(tmp_path):
    assert cores.cpu_quota(tmp_path) == math.inf


@pytest.mark.parametrize(("quota", "threads"), [(0.1, 1), (2.5, 3), (500, 64), (math.inf, 64)])
def test_threads_follow_the_quota_unless_they_are_given(monkeypatch, quota, threads):
    monkeypatch.setattr(cores, "_allowed_cores", lambda: 64)
    monkeypatch.setattr(cores, "cpu_quota", lambda: quota)
    assert (Threads()._count, Threads(7)._count) == (threads, 7)


@pytest.mark.parametrize(("chosen", "threads"), [({}, "37"), ({"OMP_NUM_THREADS": "5"}, "5")])
def test_a_command_sizes_arrows_pool_unless_the_user_has(chosen, threads):
    script = (
        "from qpq_protocol.compute import cores\n"
        "cores._allowed_cores, cores.cpu_quota = lambda: 64, lambda: 37\n"
        "from qpq_protocol.cli.main import main\n"
        "main(['--version'])\n"
        "import pyarrow\n"
        "print(pyarrow.cpu_count())"
    )
    environment = {name: value for name, value in os.environ.items() if not name.startswith("OMP_")} | chosen
    assert (
        subprocess.check_output([sys.executable, "-c", script], env=environment, text=True).split()[-1]
        == threads
    )
