"""Which checks go with which method."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from qpq_protocol._util.arrays import Floats
from qpq_protocol.conformance.conduct import lists, savings, tariff
from qpq_protocol.conformance.honest_nodes import HonestNodes
from qpq_protocol.protocol.choices import MethodName
from qpq_protocol.protocol.transcript import Entry


class Conduct(NamedTuple):
    """One method's checks on the program."""

    check_message: Callable[[HonestNodes, Entry], None]
    check_answer: Callable[[HonestNodes, Floats, int, bool], None] | None = None
    """The check of a provider that solves alone. It takes the policy, `min_users`, and whether the CDN was honest."""


CONDUCT: Mapping[MethodName, Conduct] = {
    "dcr": Conduct(lists.check_message),
    "ccr": Conduct(lists.check_message),
    "tariff": Conduct(tariff.check_message, tariff.check_plan),
    "savings": Conduct(savings.check_message, savings.check_offer),
}
