import pytest

from qpq_protocol import Limits
from qpq_protocol.protocol.party import Party


@pytest.mark.parametrize(("slow", "fast"), [("cp", "cdn"), ("cdn", "cp")])
def test_neither_side_is_told_that_the_other_clock_broke_a_rule(stage, monkeypatch, slow, fast):
    """The side that is ahead must not refuse its own time, so it allows more."""
    terms = Party._terms
    monkeypatch.setattr(Party, "_terms", lambda party, now: terms(party, now + 1200 * (party.role == fast)))
    errors = stage.negotiate(**{fast: {"limits": Limits(clock_skew=3600)}})
    assert [error.code for error in errors] == ["TERMS_MISMATCH"] * 2
    assert all("clocks" in str(error) and "broke" not in str(error) for error in errors)
    assert str(errors[slow == "cdn"]).count(" UTC") == 2
