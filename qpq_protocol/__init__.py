"""A streaming service and its CDN negotiate a fair recommendation policy."""

import importlib
import logging
from typing import TYPE_CHECKING

logging.getLogger(__name__).addHandler(logging.NullHandler())

# Type checkers read the imports. At run time, a name's module is imported only when the name is first used,
# since numba, Arrow and gRPC are slow to load. A test keeps the two lists the same.
if TYPE_CHECKING:
    from qpq_protocol.audit.openings import OpenedGain as OpenedGain
    from qpq_protocol.audit.replay import Replayed as Replayed
    from qpq_protocol.audit.verify import Verified as Verified
    from qpq_protocol.audit.verify import verify as verify
    from qpq_protocol.central_solve import solve as solve
    from qpq_protocol.errors import AbortedError as AbortedError
    from qpq_protocol.errors import CounterpartyError as CounterpartyError
    from qpq_protocol.errors import InDoubtError as InDoubtError
    from qpq_protocol.errors import InputError as InputError
    from qpq_protocol.errors import NegotiationError as NegotiationError
    from qpq_protocol.errors import QpqError as QpqError
    from qpq_protocol.errors import StoppedError as StoppedError
    from qpq_protocol.errors import TermsError as TermsError
    from qpq_protocol.errors import TransportError as TransportError
    from qpq_protocol.errors import VerificationError as VerificationError
    from qpq_protocol.experiments.comparisons import compare as compare
    from qpq_protocol.experiments.measures import Measures as Measures
    from qpq_protocol.experiments.sweeps import Sweep as Sweep
    from qpq_protocol.experiments.sweeps import sweep as sweep
    from qpq_protocol.leak_analysis.measure import leakage as leakage
    from qpq_protocol.leak_analysis.report import Accuracy as Accuracy
    from qpq_protocol.leak_analysis.report import Discovery as Discovery
    from qpq_protocol.leak_analysis.report import Exposure as Exposure
    from qpq_protocol.leak_analysis.report import Finding as Finding
    from qpq_protocol.leak_analysis.report import Leakage as Leakage
    from qpq_protocol.leak_analysis.report import Subscribers as Subscribers
    from qpq_protocol.limits import Limits as Limits
    from qpq_protocol.market.cdn import Cdn as Cdn
    from qpq_protocol.market.network import Network as Network
    from qpq_protocol.market.noise.protection import Protection as Protection
    from qpq_protocol.market.policy import Policy as Policy
    from qpq_protocol.market.provider import ContentProvider as ContentProvider
    from qpq_protocol.market.ranking.ranker import Ranker as Ranker
    from qpq_protocol.market.terms import Terms as Terms
    from qpq_protocol.node.host import Served as Served
    from qpq_protocol.node.listener import Listener as Listener
    from qpq_protocol.outcome import Gains as Gains
    from qpq_protocol.outcome import Outcome as Outcome
    from qpq_protocol.outcome import Progress as Progress
    from qpq_protocol.peer import Mediator as Mediator
    from qpq_protocol.peer import Peer as Peer
    from qpq_protocol.pki.identity import Identity as Identity
    from qpq_protocol.pki.trust import Trust as Trust
    from qpq_protocol.server import Server as Server
    from qpq_protocol.settlement.realised import RealisedGain as RealisedGain
    from qpq_protocol.settlement.rebate import settle as settle
    from qpq_protocol.settlement.result import Settlement as Settlement
    from qpq_protocol.settlement.result import Settlements as Settlements
else:
    _EXPORTS = {
        "audit.openings": ["OpenedGain"],
        "audit.replay": ["Replayed"],
        "audit.verify": ["Verified", "verify"],
        "central_solve": ["solve"],
        "errors": [
            "AbortedError",
            "CounterpartyError",
            "InDoubtError",
            "InputError",
            "NegotiationError",
            "QpqError",
            "StoppedError",
            "TermsError",
            "TransportError",
            "VerificationError",
        ],
        "experiments.comparisons": ["compare"],
        "experiments.measures": ["Measures"],
        "experiments.sweeps": ["Sweep", "sweep"],
        "leak_analysis.measure": ["leakage"],
        "leak_analysis.report": ["Accuracy", "Discovery", "Exposure", "Finding", "Leakage", "Subscribers"],
        "limits": ["Limits"],
        "market.cdn": ["Cdn"],
        "market.network": ["Network"],
        "market.noise.protection": ["Protection"],
        "market.policy": ["Policy"],
        "market.provider": ["ContentProvider"],
        "market.ranking.ranker": ["Ranker"],
        "market.terms": ["Terms"],
        "node.host": ["Served"],
        "node.listener": ["Listener"],
        "outcome": ["Gains", "Outcome", "Progress"],
        "peer": ["Mediator", "Peer"],
        "pki.identity": ["Identity"],
        "pki.trust": ["Trust"],
        "server": ["Server"],
        "settlement.realised": ["RealisedGain"],
        "settlement.rebate": ["settle"],
        "settlement.result": ["Settlement", "Settlements"],
    }
    _HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
