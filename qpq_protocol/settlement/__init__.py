"""The rebate that delivered traffic has earned under an agreement."""

from qpq_protocol.settlement.rebate import Settlement, settle

__all__ = ["Settlement", "settle"]
