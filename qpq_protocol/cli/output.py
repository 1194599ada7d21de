"""Printing. All text passes through here, so that no id can steer the terminal."""

import json
import logging
import os
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from enum import IntEnum
from typing import TextIO

from qpq_protocol._util.text import printable
from qpq_protocol.errors import InDoubtError
from qpq_protocol.progress import Activity, under_way

_SHOWN_AFTER, _REDRAW_EVERY = 1.0, 0.25
"""The seconds before work shows its progress, and between two redraws."""


class Exit(IntEnum):
    """The exit statuses of `qpq`."""

    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    NO_DEAL = 3


class _StatusLine:
    """The terminal's last line, which is written over in place, and gives way to all other text."""

    def __init__(self) -> None:
        self._lock, self._width = threading.RLock(), 0

    def show(self, text: str) -> None:
        with self._lock, suppress(OSError):
            if text or self._width:
                # A line that wraps cannot be written over.
                text = text[: (os.get_terminal_size(sys.stderr.fileno()).columns or 80) - 1]
                print(f"\r{'':{self._width}}\r{text}", end="", file=sys.stderr, flush=True)
                self._width = len(text)

    def print_above(self, text: str, stream: TextIO) -> None:
        with self._lock:
            self.show("")
            print(text, file=stream, flush=True)


_status = _StatusLine()


def say(text: str = "") -> None:
    _status.print_above(printable(text), sys.stdout)


def warn(text: str) -> None:
    _status.print_above(printable(text), sys.stderr)


@contextmanager
def progress_shown() -> Iterator[None]:
    """Show the library's long work on standard error, if that is a terminal."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield
        return
    ended = threading.Event()

    def follow() -> None:
        while not ended.wait(_REDRAW_EVERY):
            now = time.monotonic()
            long = [work for work in under_way() if now - work.began >= _SHOWN_AFTER]
            _status.show(_progress_line(long[-1], now) if long else "")

    follower = threading.Thread(target=follow, name="qpq-progress", daemon=True)
    follower.start()
    try:
        yield
    finally:
        ended.set()
        follower.join()
        _status.show("")


def _progress_line(work: Activity, now: float) -> str:
    total = f" of {work.total:,}" if work.total else ""
    count = f"{work.done:,}{total} {work.unit}, " if work.done or total else ""
    return printable(f"{work.name}: {count}{now - work.began:.0f} s").replace("\n", " ")


class _Warnings(logging.Handler):
    """Prints the library's logged warnings on standard error."""

    def emit(self, record: logging.LogRecord) -> None:
        warn(f"qpq: warning: {record.getMessage()}")


@contextmanager
def warnings_shown() -> Iterator[None]:
    """Print the library's warnings while the block runs. The library itself only logs them."""
    logger, handler = logging.getLogger("qpq_protocol"), _Warnings(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


def print_json(value: Mapping[str, object]) -> None:
    _status.print_above(json.dumps(value, allow_nan=False), sys.stdout)


def failure_as_json(error: BaseException | None) -> dict[str, object]:
    status = "in_doubt" if isinstance(error, InDoubtError) else "error"
    return {"status": status, "code": getattr(error, "code", None) or None, "reason": str(error)}
