"""The one way in which this package compiles a loop.

Numba takes a second and 100 MB to load, and many processes that import a kernel never call one. So it is loaded
on a kernel's first use.
"""

import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

_F = TypeVar("_F", bound=Callable[..., Any])

# There is no `fastmath`, since rulings must be the same bit for bit everywhere, and no `parallel`, since
# numba's default threading layer aborts when two threads enter it at once. No kernel is called from C.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_first_use = threading.RLock()


def kernel(function: _F) -> _F:
    """Compile on first use, release the GIL, and keep the machine code on disk.

    A kernel may use other kernels, named tuples, constants, `math` and NumPy, but not itself. After adding one,
    or changing the types of its arguments, run `python -m tools.list_kernels`.
    """
    return cast(_F, _Kernel(function))


class _Kernel:
    """Stands in for Numba's dispatcher of a function, and makes that when it is first needed."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._made: Any = None

    def __call__(self, *arguments: Any) -> Any:
        return (self._made or self._dispatcher())(*arguments)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") and name != "__name__":  # Tools that merely look around must not load Numba.
            raise AttributeError(name)
        return getattr(self._dispatcher(), name)

    def _dispatcher(self) -> Any:
        import numba

        from qpq_protocol.compute.fingerprint import global_names
        from qpq_protocol.compute.kernel_cache import KernelCache

        with _first_use:
            if self._made is None:
                scope = self._function.__globals__
                for name in global_names(self._function.__code__):  # The compiler must find real dispatchers.
                    if isinstance(called := scope.get(name), _Kernel):
                        scope[name] = called._dispatcher()
                made = numba.njit(**_OPTIONS)(self._function)
                if not numba.config.DISABLE_JIT:
                    made._cache = KernelCache(made)
                self._made = made
        return self._made
