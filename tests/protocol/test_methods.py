"""What mypy cannot see: that the methods, the table and the .proto file name the same things."""

from typing import get_args

import pytest

from qpq_protocol.protocol.choices import MethodName
from qpq_protocol.protocol.methods.registry import METHODS, NEXT, SPEAKER, TRANSITIONS
from qpq_protocol.protocol.opening import FEATURES
from qpq_protocol.protocol.states import Body, State
from qpq_protocol.v1 import messages_pb2 as pb


def test_every_method_has_a_name_and_a_number_on_the_wire():
    assert set(METHODS) == set(get_args(MethodName))
    assert sorted(method.wire for method in METHODS.values()) == sorted(pb.Method.values())[1:]


def test_every_body_has_a_place_in_the_table():
    bodies = {field.name for field in pb.Message.DESCRIPTOR.oneofs_by_name["body"].fields}
    assert {row.body for row in TRANSITIONS} | {Body.ABORT} == bodies


def test_no_row_contradicts_another():
    assert len(NEXT) == len(TRANSITIONS)
    assert all(SPEAKER[row.state] is row.speaker for row in TRANSITIONS)
    assert len({state.name for state in SPEAKER}) == len(SPEAKER)


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_a_method_uses_all_of_its_own_states_and_bodies_and_no_others(method):
    first = method.transitions[0]
    states, bodies = set(type(first.state)), set(type(first.body))
    assert {row.state for row in method.transitions} == states
    assert {row.body for row in method.transitions} == bodies
    ends = {State.CP_DECISION, State.CDN_SIGNATURE}
    assert {row.then for row in method.transitions} | {first.state} == states | ends
    assert method.features <= set(FEATURES)
