"""What a curious counterparty can infer from a negotiation.

`view`, `prior`, `bounds`, `scale`, `posterior` and `inference` are the counterparty: they never touch a party's
tables. `truth` marks their answer.
"""

from qpq_protocol.leak_analysis.measure import leakage
from qpq_protocol.leak_analysis.report import Leakage

__all__ = ["Leakage", "leakage"]
