"""Who may read a new file, and who holds a folder's lock."""

import os
import stat
import subprocess
import sys

import pytest

from qpq_protocol._util.files import new_file, new_folder

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs file modes and fork")

FORKS = """
import os, sys
from pathlib import Path
from qpq_protocol._util.lock import FolderInUse, FolderLock

lock = FolderLock(Path(sys.argv[1]))
if not os.fork():
    exec(sys.argv[2])
    sys.exit()
assert os.wait()[1] == 0
try:
    FolderLock(Path(sys.argv[1]))
except FolderInUse:
    print("held")
lock.release()
FolderLock(Path(sys.argv[1]))
"""


@pytest.mark.parametrize("child", ["pass", "del lock", "lock.release()", "lock.release(for_good=True)"])
def test_a_lock_outlives_a_forked_child(tmp_path, child):
    assert subprocess.check_output([sys.executable, "-c", FORKS, tmp_path, child], text=True) == "held\n"


@pytest.mark.parametrize(("umask", "mode"), [(0o022, 0o640), (0o002, 0o660), (0o077, 0o600)])
def test_a_file_for_the_group_is_closed_to_others_from_its_first_byte(tmp_path, umask, mode):
    def write(path):
        with new_file(path, group_only=True) as stream:
            return stat.S_IMODE(os.fstat(stream.fileno()).st_mode)

    before = os.umask(umask)
    try:
        with new_folder(tmp_path / "results", tmp_path / "scratch") as folder:
            assert write(folder / "staged") == mode
        assert write(tmp_path / "alone") == mode
    finally:
        os.umask(before)
