"""The message decoder may raise only `Violation`: python -m fuzz.messages -max_total_time=600

An input names a message of a real negotiation, and replaces its frame, its payload or one of its blocks. The last two
are signed again, with their digests put right, so that they get past the signature checks. With FUZZ_SAMPLES,
the hellos and the terms are left alone, since every method has them.
"""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from fuzz.samples import negotiations, run
from qpq_protocol.audit.log import check_log
from qpq_protocol.audit.views import view
from qpq_protocol.compute.workers import Threads
from qpq_protocol.protocol.envelope import MESSAGE_TYPE, signed_bytes
from qpq_protocol.protocol.frames import decode_frame, message_frames
from qpq_protocol.protocol.manifest import describe_block
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.rules import Violation
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1.messages_pb2 import Message
from qpq_protocol.v1.service_pb2 import Envelope
from tests.peers import Stage

FRAME, PAYLOAD, FIRST_BLOCK = range(3)

Step = tuple[Entry, list[bytes]]
workers = Threads(1)
places: list[tuple[Stage, list[Step], Step]] = []


def remember(stage: Stage, node: str) -> None:
    steps: list[Step] = []

    def observe(_: Negotiation, entry: Entry, blocks: Sequence[bytes]) -> None:
        step = entry, list(blocks)
        if not ("FUZZ_SAMPLES" in os.environ and entry.body in ("hello", "terms")):
            places.append((stage, list(steps), step))
        steps.append(step)

    out = stage.out(node)
    check_log(out / "audit.jsonl", None, transcript=(out / "blocks.bin", workers), observer=observe)


def seeds() -> Iterator[bytes]:
    for place, (_, _, (entry, blocks)) in enumerate(places):
        for part, content in enumerate(
            [next(message_frames(entry.envelope)), entry.envelope.payload, *blocks]
        ):
            yield bytes([place, part]) + content


def target(data: bytes) -> None:
    if len(data) < 2:
        return
    stage, before, (entry, blocks) = places[data[0] % len(places)]
    part, content, blocks = data[1] % (FIRST_BLOCK + len(blocks)), data[2:], list(blocks)
    negotiation = Negotiation(lambda *_: None, workers)
    for step in before:
        negotiation.accept(*step)
    with suppress(Violation):
        if part >= FIRST_BLOCK:
            blocks[part - FIRST_BLOCK] = content
            message = Message.FromString(entry.envelope.payload)
            message.blocks[part - FIRST_BLOCK].CopyFrom(describe_block(content))
            content = message.SerializeToString()
        envelope = decode_frame(content).envelope if part == FRAME else signed(content, entry, stage)
        received = negotiation.transcript.authenticate(envelope)
        negotiation.check(received)
        if len(received.message.blocks) == len(blocks):
            negotiation.accept(received, blocks)
            view(received.message)
            negotiation.prepare()


def signed(payload: bytes, original: Entry, stage: Stage) -> Envelope:
    envelope = Envelope.FromString(original.envelope.SerializeToString())
    envelope.payload = payload
    envelope.signature = stage.identities[original.sender].sign(signed_bytes(MESSAGE_TYPE, payload))
    return envelope


if __name__ == "__main__":
    folder = Path(tempfile.mkdtemp(prefix="qpq-fuzz-"))
    for sample in negotiations(folder):
        remember(*sample)
    run(target, seeds(), folder)
