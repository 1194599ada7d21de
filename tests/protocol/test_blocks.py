import random
from contextlib import suppress

import numpy as np
import pytest

from qpq_protocol.market.model import UNIT, Allocation
from qpq_protocol.protocol import packing
from qpq_protocol.protocol.catalogue import decode_catalogue, encode_catalogue
from qpq_protocol.protocol.methods.lists import blocks
from qpq_protocol.protocol.rules import Rule, Violation
from qpq_protocol.v1 import messages_pb2 as pb
from tests.markets import random_market


@pytest.fixture(scope="module")
def provider():
    return random_market(2, ragged=True, weights=True, sizes=True)[0]


def decode_users(encoded, provider):
    block, catalogue = provider.blocks[0].public, provider.catalogue
    counts = {"item_count": len(catalogue.items), "zone_count": len(catalogue.zones)}
    return blocks.decode_users(encoded, (block.users, len(block.items)), **counts)


def spread_evenly(block):
    counts = np.diff(block.offsets)
    units = np.repeat(block.slots * UNIT // counts, counts)
    for start, extra in zip(block.offsets, block.slots * UNIT % counts, strict=False):
        units[start : start + extra] += 1
    return Allocation(np.arange(len(units), dtype=np.int32), units / UNIT)


def test_varints_are_those_of_protobuf():
    values = [0, 1, 127, 128, 300, 16_383, 16_384, 2**28, 2**31 - 1]
    packed = packing.pack_varints(np.array(values))
    assert pb.Hello(versions=values).SerializeToString()[2:] == packed
    assert packing.unpack_varints(packed, len(values)).tolist() == values


@pytest.mark.parametrize("data", [b"", b"\x80", b"\x01\x01", b"\x80\x80\x80\x80\x08", b"\x80" * 5 + b"\x00"])
def test_varints_that_are_short_long_or_too_large_are_refused(data):
    assert packing.unpack_varints(data, 1) is None


def test_steps_that_add_up_past_the_largest_index_are_refused():
    assert packing.unpack_steps(packing.pack_varints(np.array([2**31 - 1, 0])), 2) is None


def test_a_market_and_a_policy_come_back_exactly(provider):
    block, catalogue = provider.blocks[0].public, provider.catalogue
    decoded = decode_users(blocks.encode_users(block), provider)
    assert all(np.array_equal(value, getattr(decoded, name)) for name, value in vars(block).items())
    pages = encode_catalogue(catalogue, provider.direct)
    again, direct = decode_catalogue(pages, len(catalogue.items), len(catalogue.zones), caching=True)
    assert (again.items, again.zones, again.sizes.tolist()) == (
        catalogue.items,
        catalogue.zones,
        catalogue.sizes.tolist(),
    )
    assert direct.popularity.tolist() == provider.direct.popularity.tolist()
    for policy in (spread_evenly(block), block.baseline_policy()):
        encoded = blocks.encode_policy(policy)
        assert blocks.decode_policy(encoded, block).probabilities.tolist() == policy.probabilities.tolist()
        assert len(encoded) <= 6 * len(policy.positions)


def test_one_unit_too_few_is_infeasible(provider):
    block = provider.blocks[0].public
    policy = block.baseline_policy()
    policy.probabilities[-1] -= 1 / UNIT
    with pytest.raises(Violation) as caught:
        blocks.decode_policy(blocks.encode_policy(policy), block)
    assert caught.value.rule is Rule.FEASIBLE


def test_a_mutated_block_is_refused_or_is_still_safe_for_the_kernels(provider):
    block, rng, survivors = provider.blocks[0].public, random.Random(1), 0

    def mutated(data):
        at = rng.randrange(len(data))
        return data[:at] + rng.randbytes(rng.choice([0, 1, 1, 1, 2])) + data[at + 1 :]

    users, policy = blocks.encode_users(block), blocks.encode_policy(spread_evenly(block))
    for _ in range(2000):
        with suppress(Violation):
            found = decode_users(mutated(users), provider)
            assert 0 <= found.items.min() <= found.items.max() < len(provider.catalogue.items)
            assert found.offsets[-1] == len(found.items) == len(found.baseline)
            assert np.isfinite(found.rates).all()
            survivors += 1
        with suppress(Violation):
            found = blocks.decode_policy(mutated(policy), block)
            assert (
                np.bincount(block.rows(found.positions), found.probabilities).tolist() == block.slots.tolist()
            )
    assert 0 < survivors < 2000
