"""Saying what is wrong with a message: the field, the value that it has, and the value that was due."""

import json
from collections.abc import Iterator
from typing import Any

from qpq_protocol.audit.views import view
from qpq_protocol.conformance.honest_nodes import HonestNodes
from qpq_protocol.protocol.methods.dcr.referee import DcrReferee
from qpq_protocol.protocol.methods.posted.referee import PostedReferee
from qpq_protocol.protocol.rules import Rule
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb

_LONGEST_BODY = 600


def explain(nodes: HonestNodes, entry: Entry, broken: Rule) -> str:
    """Name the false fields of a message that the referee has refused, or quote it if many values would do."""
    due = pb.Message()
    due.CopyFrom(entry.message)
    _put_right(due, nodes, entry, broken)
    return "\n".join(_differences(view(entry.message), view(due))) or f"it sent {describe(entry)}"


def describe(entry: Entry) -> str:
    body = json.dumps(view(entry.message).get(entry.body))
    return f"{entry.body} {body[:_LONGEST_BODY]}{'...' * (len(body) > _LONGEST_BODY)}"


def _put_right(due: pb.Message, nodes: HonestNodes, entry: Entry, broken: Rule) -> None:
    negotiation = nodes.negotiation
    match broken, entry.body:
        case Rule.SEQUENCE | Rule.TRANSCRIPT | Rule.NEGOTIATION_ID, _:
            nodes.transcript.place(due, entry.sender)
        case Rule.HELLO, _:
            due.hello.certificate_sha256 = entry.chain.sha256
        case Rule.BASELINE, "market":
            due.market.baseline_digest = nodes.draft().message.market.baseline_digest
        case Rule.RULING, _ if isinstance(referee := negotiation.referee, DcrReferee):
            due.ruling.CopyFrom(referee.due_ruling)
        case Rule.RULING, _ if isinstance(referee := negotiation.referee, PostedReferee):
            due.assessment.CopyFrom(referee.due_assessment())
        case Rule.DECISION, _:
            due.decision.policy_digest = negotiation.statement.policy_digest
            due.decision.discount = negotiation.statement.discount
            due.decision.savings_percent = negotiation.statement.savings_percent
        case Rule.STATEMENT, _:
            due.signature.statement = negotiation.statement.SerializeToString()


def _differences(said: Any, due: Any, path: str = "") -> Iterator[str]:
    if isinstance(said, dict) and isinstance(due, dict):
        for name in said | due:
            yield from _differences(said.get(name), due.get(name), f"{path}.{name}")
    elif said != due:
        yield f"{path[1:]} is {json.dumps(said)}, where {json.dumps(due)} was due"
