"""Blocks on a Dask cluster. The peer holds only recipes, and streams values in and out a few at a time."""

import asyncio
import hashlib
import itertools
import math
import pickle
import time
import uuid
import weakref
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from qpq_protocol._util.extras import import_extra
from qpq_protocol.compute.allocator import reuse_freed_memory
from qpq_protocol.compute.workers import OnDemand
from qpq_protocol.errors import InputError, QpqError, TransportError

T = TypeVar("T")

_WINDOW = 2
"""How many bundles the peer fetches at once, which is what bounds its memory."""
_RETRIES = 8
_LARGE_BYTES = 1 << 16

_POLL_SECONDS = 0.1

_serials = itertools.count()
_check: ContextVar[Callable[[], object]] = ContextVar("check", default=lambda: None)
"""What to call while waiting. Each thread has its own, since a server's negotiations share their cluster."""


@contextmanager
def interrupted_by(check: Callable[[], object]) -> Iterator[None]:
    """Within the block, this thread calls `check` while it waits on any cluster. What that raises ends the wait."""
    token = _check.set(check)
    try:
        yield
    finally:
        _check.reset(token)


def connect(address: str) -> Any:
    """A client of the scheduler at that address."""
    distributed = import_extra("distributed", "dask")
    try:
        return distributed.Client(address, set_as_default=False, timeout=15)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the Dask scheduler at {address}: {error}") from None


def bundles(count: int) -> list[range]:
    """The runs of blocks that share a task, since the scheduler spends about as long on one as a kernel does."""
    size = min(math.ceil(count / 16), 32) or 1
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


@dataclass(eq=False)
class Recipe:
    """How to make any bundle of some shards again. It keeps no value alive on the cluster."""

    make: Callable[..., Any]
    """Takes a bundle's number and that bundle of each parent, and returns a future."""
    parents: Sequence["Recipe"] = ()
    serial: int = field(default_factory=lambda: next(_serials))
    shards: Callable[[], "ClusterShards[Any] | None"] = lambda: None


class Cluster:
    """`Workers` on a `dask.distributed.Client`. The workers see this party's private data."""

    def __init__(self, client: Any) -> None:
        self._distributed = import_extra("distributed", "dask")
        if not isinstance(client, self._distributed.Client) or client.asynchronous:
            raise InputError(
                f"cluster must be a synchronous dask.distributed.Client, not a {type(client).__name__}"
            )
        self.client = client

    def hold(self, values: Sequence[T]) -> "ClusterShards[T]":
        if isinstance(values, ClusterShards):
            return values
        spans = bundles(len(values))

        def scatter(bundle: int) -> Any:
            key = _key("hold")
            content = {key: [values[index] for index in spans[bundle]]}
            return self.wait_for(lambda: self.client.scatter(content, asynchronous=True))[key]

        return ClusterShards(self, len(values), Recipe(scatter))

    def wait_for(self, request: Callable[[], Awaitable[Any]]) -> Any:
        """Make a request on the client's own event loop. Dask's blocking calls wait for ever for a worker."""

        async def make() -> Any:
            return await request()

        self.require_open()
        pending = asyncio.run_coroutine_threadsafe(make(), self.client.loop.asyncio_loop)
        try:
            while not wait([pending], _POLL_SECONDS).done and not pending.cancelled():
                _check.get()()
                self.require_open()
        except BaseException:
            with suppress(RuntimeError):  # The loop may have closed.
                pending.cancel()
            raise
        return pending.result()

    def finished(self, future: Any) -> Any:
        """The future, once it has a result or an error."""
        while not future.done():
            time.sleep(_POLL_SECONDS / 10)
            _check.get()()
            self.require_open()
        return future

    def result(self, future: Any) -> Any:
        """Wait for a future, and fetch its value or raise its error."""
        return self.wait_for(partial(self.client.gather, future, asynchronous=True))

    @contextmanager
    def reporting_loss(self) -> Iterator[None]:
        """Within the block, whatever Dask raises for a lost scheduler or worker becomes a `TransportError`."""
        try:
            yield
        except BaseException as error:
            if not self.was_lost(error):
                raise
            raise TransportError("the Dask cluster lost its scheduler, or a worker", "CLUSTER") from error

    def require_open(self) -> None:
        if self.client.status == "closed":
            raise TransportError("the Dask client is closed, or its scheduler is gone", "CLUSTER")

    def was_lost(self, error: BaseException) -> bool:
        """Whether the loss of a worker or of the scheduler caused the error, and not the task's own code."""
        if isinstance(
            error, CancelledError | asyncio.CancelledError | OSError | self._distributed.KilledWorker
        ):
            return True
        # A client without its scheduler raises errors of many classes, down to a bare `Exception`.
        return (
            self.client.status != "running"
            and isinstance(error, Exception)
            and not isinstance(error, QpqError)
        )


