"""Checks that no real counterparty could make. The suite can, because it wrote the program's tables."""

import math

import numpy as np

from qpq_protocol.conformance.duties import Duty
from qpq_protocol.conformance.failures import demand
from qpq_protocol.conformance.honest_nodes import HonestNodes
from qpq_protocol.conformance.market import flatten
from qpq_protocol.market.model import Role
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb

_ROUNDING = 1e-6


def check_message(nodes: HonestNodes, entry: Entry) -> None:
    """For a message by the program that the referee has accepted."""
    if entry.body == "market":
        _check_market(nodes)
    elif entry.body == "decision" and entry.message.decision.accept:
        _check_yes(nodes, entry.sender, entry.message.decision.gain)
    elif entry.body == "solution" and entry.message.solution.reason == pb.REASON_CONVERGED:
        lists = nodes.lists
        shortfall = nodes.market.shortfall(lists.terms, flatten(lists.blocks, lists.policy), lists.discount)
        demand(
            shortfall <= lists.terms.tolerance,
            Duty.TRUE_SOLUTION,
            f"the solution falls {shortfall:.3g} short",
        )


def check_gaps(nodes: HonestNodes) -> None:
    if nodes.negotiation.joint.terms.caching:
        return  # The best product then depends on a placement that the CDN keeps to itself.
    for number, (policy, discount, gap) in enumerate(nodes.rounds, start=1):
        shortfall = nodes.market.shortfall(nodes.lists.terms, policy, discount)
        demand(
            shortfall <= gap + _ROUNDING,
            Duty.TRUE_REPORT,
            f"in round {number} its slack made the gap {gap:.3g}, and the policy falls {shortfall:.3g} short",
        )


def _check_market(nodes: HonestNodes) -> None:
    catalogue = nodes.lists.catalogue
    names, numbers = [], []
    for block in nodes.lists.blocks:
        for user, item, shown in zip(
            block.rows(np.arange(len(block.items), dtype=np.int32)), block.items, block.baseline, strict=True
        ):
            names.append((catalogue.items[item], catalogue.zones[block.zones[user]], bool(shown)))
            numbers.append((block.rates[user], catalogue.sizes[item]))
    rows = nodes.market.candidates
    demand(
        names == [(row.item, row.zone, row.baseline) for row in rows]
        and np.allclose(numbers, [(row.rate, row.size) for row in rows], rtol=1e-12, atol=0),
        Duty.OWN_MARKET,
        "the market is not the one in the program's tables",
    )


def _check_yes(nodes: HonestNodes, role: Role, stated: pb.Gain) -> None:
    lists, market = nodes.lists, nodes.market
    if lists.terms.caching and role is Role.CDN:
        return
    gain = market.gain(role, flatten(lists.blocks, lists.policy), lists.discount)
    demand(gain > 0, Duty.OWN_GAIN, f"the program said yes to a policy on which it gains {gain:.3g}")
    for form, truth in (("absolute", gain), ("relative", gain / market.baseline_utility(role))):
        told = getattr(stated, form)
        demand(
            not stated.HasField(form) or math.isclose(told, truth, rel_tol=_ROUNDING),  # type: ignore[arg-type]
            Duty.TRUE_GAIN,
            f"the program disclosed a {form} gain of {told:.6g}, and it is {truth:.6g}",
        )
