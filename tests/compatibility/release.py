"""A released version, taken from git history into an environment of its own. Tests get each as `release`."""

import hashlib
import io
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest
from filelock import FileLock

from tests.peers import ANY_PORT, Process

COMMITS = {
    "0.1.0": "7abf80e24088f7a6a6738567c4b89c0e023c90aa",
    "0.2.0": "874b30daf462eb620465faa41640dcef68d4593b",
}
ROOT = Path(__file__).parents[2]


class Release:
    """An environment that holds the released package, and borrows its dependencies from this one.

    The release compiles its own kernels. The environment is kept between runs, so it does that once.
    """

    def __init__(self, cache, version):
        self.version, self.commit = version, COMMITS[version]
        self.folder = cache / f"{self.commit[:7]}-{hashlib.sha256(sys.prefix.encode()).hexdigest()[:8]}"
        # -I hides the checkout, which the current folder or PYTHONPATH would put first.
        self.python = [str(self.folder / "bin/python"), "-I"]
        self.command = [*self.python, "-m", "qpq_protocol"]
        with FileLock(self.folder.with_suffix(".lock")):
            if not (self.folder / "installed").exists():
                self._install()

    def _install(self):
        """The package is pure Python, so unpacking it installs it, and needs no network."""
        if not _has_commit(self.commit):
            pytest.skip(f"the release, commit {self.commit[:7]}, is not in this checkout's git history")
        archive = subprocess.check_output(
            ["git", "archive", "--format=zip", self.commit, "qpq_protocol"], cwd=ROOT
        )
        venv.create(self.folder, clear=True, symlinks=True)
        packages = Path(sysconfig.get_path("purelib", "venv", {"base": self.folder}))
        zipfile.ZipFile(io.BytesIO(archive)).extractall(packages)
        borrowed = dict.fromkeys(map(sysconfig.get_path, ("purelib", "platlib")))
        (packages / "borrowed.pth").write_text("\n".join(borrowed))
        (self.folder / "installed").touch()

    def start(self, *words, program=("-m", "qpq_protocol"), **options):
        """Start a `qpq` command of the release, as `Process` starts one of today's."""
        return _ReleasedProcess([*self.python, *program, *map(str, words)], **options)

    def negotiate(self, stage, role, *, listener="cdn", case="ties", cp=(), cdn=()):
        """Run the release as `role` against today's code, and return each side's finished process by role.

        `cp` and `cdn` are further flags for that side.
        """

        def start(side, *address):
            flags = [*stage.flags(side, case), *(cp if side == "cp" else cdn), *address]
            return self.start(*flags) if side == role else Process(*flags)

        caller = "cp" if listener == "cdn" else "cdn"
        with (
            start(listener, "--listen", ANY_PORT) as listening,
            start(caller, "--connect", listening.address()) as calling,
        ):
            return {caller: calling.finish(), listener: listening.finish()}


class _ReleasedProcess(Process):
    def __init__(self, command, **options):
        self.popen = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
        )


def _has_commit(commit):
    try:
        found = subprocess.run(["git", "cat-file", "-e", commit], cwd=ROOT, capture_output=True)
    except FileNotFoundError:
        return False
    return found.returncode == 0
