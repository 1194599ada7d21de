"""Two negotiations on the same tables, in which no commitment may come twice."""

from collections.abc import Iterator

from qpq_protocol.conformance.case import Case, Signed
from qpq_protocol.conformance.cases.acts import CCR_CDN, CCR_CP, CDN, CP
from qpq_protocol.conformance.counterparty import Counterparty
from qpq_protocol.conformance.duties import Duty
from qpq_protocol.conformance.failures import demand
from qpq_protocol.conformance.setup import Setup
from qpq_protocol.protocol.states import State
from qpq_protocol.v1.blocks_pb2 import MarginsBlock


def _salted(other: Counterparty) -> Iterator[tuple[str, bytes]]:
    """Play up to the signatures, and yield each value that the program has salted, with its name."""
    other.step_until(State.CDN_SIGNATURE)
    for entry, blocks in zip(other.transcript.entries, other.nodes.blocks, strict=True):
        if entry.sender is not other.setup.role:
            continue
        message = entry.message
        yield "hello.inputs_commitment", message.hello.inputs_commitment
        yield "catalogue.baseline_commitment", message.catalogue.baseline_commitment
        yield "plan.policy_commitment", message.plan.policy_commitment
        yield "offer.policy_commitment", message.offer.policy_commitment
        yield "decision.gain.commitment", message.decision.gain.commitment
        if entry.body == "margins":
            yield from (("a MarginsBlock's salt", MarginsBlock.FromString(block).salt) for block in blocks)


def _negotiates_twice(other: Counterparty) -> None:
    other.open()
    first = set(_salted(other))
    other.begin_again()
    for name, value in _salted(other):
        demand(
            not value or (name, value) not in first,
            Duty.FRESH_SALTS,
            f"{name} is the same in two negotiations",
        )


def _twice(name: str, setup: Setup) -> Case:
    return Case(f"salts/{name}", Duty.FRESH_SALTS, setup, {}, Signed(), opening=_negotiates_twice)


CASES = (
    _twice("cp", CP),
    _twice("cdn", CDN),
    _twice("cp-under-ccr", CCR_CP),
    _twice("cdn-under-ccr", CCR_CDN),
    _twice("cp-under-a-tariff", CP.under("tariff")),
    _twice("cp-under-savings", CP.under("savings")),
)
