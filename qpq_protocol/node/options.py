"""Checking a `Peer`'s options, as far as that needs neither its tables nor its certificates."""

import time
from pathlib import Path
from typing import Literal, NamedTuple

from qpq_protocol._util.files import StrPath
from qpq_protocol._util.folder import AGREEMENT, LOG, RESULT, TOTALS_CSV, WARM_START
from qpq_protocol.audit.result import load_private, load_result
from qpq_protocol.bargaining.distributed import warm_start
from qpq_protocol.errors import InputError
from qpq_protocol.market.model import Role
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.protocol.choices import Choices
from qpq_protocol.protocol.method import Method, MethodName
from qpq_protocol.protocol.methods.registry import METHODS

MediatorName = Literal["cp", "cdn", "third-party"]

_MEDIATORS = {None: None, "cp": Role.CP, "cdn": Role.CDN, "third-party": Role.MEDIATOR}


def mediator_role(name: MediatorName | None) -> Role | None:
    if name not in _MEDIATORS:
        raise InputError(f"mediator must be cp, cdn or third-party, not {name!r}")
    return _MEDIATORS[name]


def checked_method(name: MethodName, choices: Choices) -> Method:
    """The method of that name, if the choices can work with it now."""
    if name not in METHODS:
        *others, last = METHODS
        raise InputError(f"method must be {', '.join(others)} or {last}, not {name!r}")
    terms = choices.terms
    if terms.valid_from and (terms.valid_from + terms.valid_for).timestamp() < time.time():
        raise InputError("the window that valid_from and valid_for give has already ended")
    METHODS[name].check(choices)
    return METHODS[name]


def check_threads(threads: int | None) -> None:
    if threads is not None and not (isinstance(threads, int) and 1 <= threads <= 1024):
        raise InputError(f"threads must be a whole number from 1 to 1,024, not {threads!r}")


class WarmStart(NamedTuple):
    """The file to start the rounds from, or else a note on why they start cold."""

    path: Path | None
    notes: tuple[str, ...] = ()


def checked_warm_start(folder: StrPath, provider: ContentProvider | None) -> WarmStart:
    """What an earlier negotiation's folder offers. With the provider's tables, the content is checked too."""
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
    """None if the folder is not the provider's, or should have had a warm start."""
    if not (folder / RESULT).exists():
        began = (folder / LOG).exists() or any(folder.glob(f"failed-*/{LOG}"))
        return "has no result" if began and not (folder / AGREEMENT).exists() else None
    if load_private(folder / RESULT, RESULT).get("role") != Role.CP:
        return None
    earlier = load_result(folder)
    if not earlier.agreed:
        return "ended in no deal"
    is_tariff = (folder / TOTALS_CSV).exists()  # Its one exchange counts as a round.
    return "used a method without rounds" if is_tariff or not earlier.rounds else None
