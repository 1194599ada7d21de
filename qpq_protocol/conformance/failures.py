"""How a case says that it failed, or does not apply."""

from qpq_protocol.conformance.duties import Duty
from qpq_protocol.protocol.rules import Rule


class Failed(Exception):
    """The program did not do what the specification asks."""


class Skipped(Exception):
    """The case does not apply to this program."""


def demand(holds: object, rule: Rule | Duty, complaint: str) -> None:
    if not holds:
        raise Failed(f"{complaint} (R{rule.number})")
