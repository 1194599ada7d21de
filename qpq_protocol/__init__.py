"""A streaming service and its CDN negotiate a fair recommendation policy."""

import ast
import importlib
import logging
import pkgutil

logging.getLogger(__name__).addHandler(logging.NullHandler())

# __init__.pyi lists the exports. A name's module is imported only when the name is first used, since numba,
# Arrow and gRPC are slow to load.
_HOMES = {
    alias.name: statement.module
    for statement in ast.parse(pkgutil.get_data(__name__, "__init__.pyi")).body
    for alias in statement.names
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
