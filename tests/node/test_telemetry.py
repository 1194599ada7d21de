import time

from opentelemetry import metrics, trace
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from tests.peers import ANY_PORT, Stage, together


def test_spans_and_metrics_describe_a_negotiation_and_hold_nothing_private(stage, tmp_path, monkeypatch):
    exporter, reader, tracers = InMemorySpanExporter(), InMemoryMetricReader(), TracerProvider()
    tracers.add_span_processor(SimpleSpanProcessor(exporter))
    monkeypatch.setattr(trace, "get_tracer", tracers.get_tracer)
    monkeypatch.setattr(metrics, "get_meter", MeterProvider([reader]).get_meter)

    def broken(_):
        raise RuntimeError("SECRET")

    cp, _ = stage.negotiate()
    Stage(tmp_path / "failing").negotiate(cp={"solver": broken})

    spans = exporter.get_finished_spans()
    whole = [span for span in spans if span.name == "qpq.negotiation"]
    assert [span.attributes["qpq.status"] for span in whole] == ["agreed", "agreed", "error", "error"]
    rounds = [span for span in spans if span.parent and span.parent.span_id == whole[0].context.span_id]
    assert [span.attributes["qpq.round"] for span in rounds] == list(range(1, cp.rounds + 1))
    exported = "".join(span.to_json() for span in spans) + reader.get_metrics_data().to_json()
    assert "qpq.negotiation.duration" in exported
    assert "SECRET" not in exported
    assert repr(cp.money.cp) not in exported


def test_the_duration_leaves_out_a_listeners_idle_wait_and_has_buckets_for_seconds(stage, monkeypatch):
    reader, (cp, cdn) = InMemoryMetricReader(), stage.peers()
    monkeypatch.setattr(metrics, "get_meter", MeterProvider([reader]).get_meter)

    def call_late():
        time.sleep(1)
        began = time.monotonic()
        cp.negotiate(listener.address)
        return began

    with cdn.listen(ANY_PORT) as listener:
        began, _ = together(call_late, listener.accept)
        since_the_call = time.monotonic() - began
    (scope,) = reader.get_metrics_data().resource_metrics[0].scope_metrics
    points = next(m for m in scope.metrics if m.name == "qpq.negotiation.duration").data.data_points
    assert [0 < point.sum <= since_the_call for point in points] == [True, True]
    assert points[0].explicit_bounds[0] < 0.1
