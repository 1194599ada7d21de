"""The one way in which this package compiles a loop."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from qpq_protocol.compute.kernel_cache import KernelCache

_F = TypeVar("_F", bound=Callable[..., Any])

# There is no `fastmath`, since rulings must be the same bit for bit everywhere, and no `parallel`, since
# numba's default threading layer aborts when two threads enter it at once. No kernel is called from C.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: _F) -> _F:
    """Compile on first use, release the GIL, and keep the machine code on disk.

    A kernel may use other kernels, named tuples, constants, `math` and NumPy. After adding one, or changing
    the types of its arguments, run `python -m tools.list_kernels`.
    """
    dispatcher = numba.njit(**_OPTIONS)(function)
    if not numba.config.DISABLE_JIT:
        dispatcher._cache = KernelCache(dispatcher)
    return cast(_F, dispatcher)
