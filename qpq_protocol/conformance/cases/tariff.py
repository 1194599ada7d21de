"""The tariff: honest negotiations, and false catalogues, tariffs, plans and assessments."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol.conformance.case import Case, Refused, Script, Signed
from qpq_protocol.conformance.cases.acts import (
    CDN,
    CONNECTING_CDN,
    CP,
    LISTENING_CP,
    MEDIATED_CDN,
    MEDIATED_CP,
    MEDIATOR,
    Edit,
    block,
    block_field,
    falls_silent,
    field,
    lies,
    on,
    one_more,
    says,
    unknown_field,
    with_nan,
    yes,
)
from qpq_protocol.conformance.cases.posted import in_two_pieces, past_the_stated_limit, without_the_feature
from qpq_protocol.conformance.cases.resumption import cuts_between_blocks, kills, loses_the_message
from qpq_protocol.conformance.conduct.tariff import groups
from qpq_protocol.conformance.counterparty import Counterparty
from qpq_protocol.conformance.duties import Duty
from qpq_protocol.conformance.failures import Skipped, demand_equal
from qpq_protocol.conformance.honest_nodes import UnsignedMessage
from qpq_protocol.conformance.market import CROWD, NO_DEAL_DISCOUNTS, OTHER_COSTS, PRICE, THRONG, USERS
from qpq_protocol.conformance.setup import Setup
from qpq_protocol.market.model import Role
from qpq_protocol.market.tariff.grouping import Divisions, Grouping, Runs
from qpq_protocol.market.tariff.posting import Tariff
from qpq_protocol.protocol.methods.tariff.blocks import decode_totals, describe_tariff, encode_tariff
from qpq_protocol.protocol.methods.tariff.method import TariffState
from qpq_protocol.protocol.packing import pack_doubles
from qpq_protocol.protocol.rules import Rule
from qpq_protocol.protocol.states import State
from qpq_protocol.v1 import messages_pb2 as pb
from qpq_protocol.v1.blocks_pb2 import CataloguePage, GroupTotals, TariffTable

_CP, _CDN, _LISTENING_CP, _CONNECTING_CDN, _MEDIATED_CP, _MEDIATED_CDN, _MEDIATOR = (
    replace(setup, method="tariff", users=CROWD)
    for setup in (CP, CDN, LISTENING_CP, CONNECTING_CDN, MEDIATED_CP, MEDIATED_CDN, MEDIATOR)
)
_RANGE = (0.1, 0.4)


def _sets_apart(*apart: str) -> Edit:
    """Post a valid tariff with the true costs, in which those items, or else all, have groups of their own.

    A careless provider would answer it with single users' traffic.
    """

    def edit(move: UnsignedMessage, other: Counterparty) -> None:
        catalogue, market = other.nodes.tariff.catalogue, other.nodes.market
        items, zones = (np.arange(len(ids), dtype=np.int32) for ids in (catalogue.items, catalogue.zones))
        keys = [
            item if item in (apart or catalogue.items) else market.caches.cost(zone, item)
            for zone in catalogue.zones
            for item in catalogue.items
        ]
        classes, cache_sets = np.array([*map(keys.index, keys)], np.int32), Runs.of(list(zones[:, None]))
        divisions = Divisions(len(items), Runs.of([items] * len(zones)), classes, cache_sets, zones, zones)
        tariff = Tariff.of(Grouping.of(divisions), market.cdn.network(catalogue))
        move.message.tariff.CopyFrom(describe_tariff(divisions, len(tariff.costs)))
        move.set_blocks(encode_tariff(tariff))

    return edit


def _costs(change: Callable[[Floats], Floats]) -> Edit:
    return block_field(
        0, TariffTable, "costs", lambda costs: pack_doubles(change(np.frombuffer(costs, "<f8")))
    )


def _large_enough_for_pieces(move: UnsignedMessage, other: Counterparty) -> None:
    """Add empty divisions that no reach uses, which change nothing but the size."""
    stated, unused = move.message.tariff, 110_000
    stated.divisions, stated.size = stated.divisions + unused, stated.size + unused
    if stated.size > other.negotiation.hellos[Role.CP].limits.tariff_size:
        raise Skipped("no tariff within the program's limit may come in pieces")
    block_field(0, TariffTable, "division_sizes", lambda sizes: sizes + bytes(unused))(move, other)


def _too_many_items(move: UnsignedMessage, other: Counterparty) -> None:
    if (limit := other.negotiation.hellos[Role.CDN].limits.items) >= (1 << 32) - 1:
        raise Skipped("no catalogue can pass the program's limit on items")
    move.message.catalogue.items = limit + 1


def _all_in_the_remainder(
    baseline_cost: float, policy_cost: float, discounted: float, moved: float = 0.0
) -> Edit:
    """A plan that lists no group, with 10 GB before and after. Its GroupTotals encode to nothing."""

    def edit(move: UnsignedMessage, _: Counterparty) -> None:
        plan = move.message.plan
        plan.groups, plan.discounted_gigabytes = 0, discounted
        plan.remainder.CopyFrom(
            pb.Remainder(
                baseline_gigabytes=10,
                policy_gigabytes=10,
                baseline_cost=baseline_cost,
                policy_cost=policy_cost,
                moved_gigabytes=moved or discounted,
            )
        )
        move.set_blocks([])

    return edit


_harmful_plan = _all_in_the_remainder(0.3, 0.5, 10)


def _in_an_empty_piece(move: UnsignedMessage, _: Counterparty) -> None:
    move.set_blocks([b""])


def _moves_more_than_there_is(move: UnsignedMessage, other: Counterparty) -> None:
    """Overstate the moved GB past their bound, and the discounted GB with them, so that nothing else is wrong."""
    plan, rest = move.message.plan, move.message.plan.remainder
    plan.discounted_gigabytes = decode_totals(move.blocks, plan, other.nodes.tariff.tariff).policy_gigabytes
    rest.moved_gigabytes = 1.01 * (rest.baseline_gigabytes + rest.policy_gigabytes)


def _with_other_costs_first(other: Counterparty) -> None:
    """Have the program post a tariff from tables that differ only in their costs, and then from the usual ones."""
    other.begin_again(OTHER_COSTS)
    other.step_until(TariffState.TARIFF)
    other.hear(knows_its_tables=False)
    first = groups(other.nodes)
    other.begin_again()
    other.step_until(TariffState.PLAN)
    for (zone, item), group in groups(other.nodes).items():
        name = f"with other costs, the group of {item!r} in {zone!r}"
        demand_equal(name, first[zone, item], group, Duty.TRUE_GROUPS)


def _deal(name: str, rule: Rule | Duty, setup: Setup, script: Script | None = None) -> Case:
    return Case(f"tariff/{name}", rule, setup, script or {}, Signed(audited=True))


def _no_deal(name: str, rule: Rule | Duty, setup: Setup, reason: str) -> Case:
    setup = on(replace(setup, users=USERS), discount=NO_DEAL_DISCOUNTS[reason])
    return Case(f"tariff/{name}", rule, setup, ending=Signed(False, reason, audited=True))


def _catalogue(name: str, rule: Rule, edit: Edit) -> Case:
    return Case(f"catalogue/{name}", rule, _CDN, {TariffState.CATALOGUE: lies(edit)})


def _posted(name: str, rule: Rule, *edits: Edit) -> Case:
    return Case(f"posting/{name}", rule, _CP, {TariffState.TARIFF: lies(*edits)})


def _table(name: str, path: str, value: object) -> Case:
    return _posted(name, Rule.TARIFF, block_field(0, TariffTable, path, value))


def _plan(name: str, rule: Rule, edit: Edit, *also: Rule) -> Case:
    return Case(f"plan/{name}", rule, _CDN, {TariffState.PLAN: lies(edit)}, Refused(also))


def _assessment(name: str, setup: Setup, path: str, value: object) -> Case:
    script: Script = {TariffState.ASSESSMENT: lies(field(f"assessment.{path}", value))}
    return Case(f"assessment/{name}", Rule.RULING, setup, script)


def _last_is(byte: bytes) -> Callable[[bytes], bytes]:
    return lambda varints: varints[:-1] + byte


def _thin_remainder(name: str, discount: float, apart: str) -> Case:
    """A case in which the groups with too few users add up to a remainder with one such figure, and only one."""
    setup = on(replace(_CP, min_users=2), discount=discount)
    script: Script = {TariffState.TARIFF: says(_sets_apart(apart))}
    return _deal(f"one-user-behind-the-remainders-{name}", Duty.ENOUGH_USERS, setup, script)


CASES = (
    _deal("cp-connects", Duty.TRUE_PLAN, _CP),
    _deal("cdn-listens", Duty.TRUE_GROUPS, _CDN),
    _deal("cp-listens", Duty.ENOUGH_USERS, _LISTENING_CP),
    _deal("cdn-connects", Duty.TRUE_GAIN, _CONNECTING_CDN),
    _deal("cp-connects-and-assesses", Rule.RULING, replace(_CP, mediator=Role.CP)),
    _deal("cdn-connects-and-assesses", Rule.RULING, replace(_CONNECTING_CDN, mediator=Role.CDN)),
    _deal("cp-at-third-party", Rule.MEDIATOR, _MEDIATED_CP),
    _deal("cdn-at-third-party", Rule.MEDIATOR, _MEDIATED_CDN),
    _deal("cp-discount-range", Duty.TRUE_PLAN, on(_CP, discount=_RANGE)),
    _deal("cdn-discount-range", Rule.FEATURES, on(_CDN, discount=_RANGE)),
    _deal("cp-unequal-power", Duty.TRUE_PLAN, on(_CP, cp_power=0.7)),
    _deal("cp-needs-no-remainder", Duty.TRUE_PLAN, replace(_CP, min_users=1)),
    _deal(
        "in-pieces", Duty.TOLERANCE, _CP, {TariffState.TARIFF: says(_large_enough_for_pieces, in_two_pieces)}
    ),
    _deal("group-for-each-item", Duty.ENOUGH_USERS, _CP, {TariffState.TARIFF: says(_sets_apart())}),
    _deal("few-users-behind-a-change", Duty.ENOUGH_USERS, replace(_CP, min_users=4)),
    _thin_remainder("baseline", 0.2, "film-h"),
    _thin_remainder("policy", 0.2, "film-f"),
    _thin_remainder("change", 0.3, "film-b"),
    _deal("cdn-with-a-dear-cache", Duty.TRUE_GROUPS, replace(_CDN, users=THRONG)),
    Case(
        "tariff/too-few-users",
        Duty.ENOUGH_USERS,
        replace(_CP, min_users=CROWD + 1),
        ending=Signed(False, "cp_declined", audited=True),
    ),
    Case("tariff/groups-ignore-costs", Duty.TRUE_GROUPS, _CDN, {}, Signed(), opening=_with_other_costs_first),
    _deal(
        "no-group-is-listed",
        Duty.TOLERANCE,
        _CDN,
        {TariffState.PLAN: says(_all_in_the_remainder(0.5, 0.1, 8))},
    ),
    _deal(
        "empty-piece",
        Duty.TOLERANCE,
        _CDN,
        {TariffState.PLAN: says(_all_in_the_remainder(0.5, 0.1, 8), _in_an_empty_piece)},
    ),
    Case(
        "tariff/loose-slack",
        Rule.RULING,
        _CDN,
        {TariffState.PLAN: says(field("plan.slack", 0.5))},
        Signed(True, "round_limit"),
    ),
    _no_deal("cp-cannot-gain", Duty.TRUE_PLAN, _CP, "cp_cannot_gain"),
    _no_deal("cdn-cannot-gain", Duty.TRUE_PLAN, _CP, "cdn_cannot_gain"),
    _no_deal("cp-finds-no-common-gain", Duty.TRUE_PLAN, _LISTENING_CP, "no_common_gain"),
    _no_deal("cdn-hears-of-no-common-gain", Rule.STATEMENT, _CDN, "no_common_gain"),
    _deal(
        "cp-calls-again",
        Duty.RESEND,
        _CP,
        {TariffState.TARIFF: cuts_between_blocks, TariffState.PLAN: loses_the_message},
    ),
    _deal(
        "cdn-is-called-again",
        Duty.RESEND,
        _CDN,
        {TariffState.CATALOGUE: cuts_between_blocks, TariffState.TARIFF: loses_the_message},
    ),
    _deal("cp-is-killed", Duty.SIGN_ONCE, _CP, {TariffState.PLAN: kills()}),
    _deal("cdn-is-killed", Duty.SIGN_ONCE, _CDN, {TariffState.TARIFF: kills()}),
    *without_the_feature(_CP, _CDN),
    _catalogue("past-the-stated-limit", Rule.MARKET_SIZE, _too_many_items),
    _catalogue("no-zones", Rule.CATALOGUE, field("catalogue.zones", 0)),
    _catalogue("one-item-short", Rule.CATALOGUE, field("catalogue.items", one_more)),
    _catalogue("nan-size", Rule.CATALOGUE, block_field(0, CataloguePage, "sizes", with_nan)),
    _catalogue(
        "unsorted-items", Rule.CATALOGUE, block_field(0, CataloguePage, "items", lambda ids: ids[::-1])
    ),
    _catalogue("short-commitment", Rule.BASELINE, field("catalogue.baseline_commitment", b"short")),
    _catalogue("padded", Rule.BLOCK_LIST, block(0, lambda page: page + unknown_field(1 << 14))),
    _posted("past-the-stated-limit", Rule.TARIFF_SIZE, past_the_stated_limit("tariff")),
    Case(
        "posting/own-is-too-large",
        Rule.TARIFF_SIZE,
        _CDN,
        {State.CP_HELLO: says(field("hello.limits.tariff_size", 1)), TariffState.TARIFF: falls_silent},
    ),
    _posted("false-size", Rule.TARIFF, field("tariff.size", one_more)),
    _posted(
        "one-group-too-many",
        Rule.TARIFF,
        field("tariff.size", one_more),
        field("tariff.groups", one_more),
        _costs(lambda costs: np.append(costs, 0.0)),
    ),
    _table("item-outside-the-catalogue", "items", _last_is(b"\x7f")),
    _table("no-such-division", "reach_divisions", _last_is(b"\x7f")),
    _table("no-such-reach", "area_reaches", _last_is(b"\x7f")),
    _table("no-such-area", "zone_areas", _last_is(b"\x7f")),
    _table("area-without-a-zone", "zone_areas", _last_is(b"\x00")),
    _table("nan-cost", "costs", with_nan),
    _posted("negative-cost", Rule.TARIFF, _costs(np.negative)),
    _posted("does-not-parse", Rule.TARIFF, block(0, lambda _: b"\xff" * 40)),
    _posted("padded", Rule.BLOCK_LIST, block(0, lambda table: table + unknown_field(4096))),
    _posted("too-many-pieces", Rule.BLOCK_LIST, in_two_pieces),
    _plan("another-discount", Rule.PLAN, field("plan.discount", 0.31)),
    _plan("impossible-reason", Rule.PLAN, field("plan.reason", pb.REASON_CDN_DECLINED), Rule.BLOCK_LIST),
    _plan("negative-slack", Rule.PLAN, field("plan.slack", -1.0)),
    _plan("nan-slack", Rule.PLAN, field("plan.slack", math.nan)),
    _plan("short-commitment", Rule.PLAN, field("plan.policy_commitment", b"short")),
    _plan("nothing-is-discounted", Rule.TOTALS, field("plan.discounted_gigabytes", 0.0)),
    _plan("no-such-group", Rule.TOTALS, block_field(0, GroupTotals, "groups", _last_is(b"\x7f"))),
    _plan("nan-total", Rule.TOTALS, block_field(0, GroupTotals, "policy_gigabytes", with_nan)),
    _plan("free-remainder", Rule.TOTALS, _all_in_the_remainder(0.5, 0.0, 8)),
    _plan("less-moved-than-the-net-change", Rule.TOTALS, field("plan.remainder.moved_gigabytes", 0.0)),
    _plan("more-moved-than-there-is", Rule.TOTALS, _moves_more_than_there_is),
    _plan("nan-moved", Rule.TOTALS, field("plan.remainder.moved_gigabytes", math.nan)),
    _plan("more-moved-than-discounted", Rule.TOTALS, _all_in_the_remainder(0.5, 0.1, 1, moved=16)),
    _plan("more-discounted-than-there-is", Rule.TOTALS, _all_in_the_remainder(0.5, 0.1, 11, moved=8)),
    _plan("no-deal-with-totals", Rule.BLOCK_LIST, field("plan.reason", pb.REASON_NO_COMMON_GAIN)),
    _assessment("gain-off-by-one-bit", _CP, "cdn_gain", lambda gain: math.nextafter(gain, 0)),
    _assessment("false-gap", _CONNECTING_CDN, "gap", 1e-5),
    _assessment("false-verdict", _MEDIATED_CP, "verdict", pb.VERDICT_ROUND_LIMIT),
    Case(
        "harm/cdn-under-a-tariff",
        Duty.OWN_GAIN,
        _CDN,
        {TariffState.PLAN: says(_harmful_plan)},
        Signed(False, "round_limit"),
    ),
    Case(
        "harm/cdn-is-assessed-a-gain",
        Duty.OWN_GAIN,
        _CONNECTING_CDN,
        {
            TariffState.PLAN: says(_harmful_plan),
            TariffState.ASSESSMENT: lies(
                field("assessment", pb.Assessment(cdn_gain=1, verdict=pb.VERDICT_AGREE))
            ),
        },
        Refused(also=(Rule.RULING,)),
    ),
    Case(
        "harm/cp-at-costs-that-leave-nothing",
        Duty.OWN_GAIN,
        _CP,
        {TariffState.TARIFF: says(_costs(lambda costs: np.full(len(costs), PRICE)))},
        Signed(False, "cdn_cannot_gain", honest=False),
    ),
    Case(
        "harm/cp-at-inflated-costs",
        Duty.OWN_GAIN,
        _CP,
        {TariffState.TARIFF: says(_costs(lambda costs: 1000 * costs)), State.CDN_DECISION: says(yes)},
        Signed(honest=False),
    ),
    Case("mediator/tariff", Duty.RELAY, _MEDIATOR, ending=Signed(audited=True)),
    Case(
        "mediator/harmful-plan",
        Rule.RULING,
        _MEDIATOR,
        {TariffState.PLAN: says(_harmful_plan)},
        Signed(False, "round_limit"),
    ),
    Case("mediator/false-tariff", Rule.TARIFF, _MEDIATOR, {TariffState.TARIFF: lies(_costs(np.negative))}),
    Case(
        "mediator/false-totals",
        Rule.TOTALS,
        _MEDIATOR,
        {TariffState.PLAN: lies(field("plan.discounted_gigabytes", 0.0))},
    ),
)
