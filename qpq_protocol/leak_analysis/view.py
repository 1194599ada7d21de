"""What a counterparty sees of a party. The inference is given this and a prior, and nothing else."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qpq_protocol._util.arrays import Floats, Indices, offsets_of
from qpq_protocol.bargaining.distributed.consensus import Consensus, Offer
from qpq_protocol.bargaining.duals import Duals
from qpq_protocol.market.model import Allocation, Block, Catalogue, Role
from qpq_protocol.market.terms import Terms

_AT_THE_EDGE = 1e-5
"""How near its bound a rebate counts as held there, as a share of the largest rebate."""


class Sparse(NamedTuple):
    """Values at ascending positions of the whole market."""

    positions: Indices
    values: Floats

    def dense(self, start: int, stop: int) -> Floats:
        first, last = np.searchsorted(self.positions, np.array([start, stop], np.int32))
        result = np.zeros(stop - start)
        result[self.positions[first:last] - start] = self.values[first:last]
        return result


@dataclass(frozen=True, eq=False, repr=False)
class PublicMarket:
    """The public half of the provider's data, with all users in one block."""

    catalogue: Catalogue
    block: Block

    @classmethod
    def of(cls, catalogue: Catalogue, blocks: Iterable[Block]) -> "PublicMarket":
        parts = list(blocks)
        joined = {f.name: np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Block)}
        counts = np.concatenate([np.diff(part.offsets) for part in parts])
        return cls(catalogue, Block(**joined | {"offsets": offsets_of(counts)}))

    @cached_property
    def sizes(self) -> Floats:
        """Each candidate's size in GB."""
        return self.catalogue.sizes[self.block.items]

    @cached_property
    def owners(self) -> Indices:
        """The user that owns each candidate."""
        return np.repeat(np.arange(self.block.users, dtype=np.int32), np.diff(self.block.offsets))

    @cached_property
    def requests(self) -> float:
        return float(self.block.rates @ self.block.slots)

    def fees(self, price: float, discount: float) -> Floats:
        """Each candidate's fee per GB."""
        return np.where(self.block.baseline, price, price * (1 - discount))

    def span(self, user: int) -> slice:
        return slice(self.block.offsets[user], self.block.offsets[user + 1])

    def user_means(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.block.offsets[:-1]) / np.diff(self.block.offsets)

    def is_same(self, other: "PublicMarket") -> bool:
        mine, theirs = self.catalogue, other.catalogue
        return (
            (mine.items, mine.zones) == (theirs.items, theirs.zones)
            and np.array_equal(mine.sizes, theirs.sizes)
            and all(np.array_equal(*(getattr(m.block, f.name) for m in (self, other))) for f in fields(Block))
        )


@dataclass(frozen=True, eq=False, repr=False)
class ObservedStep:
    """One proposal, and the public state that it answered."""

    policy: Sparse
    centre: Sparse
    duals: Sparse
    penalties: Floats
    leverage: float
    weighted_gain: float
    """The party's private weight times its gain, which its reported numbers give away."""
    rebate_weight: float | None
    """On a discount range, the weight at which this rebate would be a free choice."""
    edge: int
    """The sign of a rebate that is held at its bound, or 0."""


@dataclass(frozen=True, eq=False, repr=False)
class ObservedDeal:
    """What the counterparty learns from a signed deal: the policy, the discount, and any disclosed gain."""

    round: int
    policy: Sparse
    discount: float
    absolute_gain: float | None
    relative_gain: float | None


@dataclass(eq=False, repr=False)
class View:
    """One negotiation, as the counterparty of `role` saw it."""

    role: Role
    terms: Terms
    market: PublicMarket
    moves: list[ObservedStep] = field(default_factory=list)
    deal: ObservedDeal | None = None

    def record(self, consensus: Consensus, offer: Offer) -> None:
        """Note an offer by the party, before the consensus takes it."""
        blocks, limit = list(consensus.blocks), consensus.rebate_limit
        policy, is_cp = joined(blocks, offer.policy), self.role is Role.CP
        weighted_gain, rebate_weight, edge = self.terms.powers[not is_cp], None, 0
        if limit:
            moved = consensus.rebate_penalty * (offer.rebate / limit - consensus.rebate_centre)
            rebate_weight = (consensus.rebate_dual + (moved if is_cp else -moved)) / limit
            room = consensus.rebate_room(offer.policy) if is_cp else limit
            edge = int(np.sign(offer.rebate)) if abs(offer.rebate) > room - _AT_THE_EDGE * limit else 0
        elif is_cp:
            # The proposal is the provider's best reply at these duals, so its reach is attained there.
            paid = joined(blocks, consensus.witness((offer.policy, 0.0))[0])
            baseline = self.market.block.baseline
            change = policy.dense(0, len(baseline)) - baseline
            exact = offer.report.reach + float(paid.values @ change[paid.positions])
            weighted_gain = exact if abs(exact / weighted_gain - 1) < 0.01 else weighted_gain
        centre, duals = joined(blocks, consensus.centre), joined(blocks, consensus.duals)
        penalties, leverage = np.concatenate(list(consensus.penalties)), offer.report.leverage
        self.moves.append(
            ObservedStep(policy, centre, duals, penalties, leverage, weighted_gain, rebate_weight, edge)
        )


def joined(blocks: Sequence[Block], parts: Iterable[Allocation | Duals]) -> Sparse:
    positions, values, start = [], [], 0
    for block, part in zip(blocks, parts, strict=True):
        positions.append(part.positions + np.int32(start))
        values.append(part.values if isinstance(part, Duals) else part.probabilities)
        start += len(block.items)
    return Sparse(np.concatenate(positions), np.concatenate(values))
