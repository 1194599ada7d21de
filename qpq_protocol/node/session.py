"""One negotiation from start to end: speak in turn, judge what arrives, and write it down before acting.

Every node keeps the same transcript, and the referee says whose turn it is. A session is a loop of three steps:
speak if it is this node's turn and no other node holds more; otherwise take one frame; then send each link what it
lacks. A message reaches the disk before it is sent, so a node never signs two messages for one place. To resume, the
session reads its log back through the same referee, and the loop goes on. A broken call is only a link that is
behind, so reconnecting and relaying need no code of their own.
"""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from qpq_protocol.audit.journal import Journal
from qpq_protocol.errors import InDoubtError, InputError, NegotiationError
from qpq_protocol.limits import Limits
from qpq_protocol.market.model import Role
from qpq_protocol.node import failures
from qpq_protocol.node.answers import AnswerCount
from qpq_protocol.node.deadlines import Deadlines
from qpq_protocol.node.late_endings import LateEndings
from qpq_protocol.node.link import Link
from qpq_protocol.node.windows import Window, WindowGuard
from qpq_protocol.outcome import Progress
from qpq_protocol.pki.identity import Identity
from qpq_protocol.progress import activity
from qpq_protocol.protocol.author import MessageAuthor
from qpq_protocol.protocol.frames import decode_frame, message_frames
from qpq_protocol.protocol.manifest import check_block, describe_block
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.rules import NAMES, Rule, Violation
from qpq_protocol.protocol.states import MethodState, State
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb
from qpq_protocol.v1.service_pb2 import Envelope

_log = logging.getLogger(__name__)

SIGNING = (State.CDN_SIGNATURE, State.CP_SIGNATURE)

_TRUST_THE_OLD = (
    ". If the other side has renewed its certificate, trust the earlier one as well until this has ended"
)


@dataclass
class _Arrival:
    """A message whose blocks are still coming."""

    link: Link
    entry: Entry
    blocks: int = 0


