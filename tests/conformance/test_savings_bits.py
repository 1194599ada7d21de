"""The count of bits in docs/spec/savings.md covers every field, adds up, and holds for what the product sends."""

import math
import re
import threading
from collections import defaultdict
from itertools import product

import numpy as np
import pytest

from qpq_protocol import Cdn, ContentProvider, Terms
from qpq_protocol.market.model import Role
from qpq_protocol.node import session
from qpq_protocol.protocol.methods.registry import METHODS
from qpq_protocol.protocol.methods.savings.method import MOST_BITS
from qpq_protocol.protocol.methods.savings.referee import SavingsReferee
from qpq_protocol.protocol.rules import Violation
from qpq_protocol.protocol.states import CLOSING, OPENING, State, Transition, When
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb
from qpq_protocol.v1.blocks_pb2 import CataloguePage
from qpq_protocol.v1.service_pb2 import Frame
from tests.markets import random_tables
from tests.peers import Stage
from tools.make_state_diagram import SPECIFICATION

PAGE = SPECIFICATION.with_name("savings.md").read_text("utf-8").partition("## What the CDN can learn")[2]
LISTED = [
    (f"{message}.{name}", kind)
    for message, cells in re.findall(r"(?m)^\| `(\w+)` \|(.*)\|$", PAGE)
    for kind, cell in zip(("settled", "random", "derived", "counted"), cells.split("|"), strict=True)
    for name in re.findall(r"\w+", cell)
]
KINDS = dict(LISTED)

_OWN = METHODS["savings"].transitions
TABLE = (*OPENING, Transition(State.CP_TERMS, Role.CP, "terms", "savings", _OWN[0].state), *_OWN, *CLOSING)
BODIES = {"abort"} | {row.body for row in TABLE if row.speaker is not Role.CDN}  # A provider may mediate.
INSIDE = {"Envelope.payload": pb.Message, "Blocks.contents": CataloguePage}
"""The bytes that the provider encodes a message into. The statement is not among them, since the CDN encodes it."""


def name_of(field):
    return f"{field.containing_type.name}.{field.name}"


def sendable(descriptor):
    """The name of every field that a provider can send in that message, at any depth."""
    for field in descriptor.fields:
        if descriptor is pb.Message.DESCRIPTOR and field.containing_oneof and field.name not in BODIES:
            continue
        yield name_of(field)
        if inner := INSIDE[name_of(field)].DESCRIPTOR if name_of(field) in INSIDE else field.message_type:
            yield from sendable(inner)


def test_the_page_gives_every_field_that_a_provider_sends_one_kind():
    assert sorted(name for name, _ in LISTED) == sorted(set(sendable(Frame.DESCRIPTOR)))


def test_the_counted_fields_are_those_that_the_sum_below_ranges_over():
    assert {name for name, kind in LISTED if kind == "counted"} == {
        *("Message.offer", "Offer.reason", "Offer.savings_percent", "Offer.saving", "Offer.cdn_gain"),
        *("Rounded.digits", "Rounded.exponent", "Message.decision", "Decision.accept"),
        *("Message.abort", "Abort.code"),
    }


def accepted(offers, shares):
    """How many of the offers the referee takes."""
    referee, count = SavingsReferee(Terms(1, savings_share=shares), {}, None), 0
    for fields in offers:
        try:
            referee.accept(Entry(None, pb.Message(offer=pb.Offer(**fields)), Role.CP, None, "offer"), ())
            count += 1
        except Violation:
            pass
    return count


