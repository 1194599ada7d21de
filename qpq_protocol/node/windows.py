"""Guarding the hours for which a deal holds: they must not be over, and a server watches for two deals on them."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, Self

from qpq_protocol._util.folder import AGREEMENT, is_unfinished
from qpq_protocol._util.lock import FolderInUse, FolderLock
from qpq_protocol.audit.agreement import Agreement
from qpq_protocol.audit.own_log import OwnLog
from qpq_protocol.errors import InputError, TransportError, VerificationError
from qpq_protocol.market.model import Role
from qpq_protocol.market.terms import Terms
from qpq_protocol.node.failures import RefusedError
from qpq_protocol.outcome import Outcome
from qpq_protocol.pki.chain import Chain
from qpq_protocol.protocol.rules import Refusal

_log = logging.getLogger(__name__)

_LOCK_SECONDS = 30.0


class Window(NamedTuple):
    """From when until when a deal holds. One may start at the moment when another ends."""

    start: datetime
    end: datetime

    @classmethod
    def of(cls, joint: Terms) -> Self:
        assert joint.valid_from
        return cls(joint.valid_from, joint.valid_from + joint.valid_for)

    @property
    def has_ended(self) -> bool:
        return self.end <= datetime.now(UTC)

    def overlaps(self, other: "Window") -> bool:
        return self.start < other.end and other.start < self.end

    def __str__(self) -> str:
        return f"{self.start:%F %T} to {self.end:%F %T} UTC"


def ended_window(outcome: Outcome) -> Window | None:
    """The outcome's window, if it is over. A signed folder may be finished days after it was signed."""
    start, end = outcome.valid_from, outcome.valid_until
    return window if start and end and (window := Window(start, end)).has_ended else None


class WindowGuard:
    """Decides whether a party may commit itself to a window. This one refuses only a window that has ended."""

    def check(self, window: Window) -> None:
        """Raise `RefusedError` to end the negotiation. It is called as soon as the terms have met."""
        if window.has_ended:
            raise RefusedError(
                Refusal.WINDOW_ENDED,
                f"this negotiation is for {window}, which has ended, so nothing was signed. "
                "Run both sides again to start afresh",
            )

    def signing(self, window: Window) -> AbstractContextManager[None]:
        """`check` again, for a block that signs a deal and puts the signature on disk."""
        self.check(window)
        return nullcontext()


class OverlapGuard(WindowGuard):
    """A `WindowGuard` that also looks for overlapping deals with the same partner, in the folders beside its own.

    A deal counts from the moment when this side has signed it, even while the outcome is in doubt.

    Args:
        folder: The negotiation's own folder.
        partner: The partner's role.
        is_another: Tells the certificate of another partner, whose folders may lie in the same place.
        refuse: Whether an overlap ends the negotiation, or only gives a warning.
        turn: Shared by all of the partner's negotiations, so that two cannot miss each other.
    """

    def __init__(
        self,
        folder: Path,
        partner: Role,
        is_another: Callable[[Chain], bool],
        *,
        refuse: bool,
        turn: threading.Lock,
    ) -> None:
        self._folder, self._partner, self._is_another = folder, partner, is_another
        self._refuse, self._turn = refuse, turn
        self.warnings: list[str] = []

    def check(self, window: Window) -> None:
        super().check(window)
        if self._refuse and (overlap := self._find_overlap(window)):
            raise RefusedError(
                Refusal.WINDOW_TAKEN, f"{overlap}, and this server refuses a second deal for the same hours"
            )

    @contextmanager
    def signing(self, window: Window) -> Iterator[None]:
        with self._turn, self._other_servers_kept_out():
            self.check(window)
            overlap = None if self._refuse else self._find_overlap(window)
            yield
        if overlap:
            _log.warning("%s", overlap)
            self.warnings.append(
                f"Note that {overlap}. Settle them together, so that no request is paid twice."
            )

    def _other_servers_kept_out(self) -> AbstractContextManager[object]:
        try:
            return FolderLock(self._folder.parent, _LOCK_SECONDS) if self._refuse else nullcontext()
        except FolderInUse as error:  # It will pass, so the negotiation must stay fit to resume.
            raise TransportError(str(error), "TIMEOUT") from None

    def _find_overlap(self, window: Window) -> str | None:
        for folder in sorted(self._folder.parent.iterdir(), reverse=True):
            deal = None if folder == self._folder else self._deal_in(folder)
            if deal and deal.window.overlaps(window) and not self._is_another(deal.partner):
                return f"the window {window} overlaps that of the deal in {folder}, {deal.window}"
        return None

    def _deal_in(self, folder: Path) -> "_Deal | None":
        try:
            if is_unfinished(folder):
                return _logged_deal(folder, self._partner)
            if (path := folder / AGREEMENT).exists():
                return _agreed_deal(path, path.stat().st_mtime_ns, self._partner)
        except (InputError, VerificationError, OSError):
            _log.warning("%s cannot be read, so an overlap with it would go unnoticed", folder)
        return None


class _Deal(NamedTuple):
    """The hours of a signed deal, and the certificate of the other party to it."""

    window: Window
    partner: Chain


@lru_cache(maxsize=1 << 14)
def _agreed_deal(path: Path, _modified: int, partner: Role) -> _Deal | None:
    agreement = Agreement.load(path)
    return (
        _Deal(Window.of(agreement.terms), agreement.chains[partner]) if agreement.statement.agreed else None
    )


def _logged_deal(folder: Path, partner: Role) -> _Deal | None:
    log = OwnLog.read(folder)
    if not log.is_binding or log.negotiation.abort or not log.negotiation.statement.agreed:
        return None
    return _Deal(Window.of(log.negotiation.joint.terms), log.negotiation.transcript.chains[partner])