class Session:
    """Runs one node's side of a negotiation over its links, from the journal's last record to the end.

    Args:
        author: None where the tables are not at hand. Then the referee has no workers either.
        stage: Puts this node's results on disk. It is called before this node signs or relays a signature.
        guard: Decides whether a party may commit itself to the deal's window.
        answers: For a serving provider, its count of answers to this partner.
        late_endings: Adds to the terms what ends an earlier negotiation that is in doubt, and acts on it.
    """

    def __init__(
        self,
        negotiation: Negotiation,
        role: Role,
        author: MessageAuthor | None,
        identity: Identity,
        journal: Journal,
        links: Sequence[Link],
        deadlines: Deadlines,
        *,
        progress: Callable[[Progress], object],
        stage: Callable[[], object],
        guard: WindowGuard,
        answers: AnswerCount | None,
        late_endings: LateEndings,
    ) -> None:
        self._negotiation, self._transcript = negotiation, negotiation.transcript
        self._author, self._role, self._identity = author, role, identity
        self._stage, self._guard, self._answers = stage, guard, answers
        self._late_endings = late_endings
        self._is_prepared = self._is_staged = self._window_is_checked = False
        self._journal, self._links, self._deadlines, self._progress = journal, links, deadlines, progress
        self._blocks: list[Sequence[bytes]] = []
        self._arrival: _Arrival | None = None
        self._suspect: tuple[Role, Entry | None] = self._role, None
        """Whose message is being judged, and the message once its signature has been verified."""

    def negotiate(self) -> None:
        """Return with both signatures on disk, or raise."""
        self._replay()
        try:
            while self._negotiation.speaker:
                self._deadlines.check()
                if self._negotiation.state in SIGNING and not self._is_staged:
                    self._stage()
                    self._is_staged = True
                    self._deadlines.note_progress()
                elif self._negotiation.speaker is self._role and self._is_level():
                    self._speak()
                else:
                    self._listen()
                self._share()
            failures.raise_unless_signed(self._negotiation)
        except Exception as error:
            self._fail(error)
        self._journal.commit()
        for link in self._links:
            link.send_sync(self._role, self._transcript, self._ticket)

    def await_receipts(self, limits: Limits) -> bool:
        """Stay available for a while to any node that may lack the last signature. True once none does."""
        self._deadlines.wait_at_most(min(limits.receipt_timeout, limits.timeout))
        with suppress(NegotiationError, Violation):
            while self._unconfirmed():
                self._deadlines.check()
                self._listen()
                self._share()
        return not self._unconfirmed()

    def hang_up(self) -> None:
        for link in self._links:
            link.drop(flush=True)

    @property
    def _ticket(self) -> bytes:
        return self._journal.secret("ticket")[:16]

    def _unconfirmed(self) -> bool:
        return any(link.held < len(self._transcript) for link in self._links)

    def _is_level(self) -> bool:
        """Whether every other node has been heard from, and holds no more messages than this one.

        Until then, the message that is due may be one that this node has already signed.
        """
        return all(link.met and link.claimed <= len(self._transcript) for link in self._links)

    def _replay(self) -> None:
        block_store = self._journal.block_store
        for envelope in self._journal.past.envelopes:
            try:
                entry = self._transcript.authenticate(envelope)
                self._negotiation.check(entry)
                listed = self._listed(entry)
                blocks = block_store.claim(block.size for block in listed)
                for block, content in zip(listed, blocks, strict=True):
                    check_block(block, content)
                self._accept(entry, blocks, recalled=entry.sender is self._role)
            except Violation as error:
                advice = _TRUST_THE_OLD if error.rule is Rule.TRUSTED else ""
                raise InputError(f"cannot resume from {self._journal.folder}: {error}{advice}") from None
            for link in self._links:
                if self._comes_from(link, entry.sender):
                    link.note_received(entry, len(self._transcript))
        block_store.drop_unclaimed()
        if self._negotiation.state is State.SIGNED and self._role is not Role.MEDIATOR:
            for link in self._links:
                link.source.caller = (
                    None  # The partner may fetch the last signature with a renewed certificate.
                )
        if self._transcript.entries:
            _log.info("resuming after %d messages", len(self._transcript))
        self._deadlines.note_progress()

    def _speak(self) -> None:
        self._suspect, state = (self._role, None), self._negotiation.state
        if not self._author:
            raise InputError(
                "the tables or the settings changed before this side had signed, so it has withdrawn"
            )
        if state in SIGNING and self._negotiation.statement.agreed:
            with self._guard.signing(Window.of(self._negotiation.joint.terms)):
                self._say(self._author)
                self._journal.commit()
            return
        if isinstance(state, MethodState) and self._role is not Role.MEDIATOR and not self._window_is_checked:
            self._guard.check(Window.of(self._negotiation.joint.terms))
            self._window_is_checked = True
            if self._answers:
                self._answers.check()
        if (
            self._answers
            and isinstance(state, MethodState)
            and state is self._negotiation.joint.method.answer_state
        ):
            self._answers.take_one()
        self._say(self._author)

    def _say(self, author: MessageAuthor) -> None:
        with activity("Computing this side's message"):
            draft, block_store = author.draft(self._negotiation), self._journal.block_store
            for content in draft.blocks:
                block_store.append(content)
                draft.message.blocks.append(describe_block(content))
        self._late_endings.attach(draft.message, self._negotiation)
        entry = self._transcript.signed_entry(draft.message, self._role, self._identity)
        self._negotiation.check(entry)
        self._record(entry, block_store.claim(block.size for block in entry.message.blocks))

    def _listen(self) -> None:
        """Handle one frame, or wait a moment for one."""
        self._negotiation.prepare()
        for link in self._links:
            if link.renew(self._deadlines.wake):
                self._forget_arrival(link)
                self._journal.commit()
                link.send_sync(self._role, self._transcript, self._ticket)
            if link.stream and (encoded := link.stream.poll()) is not None:
                self._take_frame(link, encoded)
                return
        if self._author and not self._is_prepared:  # Meanwhile the connection is being made.
            self._author.prepare()
            self._is_prepared = True
            self._deadlines.note_progress()
            return
        self._deadlines.check_silence(self._links)
        self._deadlines.pause()

    def _take_frame(self, link: Link, encoded: bytes) -> None:
        self._suspect = link.remote, None
        frame, arrival = decode_frame(encoded), self._arrival
        content = frame.WhichOneof("content")
        if arrival and arrival.link is link:
            if content != "blocks":
                raise Violation(Rule.FRAME_ORDER, "a block was due")
            self._take_blocks(arrival, frame.blocks.contents)
        elif content == "sync":
            Rule.FRAME_ORDER.require(
                not link.synced or self._negotiation.state is State.SIGNED, "a second Sync came"
            )
            link.take_sync(frame.sync, self._transcript)
            self._deadlines.note_contact()
        elif content == "envelope" and link.synced:
            self._take_envelope(link, frame.envelope)
        else:
            Rule.FRAME_ORDER.require(False, f"{'an envelope' if link.synced else 'a Sync'} was due")

    def _take_envelope(self, link: Link, envelope: Envelope) -> None:
        entry = self._transcript.authenticate(envelope)
        resent = entry.body != "abort" and entry.message.sequence < link.claimed
        if resent and entry.message.sequence < len(self._transcript) and len(self._links) > 1:
            link.drop()  # Both parties are restoring the same lost message. A new call starts further on.
            return
        expected = self._comes_from(link, entry.sender)
        self._suspect = link.remote, entry  # Whoever relays a message answers for its place.
        Rule.TURN.require(
            expected or resent, f"a message by {NAMES[entry.sender]} came from {NAMES[link.remote]}"
        )
        if link.stream and link.stream.client and entry.sender is link.remote:
            Rule.TLS_SIGNER.require(
                entry.chain.sha256 == link.stream.client.sha256, "the signer is not the TLS peer"
            )
        self._negotiation.check(entry)
        if self._arrival and entry.body != "abort":
            raise Violation(Rule.TURN, "a message came while another was still arriving")
        self._arrival = _Arrival(link, entry)
        self._take_arrival_if_whole(self._arrival)

    def _take_blocks(self, arrival: _Arrival, contents: Sequence[bytes]) -> None:
        listed = arrival.entry.message.blocks[arrival.blocks : arrival.blocks + len(contents)]
        if not 0 < len(contents) == len(listed):
            raise Violation(Rule.FRAME_ORDER, "a frame holds no block, or more than are due")
        self._suspect = arrival.link.remote, arrival.entry
        for block, content in zip(listed, contents, strict=True):
            check_block(block, content)
            self._journal.block_store.append(content)
        arrival.blocks += len(contents)
        self._take_arrival_if_whole(arrival)

    def _take_arrival_if_whole(self, arrival: _Arrival) -> None:
        entry, listed = arrival.entry, self._listed(arrival.entry)
        if arrival.blocks < len(listed):
            if not arrival.link.is_flapping:
                self._deadlines.note_progress()
            return
        self._arrival, self._suspect = None, (entry.sender, entry)
        if entry.body == "abort" and self._is_in_doubt() and not failures.settles_doubt(entry):
            raise failures.aborted(entry)
        self._record(
            entry, self._journal.block_store.claim(block.size for block in listed), entry.sender is self._role
        )
        arrival.link.note_received(entry, len(self._transcript))

    def _forget_arrival(self, link: Link) -> None:
        if self._arrival and self._arrival.link is link:
            self._arrival = None
            self._journal.block_store.drop_unclaimed()

    def _record(self, entry: Entry, blocks: Sequence[bytes], recalled: bool = False) -> None:
        rounds = len(self._negotiation.rulings)
        self._accept(entry, blocks, recalled=recalled)
        self._journal.record(entry)
        self._late_endings.take(entry, self._negotiation)
        self._deadlines.note_progress()
        for ruling in self._negotiation.rulings[rounds:]:
            step = Progress(*(getattr(ruling, name) for name in Progress._fields))
            _log.debug("round %d: gap %.3g, penalty %.3g", step.round, step.gap, step.penalty)
            self._progress(step)

    def _accept(self, entry: Entry, blocks: Sequence[bytes], *, recalled: bool) -> None:
        if recalled and self._author:
            self._author.recall(self._negotiation, entry)
        self._negotiation.accept(entry, blocks if self._author else ())
        self._blocks.append(blocks)

    def _share(self) -> None:
        for link in self._links:
            if link.is_behind(self._transcript):
                self._journal.commit()
                link.catch_up(self._negotiation, self._blocks)

    def _listed(self, entry: Entry) -> Sequence[pb.BlockDigest]:
        return entry.message.blocks if self._negotiation.blocks_go_to(entry, self._role) else ()

    def _comes_from(self, link: Link, signer: Role) -> bool:
        return signer is link.remote or (link.remote is Role.MEDIATOR and signer is not self._role)

    def _is_in_doubt(self) -> bool:
        return (
            self._role is Role.CDN
            and Role.CDN in self._negotiation.signatures
            and not self._negotiation.abort
        )

    def _fail(self, error: Exception) -> None:
        """Raise the error as the caller should see it. Unless it can be resumed, end the negotiation too."""
        culprit, evidence = self._suspect
        failure = failures.classify(error, self._negotiation, self._role, culprit)
        if isinstance(error, Violation) and evidence and error is not self._negotiation.refusal:
            with suppress(OSError):
                self._journal.record_rejection(evidence.envelope, error)
        if self._is_in_doubt():
            renewed = self._journal.chain.der != self._identity.chain.der
            advice = f", if need be with this side's earlier identity, {self._journal.chain}" * renewed
            raise InDoubtError(
                f"the outcome is in doubt: this side has signed and lacks the provider's signature ({failure.error}). "
                f"Run the same command again on both sides to fetch it{advice}. The next negotiation beside this "
                "folder fetches it too",
                "IN_DOUBT",
            ) from error
        begun = self._transcript.entries or culprit is not self._role or any(link.met for link in self._links)
        if failure.abort and begun:
            with suppress(OSError):
                self._abort(failure.abort)
        if failure.error is error:
            raise error
        raise failure.error from None

    def _abort(self, reason: pb.Abort) -> None:
        theirs = self._negotiation.abort
        entry = theirs or self._transcript.signed_entry(pb.Message(abort=reason), self._role, self._identity)
        if not theirs:
            self._journal.record(entry)
        self._journal.seal(failures.code_name(entry.message.abort))
        self._share()
        for link in self._links:
            if link.stream and not self._comes_from(link, entry.sender):
                link.stream.send(message_frames(entry.envelope))