def courses(shares):
    """Count them from the transition table, and from what the referee accepts."""
    some = {"digits": 10}
    deal = {
        "reason": 1,
        "savings_percent": 50,
        "policy_commitment": bytes(32),
        "saving": some,
        "cdn_gain": some,
    }
    amounts = [{"digits": d, "exponent": e} for d, e in product(range(-110, 111), range(-25, 26))]
    free = {"reason": range(20), "savings_percent": range(200), "saving": amounts, "cdn_gain": amounts}
    offers = {
        When.POLICY: math.prod(
            accepted((deal | {name: v} for v in values), shares) for name, values in free.items()
        ),
        When.NO_DEAL: accepted(({"reason": reason} for reason in range(20)), shares),
    }

    def after(state):
        if state in (State.SIGNED, State.REFUSED):
            return 1
        rows = [row for row in TABLE if row.state is state]
        onward = [after(row.then) * (offers[row.when] if row.body == "offer" else 1) for row in rows]
        is_the_tables_choice = rows[0].speaker is Role.CP and KINDS[f"Message.{rows[0].body}"] == "counted"
        return len(pb.ErrorCode.values()) + 1 + (sum if is_the_tables_choice else max)(onward)

    return after(State.CP_HELLO)


def test_the_courses_add_up_to_the_stated_bits():
    most = courses((0.01, 0.99))
    assert f"| in all | `2^{math.log2(most):.2f}` | {most:,} |" in PAGE
    assert math.ceil(math.log2(most)) == MOST_BITS
    assert f"at most {MOST_BITS} bits" in PAGE
    assert f"With a fixed share, the same count gives {math.ceil(math.log2(courses(0.5)))} bits" in PAGE
    rows = re.findall(r"(?m)^\| (?!in all).*\| `([\d *+()]+)` \| ([\d,]+) \|$", PAGE)
    assert [f"{eval(formula):,}" for formula, _ in rows] == [number for _, number in rows]
    assert sum(eval(formula) for formula, _ in rows) == most


SHAPE = {"items": 30, "zones": 2, "sizes": True}
_FIRST, _CDN = random_tables(0, users=40, **SHAPE)


def provider(seed, users, revenue=1.0, **shape):
    """Other users, candidates and revenues, with the catalogue of the first tables."""
    tables, _ = random_tables(seed, users=users, **SHAPE, **shape)
    tables["candidates"]["revenue"] = revenue * tables["candidates"]["revenue"]
    tables["users"]["zone"] = np.resize(np.unique(_FIRST["users"]["zone"]), users)
    return ContentProvider.from_tables(**tables | {"items": _FIRST["items"]})


# For each provider's tables, how its negotiation ends. The options are the same for all.
TABLES = {
    "first": (lambda: provider(0, 40), "converged"),
    "the same again": (lambda: provider(0, 40), "converged"),
    "ragged": (lambda: provider(1, 90, ragged=True, weights=True), "converged"),
    "floors": (lambda: provider(2, 60, floors=True), "converged"),
    "two blocks": (lambda: provider(3, 5000, weights=True), "converged"),
    "few users": (lambda: provider(4, 3), "cp_declined"),
    "dear tastes": (lambda: provider(5, 2, revenue=1e6), "cp_cannot_gain"),
    "a loss": (lambda: provider(6, 40, revenue=0.01), "OWN_INPUT"),
}


@pytest.fixture(scope="module")
def heard(tmp_path_factory):
    """For each provider's tables, every frame that reached the CDN. The provider mediates, so that it says the most."""
    stage, cdn, found = Stage(tmp_path_factory.mktemp("bits")), Cdn.from_tables(**_CDN), {}
    zones, decode = np.unique(_FIRST["users"]["zone"]), session.decode_frame
    observed = {
        "zone": zones,
        "item": _FIRST["items"]["item"][:2],
        "cache": ["miss"] * 2,
        "gigabytes": [5, 7],
    }
    for name, (tables, ending) in TABLES.items():
        by_thread = defaultdict(list)

        def tap(encoded, by_thread=by_thread):
            by_thread[threading.get_ident()].append(bytes(encoded))
            return decode(encoded)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(session, "decode_frame", tap)
            _, outcome = stage.negotiate(
                (tables(), cdn),
                Terms(0.11, savings_share=(0.2, 0.9)),
                method="savings",
                mediator="cp",
                cp={"min_gain": 1e-9, "out": stage.out(f"cp {name}")},
                cdn={"exact_costs": True, "observed": observed, "out": stage.out(f"cdn {name}")},
            )
        assert (outcome.code if isinstance(outcome, Exception) else outcome.reason) == ending, (name, outcome)
        (frames,) = (own for own in by_thread.values() if decode(own[0]).sync.role == pb.ROLE_CP)
        found[name] = [decode(frame) for frame in frames]
    return found


