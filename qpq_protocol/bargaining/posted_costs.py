"""The whole bargain, solved by the provider alone once the CDN has posted its costs."""

import math
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol.bargaining.central.polygon import Corner, discount_shift, nash_point
from qpq_protocol.bargaining.central.priced import ComputedMargins
from qpq_protocol.bargaining.central.search import Solution, no_deal_solution, solve_priced
from qpq_protocol.bargaining.distributed.consensus import Consensus
from qpq_protocol.bargaining.distributed.constrained import ConstrainedSolver
from qpq_protocol.bargaining.distributed.local import FastSolver, LocalSolver
from qpq_protocol.bargaining.distributed.pace import Arithmetic
from qpq_protocol.bargaining.distributed.simulation import bargain
from qpq_protocol.bargaining.distributed.stopping import Verdict
from qpq_protocol.bargaining.duals import no_duals
from qpq_protocol.bargaining.party_model import PartyModel, SolverFactory
from qpq_protocol.bargaining.problem import Problem
from qpq_protocol.compute.workers import Shards, Workers
from qpq_protocol.errors import QpqError
from qpq_protocol.market.model import Allocation, Block, Role
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.provider_block import ProviderBlock
from qpq_protocol.market.tariff.posting import Tariff
from qpq_protocol.market.terms import Terms
from qpq_protocol.market.trimming import trim_private

_SOLVER_ROUNDING = 1e-8
"""A gain below this share of the money at stake may be an error of CVXPY's."""


class Answer(NamedTuple):
    """The provider's solution at the posted costs."""

    solution: Solution
    slack: float = 0.0
    """A bound on log(best Nash product / this solution's). Zero for the exact search."""


def answer_tariff(
    provider: ContentProvider, tariff: Tariff, terms: Terms, workers: Workers, solver: SolverFactory | None
) -> Answer:
    catalogue, private = provider.catalogue, workers.hold(provider.blocks)
    blocks, sizes = private.map(attrgetter("public")), catalogue.sizes
    if solver is None:
        return Answer(solve_priced(ComputedMargins(blocks, private, tariff, sizes, terms), sizes, terms))
    model = PartyModel(provider, terms, catalogue, None, blocks, workers, solver)
    margins = blocks.map(tariff.margins, sizes=sizes, price=terms.price, discount=terms.reference_discount)
    cdn = Problem(Role.CDN, terms, blocks, margins, sizes, catalogue=catalogue)
    return answer_by(model.solver, model.problem, cdn)


def answer_by(solver: LocalSolver, cp: Problem, cdn: Problem) -> Answer:
    """The bargain between two problems, with the provider's own solver for its side."""
    if isinstance(solver, ConstrainedSolver):
        return _within_rules(solver, cp, cdn)
    return _by_rounds(solver, cp, cdn)


def provider_worth(
    provider: ContentProvider, policy: Shards[Allocation], price: float, discount: float, workers: Workers
) -> tuple[float, float]:
    """The provider's gain from a policy, and its profit without a deal."""
    parts = workers.hold(provider.blocks).map(
        _worth, policy, pricing=(provider.catalogue.sizes, price, discount)
    )
    gain, utility = map(math.fsum, zip(*parts, strict=True))
    return gain, utility


def _worth(
    block: ProviderBlock, policy: Allocation, *, pricing: tuple[Floats, float, float]
) -> tuple[float, float]:
    block, policy = trim_private(block, policy)
    margins, baseline = block.margins(*pricing).values, block.public.baseline
    return float((margins * (_dense(block.public, policy) - baseline)).sum()), float(margins[baseline].sum())


def _within_rules(solver: ConstrainedSolver, cp: Problem, cdn: Problem) -> Answer:
    """The central search, with CVXPY to find each corner. One more corner then certifies the result."""
    terms, blocks, (p, q) = cp.terms, cp.blocks, cp.terms.powers
    theirs, zero = np.concatenate([margins.values for margins in cdn.margins]), blocks.map(no_duals)
    policies: dict[float, Shards[Allocation]] = {}

    def best(mix: float) -> tuple[Shards[Allocation], float]:
        return solver.best_policy(mix, (2 * mix - 1) * discount_shift(mix, terms), (1 - mix) * theirs)

    def corner(mix: float) -> Corner:
        policy = policies[mix] = best(mix)[0]
        own, other = (side.worth(policy, zero, terms.price) for side in (cp, cdn))
        return Corner.of((own.gain, other.gain, own.full_rebate, own.gain_size + other.gain_size), mix, terms)

    found = nash_point(corner, terms, _SOLVER_ROUNDING)
    if isinstance(found, str):
        return Answer(no_deal_solution(blocks, terms, found, len(policies)))
    policy = blocks.map(mixed, policies[found.left.mix], policies[found.right.mix], weight=found.weight)
    if not solver.accepts(policy):
        raise QpqError("CVXPY's policy breaks one of this party's rules: write them with numbers near one")
    # No policy has a larger `mix * cp + (1 - mix) * cdn` than `bound`, and at this mix that bounds the product.
    mix = found.balance(terms.powers)
    slack = (p + q) * math.log(max(best(mix)[1] / (mix * found.cp + (1 - mix) * found.cdn), 1.0))
    return Answer(Solution(policy, found.discount, found.cp, found.cdn, "converged", len(policies)), slack)


def mixed(block: Block, left: Allocation, right: Allocation, *, weight: float) -> Allocation:
    """The policy that lies `weight` of the way from one to the other."""
    start = _dense(block, left)
    policy = np.minimum(start + weight * (_dense(block, right) - start), 1.0)
    used = np.flatnonzero(policy > 0).astype(np.int32)
    return Allocation(used, policy[used])


def _dense(block: Block, policy: Allocation) -> Floats:
    dense = np.zeros(block.candidates)
    dense[policy.positions] = policy.probabilities
    return dense


def _by_rounds(solver: LocalSolver, cp: Problem, cdn: Problem) -> Answer:
    """Any other solver knows only DCR's rounds, so the provider plays them against the posted costs."""
    terms, stand_in = cp.terms, FastSolver(cdn)
    consensus = Consensus(cp.blocks, cp.sizes, terms, arithmetic=Arithmetic.ANCHORED)
    result = bargain(solver, stand_in, consensus, terms)
    if not (offer := result.offer):
        reason = "no_common_gain" if result.verdict is Verdict.NO_DEAL else "round_limit"
        if not result.rounds:
            reason = "cdn_cannot_gain" if solver.can_gain() else "cp_cannot_gain"
        return Answer(no_deal_solution(cp.blocks, terms, reason, result.rounds))
    discount = consensus.discount(offer)
    own, other = (side.gain(offer.policy, discount) for side in (cp, cdn))
    return Answer(Solution(offer.policy, discount, own, other, "converged", result.rounds), result.gap or 0.0)
