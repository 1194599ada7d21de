"""`qpq`, with a fault at one record of its log: python victim.py FAULT RECORD COMMAND ..."""

import os
import resource
import signal
import sys

from qpq_protocol.audit import journal
from qpq_protocol.cli.main import main

fault, target = sys.argv[1], int(sys.argv[2])
write_all = journal.write_all


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def faulty(file, line):
    if not line.startswith(b'{"record":%d,' % target):
        return write_all(file, line)
    if fault == "full":
        # The system itself now cuts this write short, and refuses the next.
        resource.setrlimit(resource.RLIMIT_FSIZE, (os.fstat(file.fileno()).st_size + len(line) // 2, -1))
        return write_all(file, line)
    write_all(file, {"before": b"", "torn": line[: len(line) // 2], "after": line}[fault])
    return die()


journal.write_all = faulty
sys.exit(main(sys.argv[3:]))
