"""The rebate that delivered traffic has earned under an agreement, and what the deal earned the CDN."""

from qpq_protocol.settlement.realised import RealisedGain
from qpq_protocol.settlement.rebate import Settlement, Settlements, settle

__all__ = ["RealisedGain", "Settlement", "Settlements", "settle"]
