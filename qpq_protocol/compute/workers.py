"""Where blocks of users live, and how a function runs over all of them."""

import time
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, Protocol, Self, TypeVar, overload

from qpq_protocol.compute.cores import usable_cores
from qpq_protocol.progress import activity

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)

_WORTH_A_THREAD = 500e-6
"""The least seconds for which a task is given to a thread. Shorter ones lose more in passing the GIL around."""
_FEW_BLOCKS = 64
"""The most blocks for which a view's values are kept, which then costs less than a hundred megabytes."""


class Shards(Protocol[T_co]):
    """One immutable value for each block of users, held in this process or on a cluster."""

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[T_co]:
        """Fetch the values in block order. Sums taken in this order do not depend on the workers."""

    def map(self, function: Callable[..., T], /, *others: Iterable[Any], **constants: Any) -> "Shards[T]":
        """Compute `function(own value, *others' values, **constants)` for each block.

        Each of the others is shards on the same workers, or a list with one value for each block.
        The function is pure and defined at module level, since a cluster pickles it and may repeat it.
        Its error is raised here, or at the latest when a result that depends on it is fetched.
        """

    def update(self, function: Callable[..., T], /, *others: Iterable[Any], **constants: Any) -> "Shards[T]":
        """`map` for shards that nobody uses afterwards, so that each value can go once its successor is made."""

    def view(self, function: Callable[..., T], /, *others: Iterable[Any], **constants: Any) -> "Shards[T]":
        """`map` for large values that are cheap to compute again, so that they need not be kept."""


class Workers(Protocol):
    """Where the work on blocks runs: this process's threads, or a cluster."""

    def hold(self, values: Sequence[T]) -> Shards[T]:
        """Place one value a block. The sequence may read each value only when it is asked for it."""


class Threads:
    """Workers in this process. Kernels release the GIL, so the threads run side by side."""

    def __init__(self, count: int | None = None) -> None:
        self._count = count or usable_cores()
        self._pool = ThreadPoolExecutor(self._count, thread_name_prefix="qpq-worker")

    def hold(self, values: Sequence[T]) -> Shards[T]:
        return _LocalShards(self, values)

    def run(self, task: Callable[[int], T], count: int) -> list[T]:
        """Return `[task(0), ..., task(count - 1)]`. The first task's time decides whether the rest are shared."""
        with activity("Computing", "blocks", count) as work:

            def counted(index: int) -> T:
                result = task(index)
                work.done += 1
                return result

            return self._run(counted, count)

    def _run(self, task: Callable[[int], T], count: int) -> list[T]:
        lanes = min(self._count, count - 1)
        if lanes <= 1:
            return [task(index) for index in range(count)]
        began = time.perf_counter()
        results: list[Any] = [task(0), *[None] * (count - 1)]
        if time.perf_counter() - began < _WORTH_A_THREAD:
            lanes = 1
        pending = iter(range(1, count))

        def drain() -> None:
            for index in pending:
                results[index] = task(index)

        helpers = [self._pool.submit(drain) for _ in range(lanes - 1)]
        try:
            drain()
        finally:
            for _ in pending:  # After an error, leave the other threads nothing to start.
                pass
        for helper in helpers:
            helper.result()
        return results

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown()


class _LocalShards(Generic[T_co]):
    """Shards that are held in this process, and mapped on its threads."""

    def __init__(self, threads: Threads, values: Sequence[T_co]) -> None:
        self._threads = threads
        self._values = values

    def __len__(self) -> int:
        return len(self._values)

    def __iter__(self) -> Iterator[T_co]:
        return iter(self._values)

    def map(self, function: Callable[..., T], /, *others: Iterable[Any], **constants: Any) -> Shards[T]:
        return _LocalShards(
            self._threads, self._threads.run(self._task(function, others, constants), len(self))
        )

    def view(self, function: Callable[..., T], /, *others: Iterable[Any], **constants: Any) -> Shards[T]:
        if len(self) <= _FEW_BLOCKS:
            return self.map(function, *others, **constants)
        return _LocalShards(
            self._threads, Computed(self._task(function, others, constants), range(len(self)))
        )

    def update(self, function: Callable[..., T], /, *others: Iterable[Any], **constants: Any) -> Shards[T]:
        values: list[Any] = list(self._values)
        del self._values

        def successor(index: int, *rest: Any) -> T:
            value, values[index] = values[index], None
            return function(value, *rest, **constants)

        return _LocalShards(self._threads, range(len(values))).map(successor, *others)

    def _task(
        self, function: Callable[..., T], others: Sequence[Iterable[Any]], constants: dict[str, Any]
    ) -> Callable[[int], T]:
        columns = [self._values, *(o._values if isinstance(o, _LocalShards) else list(o) for o in others)]
        return lambda index: function(*(column[index] for column in columns), **constants)


class OnDemand(Sequence[T]):
    """A sequence whose values are made only when they are asked for. So are those of its slices."""

    @abstractmethod
    def _value(self, index: int) -> T: ...

    @overload
    def __getitem__(self, index: int) -> T: ...

    @overload
    def __getitem__(self, index: slice) -> Sequence[T]: ...

    def __getitem__(self, index: int | slice) -> T | Sequence[T]:
        chosen = range(len(self))[index]
        return Computed(self._value, chosen) if isinstance(chosen, range) else self._value(chosen)


class Computed(OnDemand[T]):
    """`function(key)` for each key, computed anew whenever it is asked for."""

    def __init__(self, function: Callable[[Any], T], keys: Sequence[Any]) -> None:
        self._function, self._keys = function, keys

    def __len__(self) -> int:
        return len(self._keys)

    def __iter__(self) -> Iterator[T]:
        return map(self._function, self._keys)

    def _value(self, index: int) -> T:
        return self._function(self._keys[index])