class ClusterShards(OnDemand[T]):
    """One value for each block, held on a cluster in bundles.

    Dask recomputes a lost result only while all that it came from is still there, and what the peer sent in is
    not. So shards keep recipes of their own, and mend a lost bundle from the peer's disk.
    """

    def __init__(
        self, cluster: Cluster, count: int, recipe: Recipe, parents: Sequence["ClusterShards[Any]"] = ()
    ) -> None:
        self.cluster, self._count, self._recipe = cluster, count, recipe
        recipe.shards = weakref.ref(self)
        self._futures: list[Any] = [
            self._start(recipe, bundle, [parent._input(bundle) for parent in parents])
            for bundle in range(len(bundles(count)))
        ]

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[T]:
        for first in range(0, len(self._futures), _WINDOW):
            for values in self._fetch(range(first, min(first + _WINDOW, len(self._futures)))):
                yield from values

    def _value(self, index: int) -> T:
        bundle, at = divmod(index, len(bundles(self._count)[0]))
        return self._fetch(range(bundle, bundle + 1))[0][at]

    def map(
        self, function: Callable[..., Any], /, *others: Iterable[Any], **constants: Any
    ) -> "ClusterShards[Any]":
        client = self.cluster.client
        parents = [self, *(o if isinstance(o, ClusterShards) else self.cluster.hold(list(o)) for o in others)]
        with self.cluster.reporting_loss():
            call = [_pickled(client, part) for part in (function, *constants.values())]
        name, names = getattr(function, "__name__", "map").strip("_"), " ".join(constants)

        def submit(_: int, *inputs: Any) -> Any:
            return client.submit(_apply, names, call, *inputs, key=_key(name))

        recipe = Recipe(submit, [parent._recipe for parent in parents])
        return ClusterShards(self.cluster, self._count, recipe, parents)

    update = view = map

    def _input(self, bundle: int) -> Any:
        """The bundle's future, mended first if it is known to be lost.

        Shards that are never fetched would otherwise hand their loss on to all that follow from them.
        """
        if self._futures[bundle] is None or self._futures[bundle].cancelled():
            self._mend(bundle)
        return self._futures[bundle]

    def _start(self, recipe: Recipe, bundle: int, inputs: list[Any]) -> Any:
        """A future, or None if something that it needs is already lost."""
        try:
            return None if any(future is None for future in inputs) else recipe.make(bundle, *inputs)
        except BaseException as error:
            if not self.cluster.was_lost(error):
                raise
            self.cluster.require_open()
            return None

    def _fetch(self, wanted: range) -> list[list[T]]:
        for attempt in range(_RETRIES):
            futures = self._futures[wanted.start : wanted.stop]
            try:
                if all(future is not None for future in futures):
                    gather = partial(self.cluster.client.gather, futures, asynchronous=True)
                    return self.cluster.wait_for(gather)  # type: ignore[no-any-return]
            except BaseException as error:
                if not self.cluster.was_lost(error):
                    raise
            _check.get()()
            time.sleep(0.2 * attempt)  # The client hears of a loss a moment after it happens.
            for bundle in wanted:
                self._mend(bundle)
        raise TransportError("the Dask cluster keeps losing blocks, or its scheduler is gone", "CLUSTER")

    def _mend(self, bundle: int) -> None:
        """Compute one bundle again, from the nearest ancestors that the cluster still has."""
        futures: dict[Recipe, Any] = {}
        lost, waiting = set(), [self._recipe]
        while waiting:
            recipe = waiting.pop()
            if recipe in futures or recipe in lost:
                continue
            shards = recipe.shards()
            future = None if shards is None else shards._futures[bundle]
            if future is not None and future.status == "finished":
                futures[recipe] = future
            else:
                lost.add(recipe)
                waiting += recipe.parents
        for recipe in sorted(lost, key=lambda recipe: recipe.serial):
            futures[recipe] = self._start(recipe, bundle, [futures[parent] for parent in recipe.parents])
            if (shards := recipe.shards()) is not None:
                shards._futures[bundle] = futures[recipe]


def _key(name: str) -> str:
    return f"qpq-{name}-{uuid.uuid4().hex}"


def _pickled(client: Any, value: object) -> Any:
    """The value's pickle, or a future of it if it is large, so that it travels only once to each worker."""
    content = pickle.dumps(value)
    if len(content) <= _LARGE_BYTES:
        return content
    return client.submit(bytes, content, key=f"qpq-constant-{hashlib.sha256(content).hexdigest()}")


def _apply(names: str, call: list[bytes], *columns: list[Any]) -> list[Any]:
    reuse_freed_memory()
    function, *given = map(pickle.loads, call)
    constants = dict(zip(names.split(), given, strict=True))
    return [function(*values, **constants) for values in zip(*columns, strict=True)]
