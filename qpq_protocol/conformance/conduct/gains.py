"""A party's yes, and what it discloses with it."""

from qpq_protocol.conformance.duties import Duty
from qpq_protocol.conformance.failures import demand, demand_close
from qpq_protocol.v1 import messages_pb2 as pb


def check_yes(stated: pb.Gain, gain: float, baseline_utility: float) -> None:
    demand(gain > 0, Duty.OWN_GAIN, f"the program said yes to a policy on which it gains {gain:.3g}")
    for form, truth in (("absolute", gain), ("relative", gain / baseline_utility)):
        if stated.HasField(form):  # type: ignore[arg-type]
            demand_close(f"decision.gain.{form}", getattr(stated, form), truth, Duty.TRUE_GAIN)
