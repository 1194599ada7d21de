"""OpenTelemetry spans and metrics, where its API is installed. They hold only what both parties know."""

import importlib
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from qpq_protocol.market.model import Role
from qpq_protocol.outcome import Outcome, Progress

_SCOPE = "qpq_protocol"
_SECONDS = (0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600)
"""The buckets of the duration. OpenTelemetry's own are meant for milliseconds."""


class Observation:
    """Passes each round to the caller's callback and to the tracer."""

    def __init__(self, progress: Callable[[Progress], object] | None, tracer: Any = None) -> None:
        self._progress, self._tracer = progress, tracer
        self._round_began = time.time_ns()
        self.outcome: Outcome | None = None
        self.met_at: float | None = None
        """When the other side's first call opened, on the monotonic clock. The duration counts from then."""

    def on_round(self, step: Progress) -> None:
        if self._tracer:
            attributes = {
                f"qpq.{name}": value for name, value in step._asdict().items() if math.isfinite(value)
            }
            self._tracer.start_span("qpq.round", attributes=attributes, start_time=self._round_began).end()
            self._round_began = time.time_ns()
        if self._progress:
            self._progress(step)


def _api() -> list[Any]:
    try:
        return [importlib.import_module(f"opentelemetry.{name}") for name in ("trace", "metrics")]
    except ImportError:
        return []


@contextmanager
def observed(role: Role, progress: Callable[[Progress], object] | None) -> Iterator[Observation]:
    if not (api := _api()):
        yield Observation(progress)
        return
    trace, metrics = api
    tracer, meter = trace.get_tracer(_SCOPE), metrics.get_meter(_SCOPE)
    observation, labels = Observation(progress, tracer), {"qpq.role": str(role), "qpq.status": "error"}
    # An exception's text may quote this side's data, so only its type is recorded.
    with tracer.start_as_current_span(
        "qpq.negotiation", record_exception=False, set_status_on_exception=False
    ) as span:
        try:
            yield observation
        except BaseException as error:
            labels["error.type"] = type(error).__name__
            span.set_status(trace.StatusCode.ERROR)
            raise
        finally:
            if outcome := observation.outcome:
                labels |= {"qpq.status": outcome.status, "qpq.reason": outcome.reason}
                span.set_attributes(
                    {"qpq.negotiation_id": outcome.negotiation_id, "qpq.rounds": outcome.rounds}
                )
                meter.create_histogram("qpq.negotiation.rounds", "{round}").record(outcome.rounds, labels)
            span.set_attributes(labels)
            if observation.met_at is not None:
                _durations(meter).record(time.monotonic() - observation.met_at, labels)


def _durations(meter: Any) -> Any:
    try:
        return meter.create_histogram(
            "qpq.negotiation.duration", "s", explicit_bucket_boundaries_advisory=_SECONDS
        )
    except TypeError:  # Older releases of the API take no advice on buckets.
        return meter.create_histogram("qpq.negotiation.duration", "s")
