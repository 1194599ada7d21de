"""Blocks of users with both parties' margins, either held or computed each time that they are needed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from qpq_protocol._util.arrays import Floats
from qpq_protocol.compute.workers import Shards
from qpq_protocol.market.model import Block, Margins
from qpq_protocol.market.provider_block import ProviderBlock
from qpq_protocol.market.terms import Terms

_T = TypeVar("_T")


class PricedBlocks(Protocol):
    """Blocks with both parties' margins at `terms.reference_discount`, which the central search passes over."""

    @property
    def blocks(self) -> Shards[Block]: ...

    def map(self, function: Callable[..., _T], /, **constants: Any) -> Shards[_T]:
        """`function(block, the provider's margins, the CDN's margins, **constants)` for each block."""


class DeliveryCosts(Protocol):
    """Whatever gives the CDN's margins: its network, or a tariff."""

    def margins(self, block: Block, sizes: Floats, price: float, discount: float) -> Margins: ...


@dataclass(frozen=True, eq=False, repr=False)
class HeldMargins:
    """Margins that the workers already hold."""

    blocks: Shards[Block]
    cp: Shards[Margins]
    cdn: Shards[Margins]

    def map(self, function: Callable[..., _T], /, **constants: Any) -> Shards[_T]:
        return self.blocks.map(function, self.cp, self.cdn, **constants)


@dataclass(frozen=True, eq=False, repr=False)
class ComputedMargins:
    """Margins that last only as long as one task. They are quicker to compute than to fetch from memory."""

    blocks: Shards[Block]
    private: Shards[ProviderBlock]
    costs: DeliveryCosts
    sizes: Floats
    terms: Terms

    def map(self, function: Callable[..., _T], /, **constants: Any) -> Shards[_T]:
        pricing = self.sizes, self.terms.price, self.terms.reference_discount
        return self.private.map(_priced, task=(function, constants), costs=self.costs, pricing=pricing)


def _priced(
    block: ProviderBlock,
    *,
    task: tuple[Callable[..., _T], dict[str, Any]],
    costs: DeliveryCosts,
    pricing: tuple[Floats, float, float],
) -> _T:
    function, constants = task
    return function(block.public, block.margins(*pricing), costs.margins(block.public, *pricing), **constants)
