"""Running a node in an output folder, from opening the folder to leaving it finished or fit to resume."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from qpq_protocol.audit.journal import SIGNED, Journal, needs_no_tables
from qpq_protocol.audit.views import LATEST_VERSION
from qpq_protocol.compute.cluster import Cluster, interrupted_by
from qpq_protocol.compute.workers import Threads, Workers
from qpq_protocol.limits import Limits
from qpq_protocol.market.model import Role, counterparty
from qpq_protocol.node.answers import AnswerCount
from qpq_protocol.node.deadlines import Deadlines
from qpq_protocol.node.late_endings import LateEndings
from qpq_protocol.node.link import Link
from qpq_protocol.node.publisher import Publisher
from qpq_protocol.node.roles import Speakers
from qpq_protocol.node.session import Session
from qpq_protocol.node.telemetry import observed
from qpq_protocol.node.windows import WindowGuard, ended_window
from qpq_protocol.outcome import Outcome, Progress
from qpq_protocol.pki.chain import CertificateError, Chain
from qpq_protocol.pki.identity import Identity
from qpq_protocol.pki.trust import Trust
from qpq_protocol.protocol.author import MessageAuthor
from qpq_protocol.protocol.draft import Secrets
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.rules import NAMES

_log = logging.getLogger(__name__)

OnProgress = Callable[[Progress], object]

_UNCONFIRMED = (
    "The other side has not confirmed that it holds the last signature. "
    "If it is in doubt, it gets the signature in the next negotiation, or when both run the same command again."
)


class Writer(NamedTuple):
    """What writes a node's messages, and what writes its results."""

    author: MessageAuthor
    conclude: Callable[[Negotiation, Outcome, Path], Outcome]
    """Writes the node's own files into a folder, and adds what it knows to the public outcome.

    It is called before the signatures, as soon as the statement is complete. The files stay out of sight until
    both parties have signed.
    """


class Node:
    """A participant, which runs a negotiation in an output folder.

    A plain `Node` is a party without its tables. It hands over and takes in signatures, and aborts if its turn
    to say anything else comes. `PartyNode` and `MediatorNode` add a `Writer`, and so can negotiate.

    Args:
        trust: Who may speak in each of the other roles.
        out: The output folder. A server makes one inside it for each negotiation.
    """

    log_version = LATEST_VERSION
    workers: int | Cluster | None = None
    """A number of threads, a cluster, or None for one thread a core."""

    def __init__(
        self,
        role: Role,
        identity: Identity,
        trust: dict[Role, Trust],
        out: Path,
        limits: Limits,
        keep_transcript: bool,
    ) -> None:
        self.role, self.identity, self.trust = role, identity, trust
        self.out, self.limits, self.keep_transcript = out, limits, keep_transcript

    @property
    def remote(self) -> Role:
        """Who is at the other end of a party's link."""
        return Role.MEDIATOR if Role.MEDIATOR in self.trust else counterparty(self.role)

    @property
    def caller(self) -> Role:
        """Who may call a party that listens."""
        return self.remote

    def writer(self, workers: Workers, secrets: Secrets, *, listening: bool) -> Writer | None:
        """The writer for one negotiation, or None for a party without its tables."""
        return None

    def check_certificates(self, *, listening: bool) -> None:
        """Raise unless the identity and the trust are usable now. An open connection can outlive its certificates."""
        self.identity.check(listening=listening)
        for trust in self.trust.values():
            trust.check_usable()

    @property
    def returns_policy(self) -> bool:
        """Whether its outcomes hold the policy."""
        return False

    def open_workers(self) -> AbstractContextManager[Workers]:
        return nullcontext(self.workers) if isinstance(self.workers, Cluster) else Threads(self.workers)

    def run(
        self,
        out: Path,
        links: Sequence[Link],
        *,
        first_wait: float | None,
        progress: OnProgress | None,
        cancel: threading.Event | None,
        guard: WindowGuard | None = None,
        answers: AnswerCount | None = None,
        offline: bool = False,
    ) -> Outcome:
        """Negotiate in `out`, or go on with the negotiation that it holds.

        Args:
            guard: In place of the one that refuses only a window that has ended.
            answers: For a serving provider, its count of answers to this partner.
            offline: The links lead nowhere, so it does not matter whether the certificates are still good.
        """
        listening = links[0].source.listening
        if not offline:
            self.check_certificates(listening=listening)
        late_endings = LateEndings(out, self.role, self.identity, keep_transcript=self.keep_transcript)
        if copied := late_endings.finish_from_agreement():
            return replace(copied, confirmed=True)
        journal = Journal(out, self.role, self.identity, self.log_version)
        confirmed, keep_blocks = False, self.keep_transcript
        if journal.past.envelopes and first_wait is None:
            first_wait = self.limits.timeout
        deadlines = Deadlines(self.limits, first_wait, cancel)
        try:
            with (
                self.open_workers() as workers,
                interrupted_by(deadlines.check_computing),
                observed(self.role, progress) as observation,
            ):
                writer = None
                if not needs_no_tables(journal.past):
                    writer = self.writer(workers, journal.secret, listening=listening)
                speakers = Speakers(self.trust)
                negotiation = Negotiation(
                    partial(self._admit, journal, speakers, offline),
                    workers if writer else None,
                    lambda: time.time() + self.limits.clock_skew,
                )
                author = writer.author if writer else None
                conclude = partial(_conclude, speakers, writer, negotiation) if writer else None
                publisher = Publisher(
                    journal, negotiation, self.role, conclude, with_policy=self.returns_policy
                )
                session = Session(
                    *(negotiation, self.role, author, self.identity, journal, links, deadlines),
                    progress=observation.on_round,
                    stage=publisher.stage,
                    guard=guard or WindowGuard(),
                    answers=answers,
                    late_endings=late_endings,
                )
                try:
                    session.negotiate()
                    outcome = observation.outcome = publisher.publish()
                    keep_blocks |= negotiation.keeps_blocks
                    confirmed = session.await_receipts(self.limits)
                    late_endings.close_delivered()
                finally:
                    observation.met_at = deadlines.met_at
                    session.hang_up()
        finally:
            finished = bool(journal.ending) and (confirmed or journal.ending != SIGNED)
            journal.close(finished=finished, keep_blocks=keep_blocks)
        _log.info(
            "negotiation %s: %s after %d rounds", outcome.negotiation_id, outcome.status, outcome.rounds
        )
        notes = late_endings.notes + ([] if confirmed else [_UNCONFIRMED])
        if window := ended_window(outcome):
            notes.append(
                f"This deal's window, {window}, has ended. For a new deal, negotiate in another folder."
            )
        return replace(outcome, confirmed=confirmed, notes=(*outcome.notes, *notes))

    def _admit(self, journal: Journal, speakers: Speakers, offline: bool, role: Role, chain: Chain) -> None:
        if role is self.role:
            if chain.sha256 != journal.chain.sha256:
                raise CertificateError(f"{chain} speaks as {NAMES[role]}, which is this side's role")
        elif role not in self.trust:
            raise CertificateError("no third party takes part in this negotiation")
        elif not offline:
            # What this side has signed stays good when a certificate expires.
            speakers.admit(role, chain, journal.past.written if journal.past.is_binding else None)


def _conclude(
    speakers: Speakers, writer: Writer, negotiation: Negotiation, public: Outcome, folder: Path
) -> Outcome:
    return speakers.noted(writer.conclude(negotiation, public, folder))
