"""Printing. All text passes through here, so that no id can steer the terminal."""

import json
import logging
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from enum import IntEnum

from qpq_protocol._util.text import printable
from qpq_protocol.errors import InDoubtError


class Exit(IntEnum):
    """The exit statuses of `qpq`."""

    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    NO_DEAL = 3


def say(text: str = "") -> None:
    print(printable(text), flush=True)


def warn(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


class _Warnings(logging.Handler):
    """Prints the library's logged warnings on standard error."""

    def emit(self, record: logging.LogRecord) -> None:
        warn(f"qpq: warning: {record.getMessage()}")


@contextmanager
def warnings_shown() -> Iterator[None]:
    """The library only logs its warnings. A command shows them."""
    logger, handler = logging.getLogger("qpq_protocol"), _Warnings(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


def print_json(value: Mapping[str, object]) -> None:
    print(json.dumps(value, allow_nan=False), flush=True)


def failure_as_json(error: BaseException | None) -> dict[str, object]:
    status = "in_doubt" if isinstance(error, InDoubtError) else "error"
    return {"status": status, "code": getattr(error, "code", None) or None, "reason": str(error)}
