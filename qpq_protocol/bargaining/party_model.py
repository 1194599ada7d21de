"""A party's data, set against a market and terms: its problem, its solver, and its gain from a policy."""

from collections.abc import Callable
from functools import cached_property

from qpq_protocol.bargaining.caching.local_solver import CachingSolver
from qpq_protocol.bargaining.caching.placement import Alone, Caches, Contents, network_margins
from qpq_protocol.bargaining.distributed.local import FastSolver, LocalSolver
from qpq_protocol.bargaining.problem import Problem
from qpq_protocol.compute.workers import Shards, Workers
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.model import Allocation, Block, Catalogue, DirectDemand, Role
from qpq_protocol.market.network import Network
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.provider_block import ProviderBlock
from qpq_protocol.market.terms import Terms

SolverFactory = Callable[[Problem], LocalSolver]


def role_of(party: ContentProvider | Cdn) -> Role:
    return Role.CDN if isinstance(party, Cdn) else Role.CP


class PartyModel:
    """One party's private view of a market on agreed terms.

    Attributes:
        problem: Its margins, on today's placement.
        network: The CDN's links and placement. None for the provider.
        caches: Only for a CDN that may change what its caches hold.
        from_today: Whether such a CDN bargains from today's placement, as release 0.1 did, and not from what it can
            have alone. It is only for replaying that release's logs, and must be set before any other use.
    """

    def __init__(
        self,
        party: ContentProvider | Cdn,
        terms: Terms,
        catalogue: Catalogue,
        direct: DirectDemand | None,
        blocks: Shards[Block],
        workers: Workers,
        solver: SolverFactory | None = None,
    ) -> None:
        self._factory = solver or FastSolver
        self.from_today = False
        self.network: Network | None = None
        self.caches: Caches | None = None
        if isinstance(party, Cdn):
            network = self.network = party.network(catalogue)
            margins = network_margins(blocks, network, catalogue.sizes, terms)
            if direct:
                self.caches = Caches(blocks, network, catalogue, direct, party.placement)
        else:
            margins = workers.hold(party.blocks).view(
                ProviderBlock.margins,
                sizes=catalogue.sizes,
                price=terms.price,
                discount=terms.reference_discount,
            )
        self.problem = Problem(role_of(party), terms, blocks, margins, catalogue.sizes, catalogue=catalogue)

    @cached_property
    def solver(self) -> LocalSolver:
        if self.caches:
            return CachingSolver(self.problem, self.caches, self._alone(self.caches))
        return self._factory(self.problem)

    @property
    def least_gain(self) -> float:
        """The gain, in money, below which this party would do better alone, on the data that this model was given.

        It is what a CDN with caching would save by refilling its caches for the baseline, and otherwise 0.
        """
        return self._alone(self.caches).saving if self.caches else 0.0

    def _alone(self, caches: Caches) -> Alone:
        return Alone(caches.current, 0.0) if self.from_today else caches.alone

    @cached_property
    def baseline_utility(self) -> float:
        direct = self.caches.direct_utility(self.problem.terms.price) if self.caches else 0.0
        return self.problem.baseline_utility + direct

    def placement(self, round_: int) -> Contents | None:
        """What the caches would hold under that round's policy, if they may change."""
        return (
            self.solver.placement(round_) if self.caches and isinstance(self.solver, CachingSolver) else None
        )

    def gain(self, policy: Shards[Allocation], discount: float, placement: Contents | None = None) -> float:
        problem = self.problem
        if self.caches and placement is not None:
            margins, offset = self.caches.margins(placement, problem.terms)
            problem = Problem(problem.role, problem.terms, problem.blocks, margins, problem.sizes, offset)
        return problem.gain(policy, discount)
