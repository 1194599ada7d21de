"""Checking a `Peer`'s options, as far as that needs neither its tables nor its certificates."""

import time
from pathlib import Path
from typing import NamedTuple

from qpq_protocol._util.folder import AGREEMENT, LOG, RESULT, WARM_START
from qpq_protocol.audit.agreement import Agreement
from qpq_protocol.audit.result import load_private, load_result
from qpq_protocol.bargaining.distributed import warm_start
from qpq_protocol.errors import InputError
from qpq_protocol.market.model import Role
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.protocol.choices import Choices
from qpq_protocol.protocol.method import Method
from qpq_protocol.protocol.methods.registry import METHODS


def check_choices(choices: Choices) -> Method:
    """The method that the choices name, if they can work with it now."""
    if choices.method not in METHODS:
        *others, last = METHODS
        raise InputError(f"method must be {', '.join(others)} or {last}, not {choices.method!r}")
    terms, method = choices.terms, METHODS[choices.method]
    if terms.valid_from and (terms.valid_from + terms.valid_for).timestamp() < time.time():
        raise InputError("the window that valid_from and valid_for give has already ended")
    method.check(choices)
    return method


def check_threads(threads: int | None) -> None:
    if threads is not None and not (isinstance(threads, int) and 1 <= threads <= 1024):
        raise InputError(f"threads must be a whole number from 1 to 1,024, not {threads!r}")


class WarmStart(NamedTuple):
    """The file to start the rounds from, or else a note on why they start cold."""

    path: Path | None
    notes: tuple[str, ...] = ()


def checked_warm_start(choices: Choices, provider: ContentProvider | None) -> WarmStart:
    """What the folder of `choices.warm_start` offers. With the provider's tables, the content is checked too."""
    if (folder := choices.warm_start) is None:
        return WarmStart(None)
    if not METHODS[choices.method].has_rounds:
        return WarmStart(
            None, (f"The warm start was not used, since the method {choices.method} has no rounds.",)
        )
    path = Path(folder, WARM_START)
    if provider and provider.cluster:
        raise InputError("a warm start cannot be combined with tables that a cluster holds")
    if path.exists():
        if provider:
            warm_start.check(path, provider.catalogue)
        return WarmStart(path.absolute())
    if why := _why_none_was_left(Path(folder)):
        return WarmStart(None, (f"The rounds started cold: the negotiation in {folder} {why}.",))
    raise InputError(
        f"{folder} has no {WARM_START}: a warm start needs the provider's folder of an earlier negotiation"
    )


def _why_none_was_left(folder: Path) -> str | None:
    """Why an earlier folder holds no warm start. None if it is not the provider's, or should have had one."""
    if not (folder / RESULT).exists():
        began = (folder / LOG).exists() or any(folder.glob(f"failed-*/{LOG}"))
        return "has no result" if began and not (folder / AGREEMENT).exists() else None
    if load_private(folder / RESULT, RESULT).get("role") != Role.CP:
        return None
    if not load_result(folder).agreed:
        return "ended in no deal"
    is_signed = (folder / AGREEMENT).exists()
    if is_signed and not Agreement.load(folder / AGREEMENT).method.has_rounds:
        return "used a method without rounds"
    return None
