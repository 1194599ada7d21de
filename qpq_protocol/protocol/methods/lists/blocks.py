"""Blocks to bytes and back. Kernels check no bounds, so nothing decoded here may hold a bad index."""

import numpy as np

from qpq_protocol._util.arrays import offsets_of
from qpq_protocol.bargaining.distributed.consensus import Start, is_well_formed
from qpq_protocol.bargaining.duals import Duals
from qpq_protocol.limits import MAX_AMOUNT
from qpq_protocol.market.model import Allocation, Block, Margins
from qpq_protocol.protocol import packing
from qpq_protocol.protocol.catalogue import amounts, present
from qpq_protocol.protocol.envelope import parse
from qpq_protocol.protocol.rules import Rule, Violation
from qpq_protocol.v1 import blocks_pb2 as pb


def encode_users(block: Block) -> bytes:
    return pb.UserBlock(
        zones=packing.pack_varints(block.zones),
        rates=packing.pack_doubles(block.rates),
        slots=packing.pack_varints(block.slots),
        counts=packing.pack_varints(np.diff(block.offsets)),
        items=packing.pack_steps(block.items, block.offsets),
        baseline=np.packbits(block.baseline, bitorder="little").tobytes(),
    ).SerializeToString()


def decode_users(encoded: bytes, shape: tuple[int, int], *, item_count: int, zone_count: int) -> Block:
    rule = Rule.USERS
    users, candidates = shape
    wire = parse(pb.UserBlock, encoded, rule)
    zones = present(packing.unpack_varints(wire.zones, users), rule, "zones")
    slots = present(packing.unpack_varints(wire.slots, users), rule, "slots")
    counts = present(packing.unpack_varints(wire.counts, users), rule, "counts")
    if counts.sum(dtype=np.int64) != candidates or len(wire.baseline) != (candidates + 7) // 8:
        raise Violation(rule, "a block does not have the shape that the market gives it")
    if not np.all((slots >= 1) & (slots <= counts)):
        raise Violation(rule, "a user has no slots, or more slots than candidates")
    offsets = offsets_of(counts)
    items = present(packing.unpack_steps(wire.items, candidates, offsets), rule, "items")
    if items.max() >= item_count or zones.max() >= zone_count:
        raise Violation(rule, "an index lies outside the catalogue")
    bits = np.frombuffer(wire.baseline, np.uint8)
    baseline = np.unpackbits(bits, count=candidates, bitorder="little").view(np.bool_)
    rule.require(
        np.array_equal(np.add.reduceat(baseline, offsets[:-1], dtype=np.int32), slots),
        "a user's baseline does not fill its slots",
    )
    return Block(zones, amounts(wire.rates, users, rule, "rates"), slots, offsets, items, baseline)


def encode_policy(policy: Allocation) -> bytes:
    positions, units = packing.pack_steps(policy.positions), packing.pack_units(policy.probabilities)
    return pb.PolicyBlock(positions=positions, units=units).SerializeToString()


def decode_policy(encoded: bytes, block: Block) -> Allocation:
    rule = Rule.POSITIONS
    wire = parse(pb.PolicyBlock, encoded, rule)
    count, odd = divmod(len(wire.units), 3)
    positions = present(packing.unpack_steps(wire.positions, count), rule, "positions")
    if odd or not count or positions[-1] >= len(block.items):
        raise Violation(rule, "a policy's positions do not fit its block")
    probabilities, filled = packing.unpack_units(wire.units, positions, block.offsets)
    Rule.FEASIBLE.require(
        np.array_equal(filled, block.slots), "a user's probabilities do not add up to its slots"
    )
    return Allocation(positions, probabilities)


def encode_start(start: Start) -> bytes:
    return pb.StartBlock(
        policy=encode_policy(start.policy),
        dual_positions=packing.pack_steps(start.duals.positions),
        duals=packing.pack_doubles(start.duals.values),
        penalties=packing.pack_doubles(start.penalties),
        rebate=start.rebate,
        rebate_dual=start.rebate_dual,
    ).SerializeToString()


def decode_start(encoded: bytes, block: Block) -> Start:
    rule = Rule.START
    wire = parse(pb.StartBlock, encoded, rule)
    count = len(wire.duals) // 8
    duals = Duals(
        present(packing.unpack_steps(wire.dual_positions, count), rule, "dual positions"),
        present(packing.unpack_doubles(wire.duals, count), rule, "duals"),
    )
    penalties = present(packing.unpack_doubles(wire.penalties, block.users), rule, "penalties")
    try:
        policy = decode_policy(wire.policy, block)
    except Violation as error:
        raise Violation(rule, f"in the warm start, {error.detail}") from None
    start = Start(policy, duals, penalties, wire.rebate, wire.rebate_dual)
    rule.require(is_well_formed(block, start), "the warm start holds a position or a number out of range")
    return start


def encode_margins(margins: Margins, salt: bytes) -> bytes:
    wire = pb.MarginsBlock(salt=salt, values=packing.pack_doubles(margins.values))
    if margins.relevance is not None and margins.floors is not None:
        wire.relevance = packing.pack_doubles(margins.relevance)
        wire.floors = packing.pack_doubles(margins.floors)
    return wire.SerializeToString()


def decode_margins(encoded: bytes, block: Block, *, may_have_floors: bool) -> Margins:
    rule = Rule.MARGINS
    wire = parse(pb.MarginsBlock, encoded, rule)
    values = present(packing.unpack_doubles(wire.values, len(block.items)), rule, "margins")
    rule.require(np.all(np.abs(values) <= MAX_AMOUNT**3), "a margin is not a number in range")
    if not (wire.floors or wire.relevance):
        return Margins(values)
    rule.require(may_have_floors, "only the provider has floors")
    relevance = present(packing.unpack_doubles(wire.relevance, len(block.items)), rule, "relevances")
    floors = present(packing.unpack_doubles(wire.floors, block.users), rule, "floors")
    rule.require(
        np.all(np.abs(relevance) <= MAX_AMOUNT) and np.all(floors < np.inf),
        "a relevance or a floor is not a number in range",
    )
    return Margins(values, relevance, floors)
