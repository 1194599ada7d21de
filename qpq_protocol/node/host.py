"""A party that a server negotiates for, in a new folder each time."""

import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

from qpq_protocol._util.files import sync_folder
from qpq_protocol._util.folder import AGREEMENT, SEED, WANTED, is_unfinished
from qpq_protocol._util.lock import FolderInUse
from qpq_protocol.audit.journal import ask_for, is_staged, locked
from qpq_protocol.audit.own_log import OwnLog
from qpq_protocol.audit.signers import PARTIES
from qpq_protocol.errors import InputError
from qpq_protocol.market.model import Role
from qpq_protocol.node.answers import AnswerCount
from qpq_protocol.node.late_endings import lacks_only_the_last_message
from qpq_protocol.node.link import Link
from qpq_protocol.node.parties import PartyNode
from qpq_protocol.node.run import Node
from qpq_protocol.node.session import SIGNING
from qpq_protocol.node.windows import OverlapGuard
from qpq_protocol.outcome import Outcome
from qpq_protocol.pki.chain import Chain
from qpq_protocol.pki.identity import Identity
from qpq_protocol.pki.trust import Trust
from qpq_protocol.transport.endpoint import Inbox


@dataclass(frozen=True)
class Served:
    """How one of a server's negotiations ended.

    Attributes:
        partner: The name that the server knows the partner by.
        folder: This negotiation's output folder.
        outcome: What was signed, or None after an error.
        error: What `Peer.negotiate` would have raised, or None.
        answers_today: For a provider under a tariff or the savings method, how many answers this partner has had
            in the last 24 hours, declined ones too. Otherwise None.
    """

    partner: str
    folder: Path
    outcome: Outcome | None
    error: Exception | None
    answers_today: int | None = None


