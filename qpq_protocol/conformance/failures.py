"""How a case says that it failed, or does not apply."""

import math

from qpq_protocol.conformance.duties import Duty
from qpq_protocol.protocol.rules import Rule

ROUNDING = 1e-6
"""The share by which a figure that the program computes may be off."""


class Failed(Exception):
    """The program did not do what the specification asks."""


class Skipped(Exception):
    """The case does not apply to this program."""


def demand(holds: object, rule: Rule | Duty, complaint: str) -> None:
    if not holds:
        raise Failed(f"{complaint} (R{rule.number})")


def demand_equal(name: str, found: object, due: object, rule: Rule | Duty) -> None:
    found, due = (value.hex() if isinstance(value, bytes) else value for value in (found, due))
    demand(found == due, rule, f"{name} is {found!r}, where {due!r} was due")


def demand_close(name: str, found: float, due: float, rule: Rule | Duty, share: float = ROUNDING) -> None:
    if not math.isclose(found, due, rel_tol=share, abs_tol=1e-12):
        demand_equal(name, float(found), float(due), rule)
