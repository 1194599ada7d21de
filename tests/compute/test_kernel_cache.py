"""The cache, on a package of two tiny kernels. Each `run` imports it afresh, as a new process would."""

import importlib
import sys
from pathlib import Path

import numba
import pytest

from qpq_protocol.compute import fingerprint
from qpq_protocol.compute.compiled import kernel

HEAD = "from qpq_protocol.compute.compiled import kernel\n"
INNER = f"""{HEAD}from typing import NamedTuple
STEP = 1
class Pair(NamedTuple):
    left: int
    right: int
@kernel
def inner(x):
    return x + STEP
"""
OUTER = f"""{HEAD}from tiny.inner import inner
@kernel
def outer(pair):
    return 10 * inner(pair.left)
"""


class Tiny:
    def __init__(self, folder):
        self.folder, self.cache = folder, folder / "__pycache__"
        folder.mkdir()
        for name, text in {"__init__": "", "inner": INNER, "outer": OUTER}.items():
            (folder / f"{name}.py").write_text(text)

    def edit(self, name, old, new):
        path = self.folder / f"{name}.py"
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    def run(self):
        """The result, and whether it had to be compiled."""
        try:
            outer = importlib.import_module("tiny.outer").outer
            return outer(sys.modules["tiny.inner"].Pair(1, 5)), bool(outer.stats.cache_misses)
        finally:
            for name in ("tiny", "tiny.inner", "tiny.outer"):
                del sys.modules[name]


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    package = Tiny(tmp_path / "tiny")
    importlib.invalidate_caches()
    return package


@pytest.mark.parametrize(
    ("file", "old", "new", "result"),
    [
        ("outer", "10 *", "100 *", 200),
        ("inner", "x + STEP", "x - STEP", 0),
        ("inner", "STEP = 1", "STEP = 2", 30),
        ("inner", "left: int\n    right: int", "right: int\n    left: int", 60),
    ],
    ids=["its own code", "a kernel in another file", "a constant", "the order of an argument's fields"],
)
def test_a_change_in_what_a_kernel_uses_is_noticed(tiny, file, old, new, result):
    assert tiny.run() == (20, True)
    tiny.edit(file, old, new)
    assert tiny.run() == (result, True)


def test_other_edits_and_a_move_compile_nothing_and_old_code_does_not_pile_up(tiny, tmp_path, monkeypatch):
    tiny.run()
    tiny.edit("inner", "STEP = 1", "# A remark.\nOTHER = 7\nSTEP = 1")
    (tmp_path / "moved").mkdir()
    tiny.folder = tiny.folder.rename(tmp_path / "moved/tiny")
    monkeypatch.syspath_prepend(tmp_path / "moved")
    assert tiny.run() == (20, False)
    tiny.edit("inner", "STEP = 1", "STEP = 2")
    assert tiny.run() == (30, True)
    assert len(list(tiny.folder.rglob("*.kernel"))) == 2


@pytest.mark.parametrize(("owner", "name"), [(numba, "__version__"), (numba.config, "BOUNDSCHECK")])
def test_another_compiler_or_setting_compiles_anew(tiny, monkeypatch, owner, name):
    tiny.run()
    monkeypatch.setattr(owner, name, 1)
    assert tiny.run() == (20, True)


def test_a_damaged_file_is_compiled_again_and_replaced(tiny):
    tiny.run()
    inner, outer = sorted(tiny.cache.glob("*.kernel"))
    whole = outer.read_bytes()
    flipped = whole[:2000] + bytes([whole[2000] ^ 1]) + whole[2001:]
    for damaged in (b"", whole[: len(whole) // 2], flipped, inner.read_bytes()):
        outer.write_bytes(damaged)
        assert tiny.run() == (20, True)
    assert tiny.run() == (20, False)


def refuse_writes(monkeypatch, folder):
    """Permissions would not stop root. tests/manual/test_deployment.py has the real thing."""
    write = Path.write_bytes

    def refusing(path, content):
        if path.is_relative_to(folder):
            raise PermissionError
        return write(path, content)

    monkeypatch.setattr(Path, "write_bytes", refusing)


def test_a_read_only_cache_is_read_and_what_it_lacks_goes_to_the_users_own(tiny, tmp_path, monkeypatch):
    tiny.run()
    refuse_writes(monkeypatch, tiny.folder)
    assert tiny.run() == (20, False)
    tiny.edit("outer", "10 *", "100 *")
    assert [tiny.run(), tiny.run()] == [(200, True), (200, False)]
    assert len(list((tmp_path / "home").rglob("*.kernel"))) == 1


def test_kernels_run_where_nothing_can_be_written(tiny, tmp_path, monkeypatch):
    refuse_writes(monkeypatch, tmp_path)
    assert tiny.run() == (20, True)


def test_a_chosen_folder_is_filled_from_the_packages_own(tiny, tmp_path, monkeypatch):
    tiny.run()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "chosen"))
    assert tiny.run() == (20, False)
    tiny.cache.rename(tmp_path / "away")
    assert tiny.run() == (20, False)


def test_a_kernel_may_not_use_what_the_cache_cannot_follow():
    @kernel
    def reads_a_module():
        return sys.maxsize

    with pytest.raises(TypeError, match="would not notice"):
        fingerprint.of_source(reads_a_module)