@dataclass(frozen=True)
class Host:
    """All that a server needs in order to answer one partner's calls."""

    _node: Node

    @property
    def identity(self) -> Identity:
        return self._node.identity

    @property
    def trust(self) -> Trust:
        """Who may call."""
        return self._node.trust[self._node.caller]

    @property
    def out(self) -> Path:
        """The folder that holds one folder for each negotiation."""
        return self._node.out

    def ask_for(self, tag: str) -> bool:
        """Whether that negotiation is free to run here. Another server that holds it is asked to let go.

        Its caller has come here, so the call that the other server waits on is dead.
        """
        for folder in filter(is_unfinished, self._folders(tag)):
            try:
                with suppress(OSError), locked(folder):
                    pass
            except FolderInUse:
                ask_for(folder)
                return False
        return True

    def is_wanted(self, tag: str) -> bool:
        """Whether that negotiation's folder has been asked for."""
        return any((folder / WANTED).exists() for folder in self._folders(tag))

    def answer(
        self,
        partner: str,
        tag: str,
        inbox: Inbox,
        cancel: threading.Event,
        make_guard: Callable[..., OverlapGuard],
        turn: threading.Lock,
    ) -> Served | None:
        """Run one negotiation. `tag` names its folder, and is the same when the caller resumes.

        Returns None if there was none to run: it has already ended, or another server is running it.
        """
        folders = self._folders(tag)
        resumed = next(filter(is_unfinished, folders), None)
        if not resumed and (finished := [folder for folder in folders if (folder / AGREEMENT).exists()]):
            self._send_receipt(finished[0], inbox)
            return None
        folder = resumed or self.out / f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{tag}"
        guard = make_guard(folder, self._node.caller, turn=turn)
        answers = self._answer_count(folder, partner, turn)
        try:
            self._node.check_certificates(listening=True)
            outcome = self._run(folder, inbox, cancel, guard, answers)
        except FolderInUse:
            return None
        except _CannotResume as refusal:
            return Served(partner, _abandon_unless_signed(folder), None, refusal.error)
        except Exception as error:
            return Served(partner, folder, None, error, answers.today() if answers else None)
        outcome = replace(outcome, notes=(*outcome.notes, *guard.warnings))
        return Served(partner, folder, outcome, None, answers.today() if answers else None)

    def _answer_count(self, folder: Path, partner: str, turn: threading.Lock) -> AnswerCount | None:
        node = self._node
        if not (isinstance(node, PartyNode) and node.role is Role.CP and node.mandate.method.answer_state):
            return None
        limit = node.limits.max_answers_per_day or node.mandate.method.answers_per_day
        return AnswerCount(folder, partner, limit, turn)

    def unfinished(self) -> list[Path]:
        return sorted(seed.parent for seed in self.out.glob(f"*/{SEED}"))

    def finish(self, partner: str, folder: Path, is_another: Callable[[Chain], bool]) -> Served | None:
        """Write out a folder that holds both signatures and no seal. Returns None for any other.

        Raises:
            FolderInUse: It is being finished already.
        """
        try:
            log = OwnLog.read(folder)
            is_signed = len(log.signers) == len(PARTIES) or lacks_only_the_last_message(log)
            if log.ending or not is_signed or log.role is not self._node.role:
                return None
            if is_another(log.negotiation.transcript.chains[self._node.caller]):
                return None
            if (folder / AGREEMENT).exists() and log.chain and log.chain.key != self.identity.chain.key:
                return None  # Only the seal is missing, which needs the earlier key.
            nobody = Inbox()
            nobody.close()
            return Served(partner, folder, self._run(folder, nobody, None, None, offline=True), None)
        except FolderInUse:
            raise
        except Exception as error:
            cause = error.error if isinstance(error, _CannotResume) else error
            return Served(partner, folder, None, cause) if is_unfinished(folder) else None

    def _folders(self, tag: str) -> list[Path]:
        return sorted(self.out.glob(f"*-{tag}"))

    def _run(
        self,
        folder: Path,
        inbox: Inbox,
        cancel: threading.Event | None,
        guard: OverlapGuard | None,
        answers: AnswerCount | None = None,
        *,
        offline: bool = False,
    ) -> Outcome:
        """Run the negotiation in a folder. If the tables have changed and a signature may exist, go on without them."""
        node, resuming = self._node, is_unfinished(folder)
        tableless = Node(node.role, node.identity, node.trust, node.out, node.limits, node.keep_transcript)
        for runner in (node, tableless):
            link = Link(node.caller, inbox)
            try:
                return runner.run(
                    folder,
                    [link],
                    first_wait=node.limits.timeout,
                    progress=None,
                    cancel=cancel,
                    guard=guard,
                    answers=answers,
                    offline=offline,
                )
            except InputError as error:
                if not resuming or link.stream or link.met or isinstance(error, FolderInUse):
                    raise
                refusal = _CannotResume(error)
            if not _may_be_signed(folder):
                break
        raise refusal

    def _send_receipt(self, folder: Path, inbox: Inbox) -> None:
        """Tell a caller that this side holds the last signature, which is all that it has come back to hear."""
        link = Link(self._node.caller, inbox)
        if link.renew(threading.Event()):
            link.send_sync(self._node.role, OwnLog.read(folder).negotiation.transcript, b"")
            link.drop(flush=True)


class _CannotResume(Exception):
    """An unfinished folder was refused before anything was said to the caller."""

    def __init__(self, error: InputError) -> None:
        super().__init__(error)
        self.error = error


def _may_be_signed(folder: Path) -> bool:
    """Whether the statement is complete, so that a signature exists or may be on its way."""
    try:
        log = OwnLog.read(folder)
        return bool(log.signers) or log.negotiation.state in SIGNING
    except InputError:
        return is_staged(folder) or (folder / AGREEMENT).exists()


def _abandon_unless_signed(folder: Path) -> Path:
    """Rename a folder to `...-abandoned` unless it may be signed, and return where it is now.

    With the folder out of the way, the caller learns to start afresh.
    """
    with suppress(FolderInUse, OSError), locked(folder):
        if not _may_be_signed(folder):
            folder = folder.rename(folder.with_name(f"{folder.name}-abandoned"))
            sync_folder(folder.parent)
    return folder
