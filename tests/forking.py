"""Processes that start as forks of a warm interpreter, since imports are most of a short command's time.

A fork is a process of its own, with its own streams, folder, environment, signals and exit status. It joins its
threads and runs its exit handlers. It skips the interpreter's start and teardown, and shares its seed for hashes.
"""

import atexit
import gc
import importlib
import json
import os
import select
import signal
import socket
import struct
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

_NUMBER = struct.Struct("i")


class Warm:
    """An interpreter that imports `module` on first use, and ends with this one. Each fork calls `module.run()`.

    Importing the module must leave no thread running, and so must not start gRPC.
    """

    def __init__(self, module):
        self._module, self._environment = module, dict(os.environ)
        self._lock, self._requests = threading.Lock(), None

    def request(self, descriptors):
        with self._lock:
            self._requests = self._requests or self._start()
            socket.send_fds(self._requests, [b"."], descriptors)

    def _start(self):
        ours, theirs = socket.socketpair()
        with theirs:
            command, root = [sys.executable, "-m", __name__, self._module], Path(__file__).parents[1]
            server = subprocess.Popen(command, stdin=theirs, cwd=root, env=self._environment)
        atexit.register(server.wait)
        atexit.register(ours.close)
        return ours


class Forked:
    """What the tests use of `subprocess.Popen`. A stream that is not given as a file is a pipe of text."""

    def __init__(self, warm, words, *, stdout=None, stderr=None, cwd=".", start_new_session=False):
        self.args, self.returncode = words, None
        self._line, theirs = socket.socketpair()
        with theirs, ExitStack() as stack:
            self.stdout, stdout = (None, stdout) if stdout else _pipe(stack)
            self.stderr, stderr = (None, stderr) if stderr else _pipe(stack)
            warm.request([end.fileno() for end in (theirs, stdout, stderr)])
        order = [words, str(Path(cwd).absolute()), dict(os.environ), start_new_session]
        self._line.sendall(json.dumps(order).encode() + b"\n")
        self.pid = self._receive()

    def _receive(self):
        return _NUMBER.unpack(self._line.recv(_NUMBER.size, socket.MSG_WAITALL))[0]

    def wait(self, timeout=None):
        if self.returncode is None:
            if not select.select([self._line], [], [], timeout)[0]:
                raise subprocess.TimeoutExpired(self.args, timeout)
            with self._line:
                self.returncode = self._receive()
        return self.returncode

    def poll(self):
        with suppress(subprocess.TimeoutExpired):
            self.wait(0)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def communicate(self, timeout=None):
        readers = ThreadPoolExecutor(2)
        texts = [readers.submit(stream.read) for stream in (self.stdout, self.stderr)]
        readers.shutdown(wait=False)
        self.wait(timeout)
        return [text.result(timeout) for text in texts]

    def __exit__(self, *_):
        self.stdout.close()
        self.stderr.close()
        self.wait()


def _pipe(stack):
    reader, writer = os.pipe()
    return os.fdopen(reader), stack.enter_context(os.fdopen(writer, "wb"))


def _serve():
    """Fork for each request, until they end. Only a fork returns, with its descriptors."""
    requests = socket.socket(fileno=sys.stdin.fileno())
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while descriptors := socket.recv_fds(requests, 1, 3)[1]:
        if not os.fork():
            requests.detach()
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            return descriptors
        for descriptor in descriptors:
            os.close(descriptor)
    os._exit(0)


def _become_the_process(line, stdout, stderr):
    """Fork once more. The parent stays behind to report the exit status, which only a parent can learn."""
    with socket.socket(fileno=line) as caller, caller.makefile("rb") as orders:
        words, folder, environment, new_session = json.loads(orders.readline())
        if pid := os.fork():
            os.close(stdout)
            os.close(stderr)
            with suppress(OSError):
                caller.sendall(_NUMBER.pack(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])))
            os._exit(0)
        if new_session:
            os.setsid()
        caller.sendall(_NUMBER.pack(os.getpid()))
    for number, descriptor in enumerate((os.open(os.devnull, os.O_RDONLY), stdout, stderr)):
        os.dup2(descriptor, number)
        os.close(descriptor)
    sys.stdout = os.fdopen(1, "w", closefd=False)
    sys.stderr = os.fdopen(2, "w", buffering=1, errors="backslashreplace", closefd=False)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv[1:] = words


def _main():
    status = 1

    @atexit.register  # The first to be registered is the last to run.
    def skip_teardown():
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError):
                stream.flush()
        os._exit(status)

    module = importlib.import_module(sys.argv[1])
    assert threading.active_count() == 1
    gc.freeze()  # Or each fork's collector would copy every page.
    _become_the_process(*_serve())
    try:
        module.run()
        status = 0
    except SystemExit as stop:
        status = 1 if isinstance(stop.code, str) else stop.code or 0
        raise


if __name__ == "__main__":
    _main()
