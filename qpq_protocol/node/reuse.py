"""Answering a job that is run again with the result that its folder already holds."""

from dataclasses import replace

from qpq_protocol._util.folder import AGREEMENT, INPUTS_OPENING, is_unfinished
from qpq_protocol.audit.agreement import Agreement
from qpq_protocol.audit.own_log import OwnLog
from qpq_protocol.audit.result import load_private, load_result
from qpq_protocol.audit.signers import PARTIES
from qpq_protocol.errors import InputError, VerificationError
from qpq_protocol.node.parties import MediatorNode, PartyNode
from qpq_protocol.node.windows import Window
from qpq_protocol.outcome import Outcome
from qpq_protocol.pki.chain import CertificateError
from qpq_protocol.protocol.states import Body

_CHANGES = {Body.HELLO: "other tables, or another mediator", Body.TERMS: "other terms"}


def earlier_result(node: PartyNode | MediatorNode) -> Outcome | None:
    """The outcome in a party's folder, or None if the folder holds no finished negotiation.

    Raises:
        InputError: The result is for other tables, terms or certificates, or its window has ended.
    """
    if is_unfinished(node.out) or not (node.out / AGREEMENT).exists():
        return None
    try:
        _require_the_same(node)
    except (InputError, VerificationError, CertificateError) as error:
        raise InputError(
            f"the result in {node.out} cannot be reused: {error}. It is never overwritten: choose another place"
        ) from None
    return replace(load_result(node.out, with_policy=node.returns_policy, with_ranker=True), confirmed=True)


def _require_the_same(node: PartyNode | MediatorNode) -> None:
    agreement, log = Agreement.load(node.out / AGREEMENT), OwnLog.read(node.out)
    negotiation = log.negotiation
    if len(log.signers) < len(PARTIES) or Agreement.of(negotiation).payload != agreement.payload:
        raise InputError("its log does not end in its agreement")
    if agreement.chains[node.role].sha256 != node.identity.chain.sha256:
        raise InputError("it was signed with another identity, or in another role")
    for role, chain in negotiation.transcript.chains.items():
        if role in node.trust:
            node.trust[role].check(chain, log.written)
    if (window := Window.of(agreement.terms)).has_ended:
        raise InputError(f"its window, {window}, has ended")
    # With the same secrets, the same tables and terms give the very hello and terms that were signed.
    hello, opening = negotiation.hellos[node.role], load_private(node.out / INPUTS_OPENING, INPUTS_OPENING)
    try:
        secrets = {"nonce": hello.nonce, "inputs": bytes.fromhex(opening["salt"])}
    except (KeyError, TypeError, ValueError):
        raise InputError(f"its {INPUTS_OPENING} is damaged") from None
    with node.open_workers() as workers:
        author = node.writer(workers, secrets.__getitem__, listening=hello.listening).author
        for entry in negotiation.transcript.entries:
            if entry.sender is node.role and entry.body in _CHANGES:
                try:
                    author.recall(negotiation, entry)
                except InputError:
                    raise InputError(f"it was negotiated with {_CHANGES[Body(entry.body)]}") from None
