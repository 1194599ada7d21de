"""Every method, and the one table of who may say what, and when. It judges every node, this one included."""

from collections.abc import Mapping
from typing import assert_never

from qpq_protocol.compute.workers import Workers
from qpq_protocol.market.model import Role
from qpq_protocol.market.terms import Terms
from qpq_protocol.protocol.choices import MethodName
from qpq_protocol.protocol.method import Method
from qpq_protocol.protocol.methods.ccr.method import Ccr
from qpq_protocol.protocol.methods.ccr.referee import CcrReferee
from qpq_protocol.protocol.methods.dcr.method import Dcr
from qpq_protocol.protocol.methods.dcr.referee import DcrReferee
from qpq_protocol.protocol.methods.savings.method import Savings
from qpq_protocol.protocol.methods.savings.referee import SavingsReferee
from qpq_protocol.protocol.methods.tariff.method import TariffMethod
from qpq_protocol.protocol.methods.tariff.referee import TariffReferee
from qpq_protocol.protocol.states import CLOSING, OPENING, Body, State, Transition
from qpq_protocol.v1 import messages_pb2 as pb

METHODS: Mapping[MethodName, Method] = {
    method.name: method for method in (Dcr(), Ccr(), TariffMethod(), Savings())
}

Referee = DcrReferee | CcrReferee | TariffReferee | SavingsReferee


def new_referee(
    method: Method, terms: Terms, hellos: Mapping[Role, pb.Hello], workers: Workers | None
) -> Referee:
    match name := method.name:
        case "dcr":
            return DcrReferee(terms, hellos, workers)
        case "ccr":
            return CcrReferee(terms, hellos, workers)
        case "tariff":
            return TariffReferee(terms, hellos, workers)
        case "savings":
            return SavingsReferee(terms, hellos, workers)
        case _:
            assert_never(name)


def _rows(method: Method) -> tuple[Transition, ...]:
    entrance = Transition(State.CP_TERMS, Role.CP, Body.TERMS, method.name, method.transitions[0].state)
    return entrance, *method.transitions


TRANSITIONS = (*OPENING, *(row for method in METHODS.values() for row in _rows(method)), *CLOSING)

SPEAKER = {row.state: row.speaker for row in TRANSITIONS}
ALLOWED = {(row.state, row.body) for row in TRANSITIONS}
NEXT = {(row.state, row.body, row.when): row.then for row in TRANSITIONS}
