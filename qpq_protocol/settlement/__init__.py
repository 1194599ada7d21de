"""The rebate that delivered traffic has earned under an agreement, and what the deal earned the CDN."""

from qpq_protocol.settlement.realised import RealisedGain
from qpq_protocol.settlement.rebate import settle
from qpq_protocol.settlement.result import Settlement, Settlements

__all__ = ["RealisedGain", "Settlement", "Settlements", "settle"]