def leaves(message, path=""):
    """The path, kind and value of each field that is set. Every encoding must be the plain one of its values."""
    known = type(message).FromString(encoded := message.SerializeToString())
    known.DiscardUnknownFields()
    assert known.SerializeToString() == encoded, f"{path} has an unknown field"
    for field, value in message.ListFields():
        for index, each in enumerate(value if hasattr(value, "append") else [value]):
            place = f"{path}.{field.name}[{index}]"
            if inner := INSIDE.get(name_of(field)):
                assert inner.FromString(each).SerializeToString() == each, f"{place} is padded"
                yield from leaves(inner.FromString(each), place)
            elif field.message_type:
                yield place, "present", True
                yield from leaves(each, place)
            else:
                yield place, KINDS[name_of(field)], each


def by_body(frames):
    """The leaves of each frame, under its message's body or else its own content."""
    found = {}
    for frame in frames:
        body = message_of(frame).WhichOneof("body") or frame.WhichOneof("content")
        body = "receipt" if body == "sync" and found else body
        assert body not in found
        found[body] = list(leaves(frame))
    return found


def invariant(own):
    """As much of a frame's leaves as must be the same for all tables. The CDN's referee checks the derived values."""
    found = {}
    for path, kind, value in own:
        # The clock, ECDSA's encoding, whose length is random, and the CDN's own bytes.
        if path.endswith(("issued_at[0]", "signature[0]", "statement[0]")):
            found[path] = "present"
        elif kind in ("random", "derived"):
            found[path] = len(value) if isinstance(value, bytes) else "present"
        elif kind != "counted":
            found[path] = value
    return found


def message_of(frame):
    return pb.Message.FromString(frame.envelope.payload)


@pytest.mark.parametrize("name", list(TABLES)[1:])
def test_other_tables_with_one_catalogue_change_no_other_value_and_no_other_size(heard, name):
    run, first, ending = by_body(heard[name]), by_body(heard["first"]), TABLES[name][1]
    rest = {"converged": ["offer", "assessment", "decision", "signature"], "OWN_INPUT": ["abort"]}
    bodies = ["sync", "hello", "terms", "catalogue", "blocks", *rest.get(ending, ["offer", "signature"])]
    assert [body for body in run if body != "receipt"] == bodies
    if ending != "converged":  # The answer then has one field, in the wrapping of any offer.
        body, answer = bodies[5], message_of(heard[name][5])
        assert [field.name for field, _ in getattr(answer, body).ListFields()] in (["reason"], ["code"])
        wrapping = [leaf for leaf in run.pop(body) if f".{body}[0]" not in leaf[0]]
        assert invariant(wrapping) == invariant(leaf for leaf in first["offer"] if ".offer[0]" not in leaf[0])
    for body in run:
        assert invariant(run[body]) == invariant(first[body]), body


def test_the_same_tables_change_every_random_field_and_no_counted_one(heard):
    first, again = (
        {
            (body, path): (kind, value)
            for body, own in by_body(heard[name]).items()
            for path, kind, value in own
        }
        for name in ("first", "the same again")
    )
    for place, (kind, value) in first.items():
        if kind in ("random", "counted"):
            assert (again[place][1] == value) == (kind == "counted"), place
    seen = {(place[0] == "offer", kind) for place, (kind, _) in first.items()}
    assert {(True, "counted"), (True, "random"), (False, "random")} <= seen


def test_the_tables_differ_enough_to_change_the_offer(heard):
    offers = [message_of(frames[5]).offer for frames in heard.values()]
    assert (
        len({(o.savings_percent, o.saving.digits, o.saving.exponent) for o in offers if o.savings_percent})
        == 4
    )
    assert len(TABLES["two blocks"][0]().blocks) == 2
