"""The program's messages under DCR and CCR, where the users' lists cross."""

import numpy as np

from qpq_protocol.conformance.conduct.gains import check_yes
from qpq_protocol.conformance.conduct.reports import check_report
from qpq_protocol.conformance.duties import Duty
from qpq_protocol.conformance.failures import ROUNDING, demand, demand_close, demand_equal
from qpq_protocol.conformance.honest_nodes import HonestNodes
from qpq_protocol.conformance.market import flatten
from qpq_protocol.market.model import Role
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb


def check_message(nodes: HonestNodes, entry: Entry) -> None:
    """Hold a message that the referee has accepted against the program's own tables."""
    message, market = entry.message, nodes.market
    if entry.sender is Role.CDN and nodes.negotiation.joint.terms.caching:
        return  # Its gain then depends on a placement that it keeps to itself.
    if entry.body == "market":
        _check_market(nodes)
    elif entry.body == "proposal":
        check_report(nodes, entry.sender, message.proposal)
    elif entry.body == "decision" and message.decision.accept:
        gain = market.gain(
            entry.sender, flatten(nodes.lists.blocks, nodes.lists.policy), nodes.lists.discount
        )
        check_yes(message.decision.gain, gain, market.baseline_utility(entry.sender))
    elif entry.body == "solution" and message.solution.reason == pb.REASON_CONVERGED:
        lists = nodes.lists
        shortfall = market.shortfall(lists.terms, flatten(lists.blocks, lists.policy), lists.discount)
        demand(
            shortfall <= lists.terms.tolerance,
            Duty.TRUE_SOLUTION,
            f"the solution falls {shortfall:.3g} short, and the tolerance is {lists.terms.tolerance:.3g}",
        )


def check_gaps(nodes: HonestNodes) -> None:
    if nodes.negotiation.joint.terms.caching:
        return  # The best product then depends on a placement that the CDN keeps to itself.
    for number, (policy, discount, gap) in enumerate(nodes.rounds, start=1):
        shortfall = nodes.market.shortfall(nodes.lists.terms, policy, discount)
        demand(
            shortfall <= gap + ROUNDING,
            Duty.TRUE_REPORT,
            f"in round {number} its slack made the gap {gap:.3g}, and the policy falls {shortfall:.3g} short",
        )


def _check_market(nodes: HonestNodes) -> None:
    catalogue, duty = nodes.lists.catalogue, Duty.OWN_MARKET
    sent = [
        (block, user, at)
        for block in nodes.lists.blocks
        for at, user in enumerate(block.spread(np.arange(block.users)))
    ]
    demand_equal("the number of candidates", len(sent), len(nodes.market.candidates), duty)
    for number, ((block, user, at), due) in enumerate(zip(sent, nodes.market.candidates, strict=True)):
        item, whose = block.items[at], f"of candidate {number}"
        demand_equal(f"the item {whose}", catalogue.items[item], due.item, duty)
        demand_equal(f"the zone {whose}", catalogue.zones[block.zones[user]], due.zone, duty)
        demand_equal(f"the baseline bit {whose}", bool(block.baseline[at]), due.baseline, duty)
        demand_close(f"the rate {whose}", block.rates[user], due.rate, duty, 1e-12)
        demand_close(f"the size {whose}", catalogue.sizes[item], due.size, duty, 1e-12)
