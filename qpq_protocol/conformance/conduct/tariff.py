"""The program's messages under a tariff. Its plan is checked afterwards, against the policy that it writes."""

from collections.abc import Iterator

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol.conformance.conduct.gains import check_yes
from qpq_protocol.conformance.conduct.posted import check_catalogue
from qpq_protocol.conformance.duties import Duty
from qpq_protocol.conformance.failures import ROUNDING, demand, demand_close
from qpq_protocol.conformance.honest_nodes import HonestNodes
from qpq_protocol.conformance.market import PRICE
from qpq_protocol.market.model import Role
from qpq_protocol.protocol.transcript import Entry

_UNCHANGED = 1e-12
"""A user's traffic in a group has changed only if it has moved by more than this many GB."""


def check_message(nodes: HonestNodes, entry: Entry) -> None:
    """Hold a message that the referee has accepted against the program's own tables."""
    if entry.body == "catalogue":
        check_catalogue(nodes.market, nodes.tariff.catalogue)
    elif entry.body == "tariff":
        for (zone, item), group in groups(nodes).items():
            posted, name = (
                nodes.tariff.tariff.costs[group],
                f"the cost of {item!r} in {zone!r} (group {group})",
            )
            demand_close(name, posted, nodes.market.caches.cost(zone, item), Duty.TRUE_GROUPS)
    elif entry.body == "decision" and entry.sender is Role.CDN and entry.message.decision.accept:
        deal = nodes.tariff.deal
        assert deal
        costs = deal.tariff.costs  # They have been found true.
        worth = deal.totals.cdn_worth(costs, costs, PRICE, nodes.tariff.plan.discount)
        check_yes(entry.message.decision.gain, worth.gain, worth.baseline_utility)


def groups(nodes: HonestNodes) -> dict[tuple[str, str], int]:
    """The group of each zone and item."""
    catalogue = nodes.tariff.catalogue
    zones, items = np.indices((len(catalogue.zones), len(catalogue.items)), np.int32).reshape(2, -1)
    found = zip(zones, items, nodes.tariff.tariff.grouping.groups(zones, items).tolist(), strict=True)
    return {(catalogue.zones[zone], catalogue.items[item]): group for zone, item, group in found}


def check_plan(nodes: HonestNodes, policy: Floats, min_users: int, true_costs: bool) -> None:
    """Hold the program's plan against the policy that it wrote after the deal."""
    market, referee = nodes.market, nodes.tariff
    plan = referee.plan
    totals = list(_totals(nodes, policy))
    for name, stated, due, _ in totals:
        demand_close(name, stated, due, Duty.TRUE_PLAN)
    for name, _, _, users in totals:
        demand(
            not 0 < users < min_users,
            Duty.ENOUGH_USERS,
            f"the users behind {name} are {users}, where 0 or at least {min_users} were due",
        )
    gain = market.gain(Role.CP, policy, plan.discount)
    check_yes(nodes.negotiation.statement.cp.gain, gain, market.baseline_utility(Role.CP))
    if true_costs:
        shortfall = market.shortfall(referee.terms, policy, plan.discount)
        demand(
            shortfall <= plan.slack + ROUNDING,
            Duty.TRUE_PLAN,
            f"plan.slack is {plan.slack!r}, where at least {shortfall!r} was due",
        )


def _totals(nodes: HonestNodes, policy: Floats) -> Iterator[tuple[str, float, float, int]]:
    """For each figure of the plan: its name, its value, its true value, and the users behind that."""
    deal = nodes.tariff.deal
    assert deal
    stated, costs, group_of = deal.totals, deal.tariff.costs, groups(nodes)
    old, new, discounted = np.zeros((3, len(costs), len(nodes.market.rows)))  # GB by group and user.
    for c, probability in zip(nodes.market.candidates, policy, strict=True):
        cell = group_of[c.zone, c.item], c.user
        old[cell] += c.rate * c.size * c.baseline
        new[cell] += c.rate * c.size * probability
        discounted[cell] += c.rate * c.size * probability * (not c.baseline)

    def figure(name: str, value: float, cells: Floats) -> tuple[str, float, float, int]:
        return name, value, float(cells.sum()), _users(cells)

    yield figure("plan.discounted_gigabytes", stated.discounted, discounted)
    for group, before, after in zip(stated.groups, stated.baseline, stated.policy, strict=True):
        yield figure(f"baseline_gigabytes of group {group}", before, old[[group]])
        yield figure(f"policy_gigabytes of group {group}", after, new[[group]])
        yield f"the change in group {group}", 0.0, 0.0, _users((new - old)[[group]])
    rest = np.setdiff1d(np.arange(len(costs)), stated.groups)
    old, new, costs = old[rest], new[rest], costs[rest]
    told, change = stated.remainder, new - old
    yield figure("plan.remainder.baseline_gigabytes", told.baseline_gigabytes, old)
    yield figure("plan.remainder.policy_gigabytes", told.policy_gigabytes, new)
    # Both costs may be shifted by one amount, and the moved GB may be overstated.
    policy_cost = told.baseline_cost + float((costs @ change).sum())
    yield "plan.remainder.policy_cost", told.policy_cost, policy_cost, _users(change)
    moved = max(told.moved_gigabytes, float(np.abs(change.sum(axis=1)).sum()))
    yield "plan.remainder.moved_gigabytes", told.moved_gigabytes, moved, _users(change)


def _users(cells: Floats) -> int:
    return int(np.count_nonzero((np.abs(cells) > _UNCHANGED).any(axis=0)))
