"""A streaming service and its CDN negotiate a fair recommendation policy."""

import importlib
import logging
from typing import TYPE_CHECKING

from qpq_protocol.errors import (
    AbortedError,
    CounterpartyError,
    InDoubtError,
    InputError,
    NegotiationError,
    QpqError,
    StoppedError,
    TermsError,
    TransportError,
    VerificationError,
)

if TYPE_CHECKING:
    from qpq_protocol.audit.verify import verify
    from qpq_protocol.central_solve import solve
    from qpq_protocol.experiments.comparisons import compare
    from qpq_protocol.experiments.sweeps import sweep
    from qpq_protocol.leak_analysis import leakage
    from qpq_protocol.limits import Limits
    from qpq_protocol.market.cdn import Cdn
    from qpq_protocol.market.noise.protection import Protection
    from qpq_protocol.market.policy import Policy
    from qpq_protocol.market.provider import ContentProvider
    from qpq_protocol.market.terms import Terms
    from qpq_protocol.node.host import Served
    from qpq_protocol.node.listener import Listener
    from qpq_protocol.outcome import Outcome, Progress
    from qpq_protocol.peer import Mediator, Peer
    from qpq_protocol.pki.identity import Identity
    from qpq_protocol.pki.trust import Trust
    from qpq_protocol.server import Server
    from qpq_protocol.settlement import settle

__all__ = [
    "AbortedError",
    "Cdn",
    "ContentProvider",
    "CounterpartyError",
    "Identity",
    "InDoubtError",
    "InputError",
    "Limits",
    "Listener",
    "Mediator",
    "NegotiationError",
    "Outcome",
    "Peer",
    "Policy",
    "Progress",
    "Protection",
    "QpqError",
    "Served",
    "Server",
    "StoppedError",
    "Terms",
    "TermsError",
    "TransportError",
    "Trust",
    "VerificationError",
    "compare",
    "leakage",
    "settle",
    "solve",
    "sweep",
    "verify",
]

# A name's module is imported when the name is first used, since numba, Arrow and gRPC are slow to load.
_HOMES = {
    "Cdn": "market.cdn",
    "ContentProvider": "market.provider",
    "Identity": "pki.identity",
    "Limits": "limits",
    "Listener": "node.listener",
    "Mediator": "peer",
    "Outcome": "outcome",
    "Peer": "peer",
    "Policy": "market.policy",
    "Progress": "outcome",
    "Protection": "market.noise.protection",
    "Served": "node.host",
    "Server": "server",
    "Terms": "market.terms",
    "Trust": "pki.trust",
    "compare": "experiments.comparisons",
    "leakage": "leak_analysis",
    "settle": "settlement",
    "solve": "central_solve",
    "sweep": "experiments.sweeps",
    "verify": "audit.verify",
}

logging.getLogger(__name__).addHandler(logging.NullHandler())

if not TYPE_CHECKING:  # A type checker that saw this would accept every misspelt name.

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
