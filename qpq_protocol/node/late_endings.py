"""Ending a negotiation that is in doubt, without running it again.

The provider signs last. If that message is lost, the provider has a deal and the CDN does not know. So in each
later negotiation the CDN's terms name those that it still doubts, and the provider's terms bring the message that
ended each: its signature, or an abort. The provider's `agreement.json` serves as well as its signature.
"""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from glob import escape
from itertools import islice
from pathlib import Path

from qpq_protocol._util.folder import AGREEMENT, LOG, SEED, is_unfinished
from qpq_protocol.audit.agreement import Agreement
from qpq_protocol.audit.journal import LOCK_SECONDS, Journal, ask_for
from qpq_protocol.audit.own_log import ASK_FOR_IT, OwnLog
from qpq_protocol.errors import InputError, VerificationError
from qpq_protocol.market.model import Role
from qpq_protocol.node import failures
from qpq_protocol.node.publisher import Publisher
from qpq_protocol.outcome import Outcome
from qpq_protocol.pki.chain import Chain
from qpq_protocol.pki.identity import Identity
from qpq_protocol.protocol.envelope import parse
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.opening import LATE_ENDINGS, MOST_IN_DOUBT
from qpq_protocol.protocol.rules import Rule, Violation
from qpq_protocol.protocol.states import Body, State
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb
from qpq_protocol.v1.service_pb2 import Envelope

_log = logging.getLogger(__name__)

_MOST_LOGS = 400
"""How many of its newest logs a node looks through. That is a year of nights, and takes seconds at most."""
_HANDOVER_SECONDS = 3.0
"""How long a server gets to let go of a folder in which it still waits for the provider."""


