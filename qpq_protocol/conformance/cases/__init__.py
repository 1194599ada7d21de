"""Every case, in the order of the specification. A case's name is `group/what-happens`."""

from qpq_protocol.conformance.cases import (
    envelopes,
    honest,
    market,
    mediator,
    opening,
    outcome,
    resumption,
    rounds,
    salts,
    savings,
    stream,
    tariff,
)

_GROUPS = (
    honest,
    stream,
    resumption,
    envelopes,
    opening,
    market,
    rounds,
    outcome,
    mediator,
    salts,
    tariff,
    savings,
)
CASES = tuple(case for group in _GROUPS for case in group.CASES)
