"""All that a kernel's machine code follows from, as text. If the text is the same, the code is too.

It is taken from bytecode and values, so an edit to a comment or to a neighbouring function changes nothing.
"""

import hashlib
import sys
from collections.abc import Iterator
from types import BuiltinFunctionType, CodeType, EllipsisType, ModuleType, NoneType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.extending import is_jitted

_CONSTANTS = (NoneType, EllipsisType, int, float, complex, str, bytes, slice, np.generic, np.dtype)
_LIBRARIES = ("builtins", "math", "numba", "numpy")
"""The libraries that a fingerprint does not look into, since what they hold changes only with their versions."""
_NUMBA_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE")


def of_source(kernel: Any) -> str:
    """The kernel's code and options, with every constant, named tuple and kernel that it reaches.

    Raises:
        TypeError: It uses something whose changes could go unnoticed.
    """
    return "\n".join(_describe(kernel, set()))


def of_variant(signature: tuple[Any, ...]) -> str:
    """The types of the arguments, the compiler with its settings, and the processor."""
    versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
    settings = [getattr(numba.config, name) for name in _NUMBA_SETTINGS]
    processor = numba.core.registry.cpu_target.target_context.codegen().magic_tuple()
    return repr((list(map(_describe_type, signature)), versions, settings, processor))


def _describe_type(kind: Any) -> object:
    """Describe one of numba's types, with the fields of a named tuple, which numba's own name leaves out."""
    if isinstance(kind, numba.types.BaseTuple):
        named = getattr(kind, "instance_class", None)
        return named and _describe_named_tuple(named), list(map(_describe_type, kind))
    return str(kind)


def _describe_named_tuple(named: Any) -> str:
    return f"{named.__module__}.{named.__qualname__}{named._fields}{named._field_defaults}"


def _describe(value: Any, seen: set[int]) -> Iterator[str]:
    if is_jitted(value):
        yield from _describe_kernel(value, seen)
    elif isinstance(value, _CONSTANTS):
        yield f"{type(value).__name__} {value!r}"
    elif isinstance(value, tuple):
        yield f"{_describe_named_tuple(type(value)) if hasattr(value, '_fields') else 'tuple'} {len(value)}"
        for item in value:
            yield from _describe(item, seen)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {value.strides} {hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, CodeType):
        yield f"{value.co_code.hex()} {value.co_exceptiontable.hex()} {value.co_names} {value.co_varnames}"
        yield from _describe(value.co_consts, seen)
    elif isinstance(value, type) and hasattr(value, "_fields"):
        yield _describe_named_tuple(value)
    elif isinstance(value, ModuleType) and _is_library(value.__name__):
        yield value.__name__
    elif isinstance(value, type | BuiltinFunctionType) and _is_library(value.__module__):
        yield f"{value.__module__}.{value.__qualname__}"
    else:
        raise TypeError(f"a kernel uses {value!r}, in which its cache would not notice a change")


def _describe_kernel(kernel: Any, seen: set[int]) -> Iterator[str]:
    function = kernel.py_func
    yield f"kernel {function.__module__}.{function.__qualname__}"
    if id(kernel) in seen:
        return
    seen.add(id(kernel))
    yield repr(sorted(kernel.targetoptions.items()))
    names = [name for name in dict.fromkeys(global_names(function.__code__)) if name in function.__globals__]
    used = tuple(function.__globals__[name] for name in names)
    enclosed = tuple(cell.cell_contents for cell in function.__closure__ or ())
    yield from _describe((function.__code__, function.__defaults__, tuple(names), used, enclosed), seen)


def global_names(code: CodeType) -> Iterator[str]:
    """The globals that the code may use, and its attributes' names too, since telling them apart is slow."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from global_names(constant)


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES
