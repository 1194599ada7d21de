"""Two requests to glibc's allocator, which only save time or memory. Under another C library they do nothing."""

import ctypes
import os
from contextlib import suppress
from functools import cache

_DASK_DEFAULT = "65536"
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
"""Options of `mallopt`."""


@cache
def reuse_freed_memory() -> None:
    """In a Dask worker, keep up to 64 MB of free memory for a block's temporary arrays, as other processes do.

    Dask starts its workers with MALLOC_TRIM_THRESHOLD_ at 64 kB. Every such array is then mapped and zeroed afresh,
    which takes a quarter of a worker's time. Any other value is the user's own choice, and stays.
    """
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == _DASK_DEFAULT:
        _call("mallopt", _M_MMAP_THRESHOLD, 3 << 20)
        _call("mallopt", _M_TRIM_THRESHOLD, 64 << 20)


def return_freed_memory() -> None:
    """Give back to the system what other threads have freed, since a large new array cannot reuse it."""
    _call("malloc_trim", 0)


def _call(name: str, *arguments: int) -> None:
    with suppress(OSError, AttributeError, TypeError):
        getattr(ctypes.CDLL(None), name)(*arguments)
