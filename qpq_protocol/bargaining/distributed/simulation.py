"""DCR with both parties in one process, for tests, experiments and rehearsals."""

from collections.abc import Iterator
from dataclasses import dataclass

from qpq_protocol.bargaining.distributed.consensus import Consensus, Offer, Step
from qpq_protocol.bargaining.distributed.local import LocalSolver
from qpq_protocol.bargaining.distributed.stopping import Judgement, StoppingRule, Verdict
from qpq_protocol.market.model import Role
from qpq_protocol.market.terms import Terms


@dataclass(frozen=True)
class PlayedRound:
    """The two offers of one round, and the ruling on them."""

    cp: Offer
    cdn: Offer
    step: Step
    judgement: Judgement


def play(cp: LocalSolver, cdn: LocalSolver, consensus: Consensus, terms: Terms) -> Iterator[PlayedRound]:
    """Yield rounds without end, whatever the verdicts. Both parties must be able to gain."""
    judge = StoppingRule(terms)
    while True:
        proposal = cp.propose(consensus)
        consensus.take(Role.CP, proposal)
        reply = cdn.propose(consensus)
        consensus.take(Role.CDN, reply)
        yield PlayedRound(proposal, reply, consensus.advance(), judge.judge(proposal.report, reply.report))


@dataclass(frozen=True)
class Bargain:
    """The rounds up to a verdict, and their result."""

    history: tuple[tuple[Step, Judgement], ...]
    """Empty if a party cannot gain at all."""
    offer: Offer | None
    """The provider's offer to sign, or None for no deal."""

    @property
    def rounds(self) -> int:
        return len(self.history)

    @property
    def verdict(self) -> Verdict:
        return self.history[-1][1].verdict if self.history else Verdict.NO_DEAL

    @property
    def gap(self) -> float | None:
        return min(judgement.gap for _, judgement in self.history) if self.offer else None


def bargain(cp: LocalSolver, cdn: LocalSolver, consensus: Consensus, terms: Terms) -> Bargain:
    """Play up to the first verdict that ends the negotiation."""
    history, best = [], None
    if cp.can_gain() and cdn.can_gain():
        for played in play(cp, cdn, consensus, terms):
            judgement = played.judgement
            history.append((played.step, judgement))
            if judgement.verdict is Verdict.NO_DEAL:
                best = None
            elif judgement.best_round == judgement.round:
                best = played.cp
            if judgement.verdict is not Verdict.CONTINUE:
                break
    return Bargain(tuple(history), best)
