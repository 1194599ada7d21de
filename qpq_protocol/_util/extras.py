"""Importing optional dependencies."""

import importlib
from types import ModuleType

from qpq_protocol.errors import InputError


def import_extra(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra of this package brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs the {extra!r} extra ({error}): in the project's folder, run pip install '.[{extra}]'"
        ) from None
