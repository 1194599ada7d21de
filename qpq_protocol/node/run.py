"""Running a node in an output folder, from opening the folder to leaving it finished or fit to resume."""

import logging
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Generic, TypeVar

from qpq_protocol._util.files import write_new
from qpq_protocol._util.folder import AGREEMENT
from qpq_protocol.audit.agreement import Agreement
from qpq_protocol.audit.journal import SIGNED, Journal
from qpq_protocol.audit.result import load_result, save_result
from qpq_protocol.compute.cluster import Cluster
from qpq_protocol.compute.workers import Threads, Workers
from qpq_protocol.limits import Limits
from qpq_protocol.market.model import Role
from qpq_protocol.node.deadlines import Deadlines
from qpq_protocol.node.link import Link
from qpq_protocol.node.session import Session
from qpq_protocol.node.telemetry import observed
from qpq_protocol.outcome import Outcome, Progress
from qpq_protocol.pki.chain import CertificateError, Chain
from qpq_protocol.pki.identity import Identity
from qpq_protocol.pki.trust import Trust
from qpq_protocol.protocol.author import MessageAuthor
from qpq_protocol.protocol.draft import Secrets
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.rules import NAMES

_log = logging.getLogger(__name__)
_S = TypeVar("_S", bound=MessageAuthor)

OnProgress = Callable[[Progress], object]

_UNCONFIRMED = (
    "The other side has not confirmed that it holds the last signature. "
    "If it reports the outcome as in doubt, run the same command again on both sides."
)


class Node(ABC, Generic[_S]):
    """What differs between a party and a third party is who speaks, and what is kept at the end."""

    role: Role
    identity: Identity
    trust: dict[Role, Trust]
    """Who may speak in each of the other roles."""
    out: Path
    """The output folder. A server makes one inside it for each negotiation."""
    limits: Limits
    keep_transcript: bool
    log_version: int
    workers: int | Cluster | None
    """A number of threads, a cluster, or None for one thread a core."""

    @abstractmethod
    def author(self, workers: Workers, secrets: Secrets, *, listening: bool) -> _S: ...

    @abstractmethod
    def conclude(self, author: _S, negotiation: Negotiation, public: Outcome, folder: Path) -> Outcome:
        """Write this node's own files into `folder`, and add what it knows to the public outcome."""

    def check_certificates(self, *, listening: bool) -> None:
        """An open connection outlives its certificates, so every negotiation checks them anew."""
        self.identity.check(listening=listening)
        for trust in self.trust.values():
            trust.check_usable()

    def run(
        self,
        out: Path,
        links: Sequence[Link],
        *,
        first_wait: float | None,
        progress: OnProgress | None,
        cancel: threading.Event | None,
    ) -> Outcome:
        listening = links[0].source.listening
        self.check_certificates(listening=listening)
        journal = Journal(out, self.role, self.identity, self.log_version)
        confirmed, keep_blocks = False, self.keep_transcript
        try:
            with self._open_workers() as workers, observed(self.role, progress) as observation:
                negotiation = Negotiation(self._admit, workers, lambda: time.time() + self.limits.clock_skew)
                author = self.author(workers, journal.secret, listening=listening)
                if journal.past and first_wait is None:
                    first_wait = self.limits.timeout
                deadlines = Deadlines(self.limits, first_wait, cancel)
                session = Session(
                    negotiation, author, self.identity, journal, links, deadlines, observation.on_round
                )
                try:
                    session.negotiate()
                    outcome = self._publish(author, negotiation, journal)
                    observation.outcome = outcome
                    keep_blocks |= negotiation.keeps_blocks
                    confirmed = session.await_receipts(self.limits)
                finally:
                    session.hang_up()
        finally:
            failed = journal.ending not in (None, SIGNED)
            journal.close(finished=confirmed or failed, keep_blocks=keep_blocks)
        _log.info(
            "negotiation %s: %s after %d rounds", outcome.negotiation_id, outcome.status, outcome.rounds
        )
        return outcome if confirmed else replace(outcome, notes=(*outcome.notes, _UNCONFIRMED))

    def _open_workers(self) -> AbstractContextManager[Workers]:
        return nullcontext(self.workers) if isinstance(self.workers, Cluster) else Threads(self.workers)

    def _publish(self, author: _S, negotiation: Negotiation, journal: Journal) -> Outcome:
        if journal.ending:
            on_cluster = isinstance(self.workers, Cluster)
            return load_result(journal.folder, with_policy=self.role is Role.CP and not on_cluster)
        agreement = Agreement.of(negotiation)
        with journal.publishing() as folder:
            outcome = self.conclude(author, negotiation, agreement.outcome, folder)
            save_result(folder, self.role, outcome)
            write_new(folder / AGREEMENT, agreement.encode())
        journal.seal(SIGNED)
        return outcome

    def _admit(self, role: Role, chain: Chain) -> None:
        if role is self.role:
            if chain.sha256 != self.identity.chain.sha256:
                raise CertificateError(f"{chain} speaks as {NAMES[role]}, which is this side's role")
        elif role in self.trust:
            self.trust[role].check(chain)
        else:
            raise CertificateError("no third party takes part in this negotiation")
