"""Which kernels each job calls, and with what types, so that they can be compiled before it starts.

`kernels.json` is generated: `python -m tools.list_kernels` runs every command and notes the calls.
"""

import json
import pkgutil
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

PATH = Path(__file__).with_name("kernels.json")
MEDIATOR = "mediator"
"""The name of a third party's job. It covers every method, since that is not known in advance."""


class Call(NamedTuple):
    """A kernel, as `module:name`, and the types of its arguments, as `spelled` gives them."""

    name: str
    arguments: list[Any]

    @property
    def kernel(self) -> Any:
        return pkgutil.resolve_name(self.name)

    @property
    def signature(self) -> tuple[Any, ...]:
        return tuple(map(_parsed, self.arguments))

    def exists(self) -> bool:
        """Whether the kernel and its named tuples are still there, and not renamed since the list was made."""
        try:
            _ = self.kernel.py_func, self.signature
        except (ImportError, AttributeError):
            return False
        return True


def calls(jobs: Collection[str] | None = None) -> list[Call]:
    """The calls that any of those jobs makes. By default, all."""
    return [
        Call(entry["kernel"], entry["arguments"])
        for entry in json.loads(PATH.read_bytes())
        if jobs is None or any(job in jobs for job in entry["jobs"])
    ]


def party_jobs(role: str, method: str, *, caching: bool = False) -> list[str]:
    """The names of a party's jobs. The job for caching has only the calls that it adds."""
    plain = f"{role} {method}"
    return [plain, f"{plain} caching"] if caching else [plain]


def spelled(kind: Any) -> Any:
    """One of numba's types, as JSON."""
    from numba import types

    if isinstance(kind, types.BaseNamedTuple):
        named = kind.instance_class
        return {f"{named.__module__}:{named.__qualname__}": list(map(spelled, kind))}
    if isinstance(kind, types.BaseTuple):
        return list(map(spelled, kind))
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim}d {kind.layout}{'' if kind.mutable else ' readonly'}"
    return str(kind)


def _parsed(spelling: Any) -> Any:
    from numba import types

    if isinstance(spelling, dict):
        ((name, members),) = spelling.items()
        return types.BaseTuple.from_types(list(map(_parsed, members)), pkgutil.resolve_name(name))
    if isinstance(spelling, list):
        return types.BaseTuple.from_types(list(map(_parsed, spelling)))
    name, *array = spelling.split()
    scalar = types.boolean if name == "bool" else getattr(types, name)
    if not array:
        return scalar
    dimensions, layout, *readonly = array
    return types.Array(scalar, int(dimensions.removesuffix("d")), layout, readonly=bool(readonly))