class LateEndings:
    """Ends, in the course of one negotiation, the earlier ones between the same nodes that are still in doubt.

    They are looked for beside its own folder, as in `nights/*`, and one level up, as in `nights/*/cdn`.

    Attributes:
        notes: What was ended, for the operator.
    """

    def __init__(self, folder: Path, role: Role, identity: Identity, *, keep_transcript: bool) -> None:
        self._folder, self._role, self._identity = folder, role, identity
        self._keep_transcript = keep_transcript
        self._delivered: list[Path] = []
        self.notes: list[str] = []

    def finish_from_agreement(self) -> Outcome | None:
        """Finish this very folder, if it is in doubt and the provider's `agreement.json` was copied into it.

        Raises:
            InputError: The agreement is damaged, or is that of another negotiation.
        """
        folder, path = self._folder, self._folder / AGREEMENT
        if not (path.exists() and lacks_only_the_last_message(OwnLog.read(folder))):
            return None
        with self._reopened(folder) as journal:
            if journal.past.is_in_doubt:
                negotiation = journal.past.negotiation
                try:
                    agreement = Agreement.load(path)
                    if agreement.payload != negotiation.signatures[Role.CDN].statement:
                        raise VerificationError(f"{path} is the agreement of another negotiation")
                    negotiation.accept_copied_signature(agreement.signatures[Role.CP])
                except (VerificationError, Violation) as error:
                    raise InputError(f"{error}. Take it out of {folder}, which is still in doubt") from None
                journal.record_copied_signature(agreement.signatures[Role.CP])
            return self._publish(journal)

    def attach(self, message: pb.Message, negotiation: Negotiation) -> None:
        """Add to the CDN's terms the negotiations that it doubts, or to the provider's the message that ended each."""
        if not message.HasField("terms") or not _is_offered(negotiation):
            return
        if self._role is Role.CDN:
            message.in_doubt.extend(self._doubted(negotiation))
        elif asked := set(negotiation.transcript.entries[-1].message.in_doubt[:MOST_IN_DOUBT]):
            message.late_endings.extend(
                ending.SerializeToString() for ending in self._endings(asked, negotiation)
            )

    def take(self, entry: Entry, negotiation: Negotiation) -> None:
        """Finish each folder whose ending the provider's terms have brought."""
        if self._role is Role.CP or (entry.sender, entry.body) != (Role.CP, Body.TERMS):
            return
        doubted, why = self._doubted(negotiation), "The provider did not say how it ended"
        for encoded in entry.message.late_endings[:MOST_IN_DOUBT]:
            with suppress(Violation):
                envelope = parse(Envelope, encoded, Rule.WELL_FORMED)
                if folder := doubted.pop(_negotiation_id(envelope), None):
                    try:
                        self._end(folder, envelope)
                    except (Violation, InputError, OSError) as error:
                        self.notes.append(f"{folder} is still in doubt: {error}.")
        self.notes += [f"{folder} is still in doubt. {why}: {ASK_FOR_IT}." for folder in doubted.values()]

    def close_delivered(self) -> None:
        """Finish the provider's folders whose last signature this negotiation's terms have delivered.

        Once the CDN has signed for these terms, it is known to hold what they brought.
        """
        for folder in filter(is_unfinished, self._delivered):
            with suppress(InputError, OSError), self._reopened(folder) as journal:
                self._publish(journal)

    def _doubted(self, negotiation: Negotiation) -> dict[bytes, Path]:
        doubted = (
            (log.negotiation.transcript.negotiation_id, log.path.parent)
            for log in self._logs(SEED)
            if log.is_in_doubt and _has_the_same_nodes(log, negotiation.transcript.chains)
        )
        return dict(islice(doubted, MOST_IN_DOUBT))

    def _end(self, folder: Path, envelope: Envelope) -> None:
        ask_for(folder)
        with self._reopened(folder, _HANDOVER_SECONDS) as journal:
            if not journal.past.is_in_doubt:
                return
            earlier = journal.past.negotiation
            entry = earlier.transcript.authenticate(envelope)
            Rule.TURN.require(failures.settles_doubt(entry), "its ending is not the provider's")
            earlier.check(entry)
            earlier.accept(entry)
            journal.record(entry)
            if earlier.abort:
                journal.seal(failures.code_name(entry.message.abort))
                self.notes.append(f"{folder} was in doubt. The provider never signed, so it holds no deal.")
            else:
                self._publish(journal)
                self.notes.append(f"{folder} was in doubt. The provider had signed, and it is now finished.")

    def _endings(self, asked: set[bytes], negotiation: Negotiation) -> Iterator[Envelope]:
        for log in self._logs(LOG, f"failed-*/{LOG}"):
            with suppress(Violation, InputError, OSError):
                named = _negotiation_id(log.envelopes[-1])
                if named in asked and _has_the_same_nodes(log, negotiation.transcript.chains):
                    asked.remove(named)
                    if ending := self._ending(log):
                        yield ending
            if not asked:
                return

    def _ending(self, log: OwnLog) -> Envelope | None:
        """The provider's message that ended an earlier negotiation: its signature or its abort, or else None.

        An unfinished one that it has not signed is cancelled here, and the new abort is returned.
        """
        folder, earlier = log.path.parent, log.negotiation
        if earlier.state is State.SIGNED:
            self._delivered.append(folder)
            return earlier.transcript.entries[-1].envelope
        if earlier.abort:
            return earlier.abort.envelope if failures.settles_doubt(earlier.abort) else None
        if log.ending or not is_unfinished(folder):
            return None
        with self._reopened(folder) as journal:
            if journal.past.is_binding or not journal.past.envelopes:  # It ended a moment ago.
                return None
            abort = pb.Message(abort=pb.Abort(code=pb.ERROR_CODE_CANCELLED))
            entry = journal.past.negotiation.transcript.signed_entry(abort, self._role, self._identity)
            journal.record(entry)
            journal.seal(failures.code_name(abort.abort))
        self.notes.append(
            f"{folder} was left unsigned, and is now cancelled, since the CDN was in doubt of it."
        )
        return entry.envelope

    @contextmanager
    def _reopened(self, folder: Path, wait: float = LOCK_SECONDS) -> Iterator[Journal]:
        """Open an unfinished folder's journal for the block. If the block seals it, the folder is finished for good."""
        journal = Journal(folder, self._role, self._identity, wait=wait)
        keep_blocks = True
        try:
            keep_blocks = self._keep_transcript or journal.past.negotiation.keeps_blocks
            yield journal
        finally:
            journal.close(finished=bool(journal.ending), keep_blocks=keep_blocks)

    def _publish(self, journal: Journal) -> Outcome:
        return Publisher(journal, journal.past.negotiation, self._role, None, with_policy=False).publish()

    def _logs(self, *marks: str) -> Iterator[OwnLog]:
        """This role's logs in the other folders that hold one of these files, newest first."""
        own, ages = self._folder.absolute(), {}
        for mark in marks:
            for path in (
                *own.parent.glob(f"*/{mark}"),
                *own.parent.parent.glob(f"*/{escape(own.name)}/{mark}"),
            ):
                with suppress(OSError):
                    ages[path.parent] = path.stat().st_mtime
        ages.pop(own, None)
        for folder in sorted(ages, key=ages.__getitem__, reverse=True)[:_MOST_LOGS]:
            try:
                log = OwnLog.read(folder)
            except (InputError, OSError):
                _log.info("%s cannot be read, so a doubt about it cannot be ended", folder)
                continue
            if log.role is self._role and log.envelopes:
                yield log


def lacks_only_the_last_message(log: OwnLog) -> bool:
    """Whether an agreement lies beside an unfinished log that never received the provider's signature."""
    folder = log.path.parent
    awaited = log.is_in_doubt or log.copied_signature is not None
    return awaited and is_unfinished(folder) and (folder / AGREEMENT).exists()


def _is_offered(negotiation: Negotiation) -> bool:
    return all(LATE_ENDINGS in hello.features for hello in negotiation.hellos.values())


def _negotiation_id(envelope: Envelope) -> bytes:
    return parse(pb.Message, envelope.payload, Rule.WELL_FORMED).negotiation_id


def _has_the_same_nodes(log: OwnLog, now: Mapping[Role, Chain]) -> bool:
    """Whether all of today's nodes took part in it. Some may have a new key under the old name, but not all."""
    try:
        then = log.negotiation.transcript.chains
    except InputError:
        return False
    if not now.keys() <= then.keys():
        return False
    keys = {role: then[role].key == chain.key for role, chain in now.items()}
    return any(keys.values()) and all(keys[role] or then[role].name == now[role].name for role in now)
