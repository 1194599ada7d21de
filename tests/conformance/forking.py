"""Starting the product and its mutants as forks of a warm interpreter, since imports are most of a case."""

import importlib
import multiprocessing
import os
import sys

MUTANTS = "tests.conformance.mutants"


class Forked:
    """What the suite uses of `subprocess.Popen`."""

    def __init__(self, command, *, stdout, stderr, **_):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload([MUTANTS])
        self._process = context.Process(target=_run, args=(command, stdout.name, stderr.name))
        self._process.start()
        self.pid, self.kill, self.wait = self._process.pid, self._process.kill, self._process.join

    def poll(self):
        self.returncode = self._process.exitcode
        return self.returncode


def _run(command, stdout, stderr):
    os.setsid()
    for descriptor, path in ((1, stdout), (2, stderr)):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND), descriptor)
    sys.argv = ["mutant", *command]
    importlib.import_module(MUTANTS).run()
