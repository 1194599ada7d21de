"""What it takes to give a `Peer` a local solver of one's own. docs/solvers.md describes the members."""

from qpq_protocol.bargaining.distributed.certificate import make_offer
from qpq_protocol.bargaining.distributed.consensus import Consensus, Offer
from qpq_protocol.bargaining.distributed.constrained import ConstrainedSolver, Rows
from qpq_protocol.bargaining.distributed.local import FastSolver, LocalSolver
from qpq_protocol.bargaining.problem import Problem

__all__ = [
    "Consensus",
    "ConstrainedSolver",
    "FastSolver",
    "LocalSolver",
    "Offer",
    "Problem",
    "Rows",
    "make_offer",
]
