"""Holding a proposal's `reach` and `slack` against their definitions in docs/spec/arithmetic.md."""

import math
from collections.abc import Callable

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol.conformance.duties import Duty
from qpq_protocol.conformance.failures import ROUNDING, demand
from qpq_protocol.conformance.honest_nodes import HonestNodes
from qpq_protocol.conformance.market import PRICE, SampleMarket, flatten
from qpq_protocol.market.model import Allocation, Role
from qpq_protocol.v1 import messages_pb2 as pb


def check_report(nodes: HonestNodes, role: Role, stated: pb.Proposal) -> None:
    """Check a proposal's three numbers. `leverage` says which `t` was chosen, so a false one shows in `reach`."""
    market, terms, offer = nodes.market, nodes.lists.terms, nodes.dcr.offers[Role.CP]
    duals, rebate_dual = nodes.dcr.consensus.witness(None)
    side, power = (1, terms.powers[0]) if role is Role.CP else (-1, terms.powers[1])
    payments = -side * flatten(nodes.lists.blocks, (Allocation(d.positions, d.values) for d in duals))
    margins, (low, high) = market.margins(terms.reference_discount)[role], terms.discount_range
    baseline = np.array([c.baseline for c in market.candidates], float)
    room = (high - low) / 2 * PRICE * np.array([c.rate * c.size for c in market.candidates]) * (1 - baseline)

    def reach(t: float) -> float:
        return _most_over_the_baseline(market, t * margins + payments + abs(t - rebate_dual) * room)

    def require(name: str, least: float, reason: str) -> None:
        demand(
            getattr(stated, name) >= least - ROUNDING * max(abs(least), 1) or getattr(stated, name) == least,
            Duty.TRUE_REPORT,
            f"in round {stated.round}, proposal.{name} is {getattr(stated, name)!r}, "
            f"where at least {least!r} was due {reason}",
        )

    ideal = _most_over_the_baseline(market, margins + room)
    demand(ideal > 0, Duty.WITHDRAW, "the program made a proposal, though no policy gives it a gain")
    require("reach", reach(stated.leverage / ideal), f"for the leverage {stated.leverage!r}")

    change = flatten(nodes.lists.blocks, offer.policy) - baseline
    gain = float(margins @ change) + side * offer.rebate
    paid = float(payments @ change) - side * rebate_dual * offer.rebate
    if gain < -ROUNDING * ideal:
        require("slack", math.inf, "for a policy on which it loses")
    elif gain > ROUNDING * ideal:
        # By duality, the maximum that `slack` must bound is the least of these over t.
        least = _minimum(lambda t: reach(t) - paid - power * (1 + math.log(t * gain / power)), power / ideal)
        require("slack", least, "at the witness duals")


def _most_over_the_baseline(market: SampleMarket, values: Floats) -> float:
    """The most of `values . (policy - baseline)`."""
    listed, total = values.tolist(), 0.0
    for row, shown in market.rows:
        total += sum(sorted(listed[row], reverse=True)[: len(shown)]) - sum(listed[at] for at in shown)
    return total


def _minimum(convex: Callable[[float], float], start: float) -> float:
    """The least value of a convex function from `start` up, found by halving on a logarithmic scale."""
    low, high = start, start * 1e15
    for _ in range(36):
        middle = math.sqrt(low * high)
        if convex(middle * (1 + 1e-9)) < convex(middle):
            low = middle
        else:
            high = middle
    return min(convex(low), convex(high))
