"""Reading the whole negotiations in the vectors of the tariff and of the savings method."""

import struct

from qpq_protocol.compute.workers import Threads
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.v1.messages_pb2 import Message, Statement
from qpq_protocol.v1.service_pb2 import Envelope
from tests.conformance.savings_page import rows
from tests.conformance.test_vectors import raw, sha256, tagged


class PublishedRun:
    """One negotiation of the vectors. Each body is an attribute, and the later of two stands."""

    def __init__(self, given):
        self.blocks, self.rows = {}, rows(given["candidates"])
        for step in given["messages"]:
            message = Message.FromString(Envelope.FromString(raw(step["envelope"])).payload)
            body = message.WhichOneof("body")
            setattr(self, body, getattr(message, body))
            self.blocks[body] = raw("".join(step["blocks"]))
        self.statement = Statement.FromString(self.signature.statement)

    def commitment(self, salt, column):
        ordered = sorted(self.rows, key=lambda row: (row["user"], row["item"].encode()))
        entries = (
            struct.pack("<Q32sd", r["user"], sha256(r["item"].encode()), r[column])
            for r in ordered
            if r[column]
        )
        return raw(tagged("policy-commitment", raw(salt + tagged("exact-policy", b"".join(entries)))))


def refereed(given):
    """The product's referee, after it has accepted every message up to the last signature."""
    negotiation = Negotiation(lambda *_: None, Threads(1))
    for step in given["messages"]:
        entry = negotiation.transcript.authenticate(Envelope.FromString(raw(step["envelope"])))
        negotiation.check(entry)
        negotiation.accept(entry, [*map(raw, step["blocks"])])
    assert len(negotiation.signatures) == 2
    return negotiation
