"""Frames to bytes and back. A request and a response have the same encoding, so one type serves for both."""

from collections.abc import Iterable, Iterator

from qpq_protocol.limits import MAX_FRAME_BYTES
from qpq_protocol.protocol.envelope import parse
from qpq_protocol.protocol.rules import Rule, Violation
from qpq_protocol.v1.service_pb2 import Blocks, Envelope, ExchangeRequest, Frame, Sync

_SHARED_BYTES = 1 << 20
"""The bytes up to which blocks share a frame.

Each frame costs a hand-over between threads at both ends, which takes longer than a small block's work.
"""
_WRAPPER_BYTES = 8


def encode_frame(frame: Frame) -> bytes:
    return ExchangeRequest(frame=frame).SerializeToString()


def decode_frame(encoded: bytes) -> Frame:
    Rule.FRAME_SIZE.require(
        len(encoded) <= MAX_FRAME_BYTES, f"a frame is larger than {MAX_FRAME_BYTES:,} bytes"
    )
    return parse(ExchangeRequest, encoded, Rule.FRAME_ORDER).frame


def message_frames(
    envelope: Envelope, blocks: Iterable[bytes] = (), share_up_to: int = _SHARED_BYTES
) -> Iterator[bytes]:
    """The frames for a message: its envelope, and then its blocks.

    Blocks share a frame while they fit in `share_up_to` bytes. A larger one goes alone.
    """
    yield encode_frame(Frame(envelope=envelope))
    run, size = list[bytes](), 0
    for block in blocks:
        size += len(block) + _WRAPPER_BYTES
        if run and size > share_up_to:
            yield blocks_frame(run)
            run, size = [], len(block) + _WRAPPER_BYTES
        run.append(block)
    if run:
        yield blocks_frame(run)


def blocks_frame(contents: Iterable[bytes]) -> bytes:
    return encode_frame(Frame(blocks=Blocks(contents=contents)))


def opening_sync(encoded: bytes) -> Sync:
    """A call's first frame, for routing only. It is empty if the frame is anything but a `Sync`."""
    try:
        return decode_frame(encoded).sync
    except Violation:
        return Sync()
