"""The scripted counterparty. It is honest until a case says otherwise, and signs whatever the case alters."""

import shutil
from collections.abc import Iterable

from qpq_protocol.conformance.conduct.methods import CONDUCT
from qpq_protocol.conformance.connection import TestConnection
from qpq_protocol.conformance.duties import Duty
from qpq_protocol.conformance.explanations import describe, explain
from qpq_protocol.conformance.failures import Failed, demand, demand_equal
from qpq_protocol.conformance.honest_nodes import HonestNodes, UnsignedMessage
from qpq_protocol.conformance.program import Program
from qpq_protocol.conformance.setup import Setup
from qpq_protocol.market.model import Role
from qpq_protocol.node.failures import code_name
from qpq_protocol.pki.identity import Identity
from qpq_protocol.protocol.frames import encode_frame, message_frames
from qpq_protocol.protocol.manifest import describe_block
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.opening import WIRE_ROLES
from qpq_protocol.protocol.rules import Rule, Violation
from qpq_protocol.protocol.states import AnyState, Body
from qpq_protocol.protocol.transcript import Entry, Transcript
from qpq_protocol.v1.service_pb2 import Envelope, Frame, Sync


class Counterparty:
    """Plays every node but the program, and holds the calls with it."""

    def __init__(
        self,
        setup: Setup,
        nodes: HonestNodes,
        program: Program,
        connections: list[TestConnection],
        stranger: Identity,
    ) -> None:
        self.setup, self.nodes, self.program = setup, nodes, program
        self.connections, self.stranger = connections, stranger
        self.playing = True
        """Whether it still plays. Once it has cheated or fallen silent, it only listens."""
        self._ticket = b""

    @property
    def negotiation(self) -> Negotiation:
        return self.nodes.negotiation

    @property
    def transcript(self) -> Transcript:
        return self.nodes.transcript

    def step(self) -> None:
        if self.negotiation.speaker is self.setup.role:
            self.hear()
        else:
            self.tell(self.nodes.draft())

    def step_until(self, state: AnyState) -> None:
        while self.negotiation.state is not state:
            due, now = state.name, self.negotiation.state.name
            demand(self.negotiation.speaker, Rule.TERMS_MEET, f"the negotiation ended in {now}, before {due}")
            self.step()

    # Calls.

    def open(self, lacking: int = 0) -> None:
        """Start new calls, as a node that lacks that many of the last messages, and bring both ends level."""
        held = len(self.transcript) - lacking
        for connection in self.connections:
            connection.connect()
            connection.send([sync_frame(self.sync(connection, held))])
        for connection in self.connections:
            while (frame := connection.receive("the program's Sync")) is None:
                # A listener may turn a call away until it has noticed that the last one broke.
                connection.connect()
                connection.send([sync_frame(self.sync(connection, held))])
            self.take_sync(connection, frame)
            connection.level = held
        for connection in self.connections:
            for index in range(connection.receipt, held):
                self._send(connection, index)
        self.catch_up()

    def begin_again(self, tables: str | None = None) -> None:
        """Start the program anew without its output folder, and open a new negotiation with it.

        It gets its usual tables, or those in the market's folder of that name.
        """
        self.program.kill()
        command, folder = self.program.command, self.nodes.market.folder / (tables or self.setup.role)
        command[len(command) - command[::-1].index("--data")] = str(folder)
        shutil.rmtree(self.program.out, ignore_errors=True)
        self.program.start()
        self.nodes, self._ticket = self.nodes.another(), b""
        self.open()

    def sync(self, connection: TestConnection, held: int) -> Sync:
        hashed = self.transcript.hashes[held]
        return Sync(
            role=WIRE_ROLES[connection.role], messages=held, transcript=hashed, ticket=connection.ticket
        )

    def take_sync(self, connection: TestConnection, frame: Frame) -> None:
        demand(
            frame.HasField("sync"), Duty.SYNC_FIRST, "the program sent something else where a Sync was due"
        )
        sync, entries = frame.sync, self.transcript.entries
        demand_equal("Sync.role", sync.role, WIRE_ROLES[self.setup.role], Rule.SYNC_ROLE)
        demand(
            all(entry.sender is not self.setup.role for entry in entries[sync.messages :]),
            Duty.SIGN_ONCE,
            f"the program has forgotten a message that it sent: Sync.messages is {sync.messages} of {len(entries)}",
        )
        if sync.messages <= len(entries):
            hashed = self.transcript.hashes[sync.messages]
            demand_equal("Sync.transcript", sync.transcript, hashed, Rule.SYNC_HISTORY)
        if not self.setup.listens:
            self._ticket = self._ticket or sync.ticket
            demand_equal("the length of Sync.ticket", len(sync.ticket), 16, Duty.SYNC_FIRST)
            demand_equal("Sync.ticket", sync.ticket, self._ticket, Duty.SYNC_FIRST)
        connection.receipt = sync.messages

    def connection_of(self, role: Role | None = None) -> TestConnection:
        """The connection on which that role's messages go, by default the speaker's."""
        role = role or self.negotiation.speaker
        return next(
            (connection for connection in self.connections if connection.role is role), self.connections[0]
        )

    # Speaking.

    def tell(self, move: UnsignedMessage, envelope: Envelope | None = None) -> None:
        """Send a message that breaks no rule."""
        self.catch_up()
        connection, envelope = self.connection_of(move.sender), envelope or self.nodes.sign(move)
        self.nodes.accept(envelope, move.blocks)
        self._send(connection, connection.level)
        connection.level += 1

    def cheat(self, frames: Iterable[bytes], connection: TestConnection | None = None) -> None:
        """Send anything, and play no further."""
        self.catch_up()
        (connection or self.connection_of()).send(frames)
        self.playing = False

    def frames(self, move: UnsignedMessage) -> list[bytes]:
        """Sign a message and encode it, with each block in a frame of its own."""
        return list(message_frames(self.nodes.sign(move), move.blocks, share_up_to=0))

    def _send(self, connection: TestConnection, index: int) -> None:
        entry = self.transcript.entries[index]
        blocks = self.nodes.blocks[index] if self.negotiation.blocks_go_to(entry, self.setup.role) else ()
        connection.send(message_frames(entry.envelope, blocks))

    # Listening.

    def hear(self, *, knows_its_tables: bool = True) -> Entry:
        """Take the program's next message, which the referee judges as it would any other."""
        self.catch_up()
        connection = self.connections[0]
        envelope = self.next_envelope(connection, f"the message due in {self.negotiation.state.name}")
        entry = self.transcript.authenticate(envelope)
        if entry.body == "abort":
            # It names the place after the last message that it accepted.
            refused = self.transcript.entries[entry.message.sequence :][:1]
            raise Failed(
                f"the program aborted in {self.negotiation.state.name}, with {describe_abort(entry)}"
                + "".join(f"\nit did not accept {describe(message)}" for message in refused)
            )
        try:
            self.negotiation.check(entry)
            self.nodes.accept(envelope, self._blocks(connection, entry))
        except Violation as broken:
            raise Failed(
                f"the program broke a rule: {broken}\n{explain(self.nodes, entry, broken.rule)}"
            ) from None
        connection.level += 1
        if knows_its_tables and entry.body not in (Body.HELLO, Body.TERMS):
            CONDUCT[self.setup.method].check_message(self.nodes, entry)
        return entry

    def catch_up(self) -> None:
        """Take the messages that the program owes a connection: those it relays, and those it sends again."""
        duty = Duty.RELAY if len(self.connections) > 1 else Duty.RESEND
        for connection in self.connections:
            for entry in self.transcript.entries[connection.level :]:
                envelope = self.next_envelope(
                    connection, f"a copy of message {connection.level} (R{duty.number})"
                )
                demand(
                    envelope.payload == entry.envelope.payload
                    and entry.envelope.certificates in ([], envelope.certificates),
                    Duty.RELAY if duty is Duty.RELAY else Duty.SIGN_ONCE,
                    f"the program sent something other than message {connection.level} in its place",
                )
                self._blocks(connection, self.transcript.authenticate(envelope))
                connection.level += 1

    def next_envelope(self, connection: TestConnection, awaited: str) -> Envelope:
        if (frame := connection.receive(awaited)) is None:
            raise Failed(f"the call ended without {awaited}")
        last = self.transcript.entries[connection.level - 1].body if connection.level else ""
        demand(
            not (frame.HasField("blocks") and last == "margins"), Duty.MARGINS_STAY, "margins were passed on"
        )
        demand(frame.HasField("envelope"), Rule.FRAME_ORDER, f"another frame came in place of {awaited}")
        return frame.envelope

    def _blocks(self, connection: TestConnection, entry: Entry) -> list[bytes]:
        listed = entry.message.blocks if self.negotiation.blocks_go_to(entry, connection.role) else ()
        blocks: list[bytes] = []
        while len(blocks) < len(listed):
            frame = connection.receive("a block")
            if frame is None or not frame.blocks.contents:
                raise Failed(f"a block of the {entry.body} is missing (R{Rule.FRAME_ORDER.number})")
            blocks += frame.blocks.contents
        demand(
            len(blocks) == len(listed), Rule.FRAME_ORDER, f"the {entry.body} has more blocks than it lists"
        )
        for block, content in zip(listed, blocks, strict=True):
            demand_equal(
                f"the size listed for a block of the {entry.body}",
                block.size,
                len(content),
                Rule.BLOCK_DIGEST,
            )
            demand_equal(
                f"the digest listed for a block of the {entry.body}",
                block.sha256,
                describe_block(content).sha256,
                Rule.BLOCK_DIGEST,
            )
        return blocks


def sync_frame(sync: Sync) -> bytes:
    return encode_frame(Frame(sync=sync))


def describe_abort(entry: Entry) -> str:
    abort = entry.message.abort
    return code_name(abort) + (f" for R{abort.rule}" if abort.rule else "")
