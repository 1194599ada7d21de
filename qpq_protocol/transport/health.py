"""The standard `grpc.health.v1.Health` service, with a bound on how long a call may hold a thread in silence.

gRPC's own servicer waits for a call's request for ever. Here both methods are served as streams, which are the
same on the wire, so that the wait is this module's.
"""

import threading
from collections.abc import Callable, Iterator
from functools import partial

import grpc
from google.protobuf.message import DecodeError
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse

from qpq_protocol.transport.options import SERVICE
from qpq_protocol.transport.stream import Stream

HEALTH_SERVICE = "grpc.health.v1.Health"

_REQUEST_SECONDS = 2.0

Method = Callable[[Iterator[bytes], grpc.ServicerContext], Iterator[bytes]]


class Health:
    """Whether a server takes new negotiations, and the two methods that tell."""

    def __init__(self) -> None:
        self.serving = True
        self._changed = threading.Condition()

    @property
    def methods(self) -> dict[str, Method]:
        return {"Check": partial(self._answer, watching=False), "Watch": partial(self._answer, watching=True)}

    def report(self, *, serving: bool) -> None:
        with self._changed:
            self.serving = serving
            self._changed.notify_all()

    def _answer(
        self, requests: Iterator[bytes], context: grpc.ServicerContext, *, watching: bool
    ) -> Iterator[bytes]:
        stream = Stream()
        stream.start_reading(requests)
        request = stream.peek(_REQUEST_SECONDS)
        stream.close()
        if request is None:
            context.set_code(grpc.StatusCode.DEADLINE_EXCEEDED)
            return
        try:
            known = HealthCheckRequest.FromString(request).service in ("", SERVICE)
        except DecodeError:
            context.set_code(grpc.StatusCode.INVALID_ARGUMENT)
            return
        if watching:
            yield from self._watch(context, known)
        elif known:
            yield self._response(known)
        else:
            context.set_code(grpc.StatusCode.NOT_FOUND)

    def _watch(self, context: grpc.ServicerContext, known: bool) -> Iterator[bytes]:
        context.add_callback(self._wake)
        sent = None
        while context.is_active():
            if (response := self._response(known)) != sent:
                yield (sent := response)
            with self._changed:
                if context.is_active() and self._response(known) == sent:
                    self._changed.wait()

    def _wake(self) -> None:
        with self._changed:
            self._changed.notify_all()

    def _response(self, known: bool) -> bytes:
        status = ("SERVING" if self.serving else "NOT_SERVING") if known else "SERVICE_UNKNOWN"
        return bytes(HealthCheckResponse(status=status).SerializeToString())
