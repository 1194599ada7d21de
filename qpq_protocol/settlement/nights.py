"""Telling a night that failed, which a month's settlement can skip, from one that may hold a deal."""

from pathlib import Path

from qpq_protocol._util.folder import AGREEMENT, BLOCKS, LOG, is_unfinished
from qpq_protocol._util.text import quoted
from qpq_protocol.audit.journal import SIGNED
from qpq_protocol.audit.log import ending_of
from qpq_protocol.audit.own_log import ASK_FOR_IT, OwnLog
from qpq_protocol.audit.signers import PartyTrust
from qpq_protocol.errors import InputError
from qpq_protocol.market.model import Role

_LEFT_BY_A_START = (LOG, BLOCKS)


def why_it_holds_nothing(folder: Path, trust: PartyTrust) -> str | None:
    """In words, why the folder can hold no deal. None if it may hold one, or is no output folder at all."""
    if not folder.is_dir() or (folder / AGREEMENT).exists() or not (log := _log_in(folder)):
        return None
    if not log.last:
        is_bare = all(
            p.name in _LEFT_BY_A_START or p.name.startswith((".", "failed-")) for p in folder.iterdir()
        )
        return "its negotiation never began" if is_bare else None
    if log.ending not in (None, SIGNED):
        code, abort = ending_of(log.path, trust), log.negotiation.abort
        # A third party may have given up while the provider's signature was on its way.
        is_sure = log.role is Role.CP or not log.signers or (abort and abort.sender is Role.CP)
        return f"its negotiation failed with {quoted(code)}" if is_sure else None
    # Without the seed it was finished once, so a log that ends early has been cut short.
    if is_unfinished(folder) and not (log.is_binding or log.is_in_doubt):
        return "its negotiation broke off before this side had signed"
    return None


def refuse_undecided(folder: Path) -> None:
    """Raise `InputError` if the folder may hold a deal that it cannot show yet."""
    if not is_unfinished(folder) or not (log := _log_in(folder)) or log.ending:
        return
    if log.is_in_doubt:
        raise InputError(
            f"{folder} is in doubt: the CDN has signed, and the provider may have. The next negotiation beside it "
            f"ends the doubt. Or {ASK_FOR_IT}"
        )
    if log.is_binding:
        raise InputError(f"{folder} is signed, but unfinished: run the same command there again")


def _log_in(folder: Path) -> OwnLog | None:
    """The folder's log, or None if it is damaged, which verifying will report."""
    try:
        return OwnLog.read(folder)
    except InputError:
        return None
