"""Counting the tariffs and postings that a serving provider has answered, since each answer tells a little."""

import logging
import threading
import time
from contextlib import suppress
from pathlib import Path

from qpq_protocol._util.folder import ANSWER
from qpq_protocol._util.text import counted, quoted
from qpq_protocol.audit.result import load_private, save_private
from qpq_protocol.errors import InputError
from qpq_protocol.node.failures import RefusedError
from qpq_protocol.protocol.rules import Refusal

_log = logging.getLogger(__name__)

_DAY = 86_400


class AnswerCount:
    """Counts a partner's answers in the last 24 hours, and refuses one negotiation's answer if it is too many.

    Each answer leaves a file in its negotiation's folder before it is worked out. So the count survives a restart,
    is shared by replicas, and includes answers that ended in no deal or in an abort.

    Args:
        folder: The negotiation's own folder. The others lie beside it.
        limit: The most answers in any 24 hours, or None for any number.
        turn: Shared by all of the partner's negotiations, so that two cannot miss each other.
    """

    def __init__(self, folder: Path, partner: str, limit: int | None, turn: threading.Lock) -> None:
        self._folder, self._partner, self._limit, self._turn = folder, partner, limit, turn

    def check(self) -> None:
        """Raise `RefusedError` if this negotiation would need an answer beyond the limit."""
        if self._limit and not (self._folder / ANSWER).exists():
            self._require_room(self.today())

    def take_one(self) -> None:
        """Count this negotiation's answer, once, or raise `RefusedError` if it is beyond the limit.

        The file is written before the others are counted. So two replicas may both refuse the last answer of a day,
        but cannot both give it.
        """
        path = self._folder / ANSWER
        with self._turn:
            if path.exists():
                return
            save_private(path, {"partner": self._partner, "time": time.time()})
            try:
                self._require_room((count := self.today()) - 1)
            except RefusedError:
                path.unlink()
                raise
        of = f", of at most {self._limit:,}" if self._limit else ""
        _log.info("answer %d to %s in 24 hours%s", count, quoted(self._partner), of)

    def _require_room(self, earlier: int) -> None:
        if self._limit and earlier >= self._limit:
            raise RefusedError(
                Refusal.ANSWERS_USED,
                f"{quoted(self._partner)} has had {counted(earlier, 'answer')} in the last 24 hours, and "
                f"max_answers_per_day is {self._limit:,}",
            )

    def today(self) -> int:
        """The number of answers that the partner has had in the last 24 hours."""
        since = time.time() - _DAY
        return sum(self._counts(path, since) for path in self._folder.parent.glob(f"*/{ANSWER}"))

    def _counts(self, path: Path, since: float) -> bool:
        with suppress(FileNotFoundError):
            if path.stat().st_mtime <= since:
                return False
            try:
                record = load_private(path, ANSWER)
                return bool(record["partner"] == self._partner and record["time"] > since)
            except (InputError, KeyError, TypeError):
                return True  # Damage must not buy an answer.
        return False
