"""The public API and the command line, one promise a line: python -m tests.compatibility.surface > api.txt"""

import argparse
import dataclasses
import importlib
import inspect
import tempfile
from functools import cache
from pathlib import Path

import qpq_protocol
from qpq_protocol import solvers
from qpq_protocol.cli.main import COMMANDS
from tests.markets import load_case
from tests.peers import Stage

EXPORTS = {name: getattr(module, name) for module in (qpq_protocol, solvers) for name in module.__all__}
# The classes whose constructors are public.
CONSTRUCTED = {
    "ConstrainedSolver",
    "FastSolver",
    "Limits",
    "Mediator",
    "Peer",
    "Protection",
    "Server",
    "Terms",
    "Trust",
}
METHODS = {
    "Cdn": "load from_tables network",
    "ContentProvider": "load from_tables from_arrays",
    "Identity": "load from_pem generate save name fingerprint certificate",
    "Listener": "address accept accept_async close",
    "LocalSolver": "can_gain propose",
    "Mediator": "listen",
    "Outcome": "agreed as_json",
    "Peer": "negotiate negotiate_async listen serve",
    "Policy": "load baseline save sample sample_all users __getitem__ __contains__ __iter__ __len__",
    "Problem": "gain ideal",
    "Ranker": "load rank",
    "Rows": "of_item",
    "Server": "address close",
    "Network": "hits costs",
    "Leakage": "as_json",
    "Settlement": "as_json",
}
# Every field of an exported record is public, except in these.
OPAQUE = {"Cdn", "ContentProvider", "Identity", "Listener", "Network", "Offer", "Policy", "Trust"}
# What docs/solvers.md promises to a solver. `[]` is the value for any one block.
SOLVER_MEMBERS = {
    "problem": "role terms catalogue blocks margins ideal power gain",
    "problem.catalogue": "items sizes zones",
    "problem.blocks[]": "slots rates zones offsets items baseline",
    "problem.margins[]": "values",
    "consensus": "centre duals penalties",
    "consensus.centre[]": "positions probabilities",
    "consensus.duals[]": "positions values",
    "offer": "policy",
}


def fields_of(kind):
    """The names of a dataclass's or a named tuple's fields."""
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(getattr(kind, "_fields", ()))


RECORDS = {name: kind for name, kind in EXPORTS.items() if fields_of(kind) and name not in OPAQUE}


def members():
    """Each promised member's name, with the member itself, or None for a field."""
    for name, names in METHODS.items():
        for member in names.split():
            kind = EXPORTS[name]
            yield f"{name}.{member}", None if member in fields_of(kind) else getattr(kind, member)


def parameters(function):
    return [p for p in inspect.signature(function).parameters.values() if p.name != "self"]


def promises():
    for name, value in EXPORTS.items():
        if inspect.isfunction(value) or name in CONSTRUCTED:
            yield from _signature(name, value)
        elif issubclass(value, Exception):
            yield from (f"{name} is a {base.__name__}" for base in value.__mro__[1:-2])
        else:
            yield name
    for name, value in members():
        yield from _signature(name, value) if callable(value) else [name]
    for name, kind in RECORDS.items():
        yield from (f"{name}.{field}" for field in fields_of(kind))
        if issubclass(kind, tuple):  # Programs unpack these.
            yield f"{name} unpacks as {', '.join(fields_of(kind))}"
        if name not in CONSTRUCTED:
            yield from _defaults(name, kind)
    yield from _solver_members()
    for command in COMMANDS:
        parser = argparse.ArgumentParser(add_help=False)
        importlib.import_module(f"qpq_protocol.cli.{command}").configure(parser)
        yield from _flags(f"qpq {command}", parser)


def _signature(name, function):
    """A new optional parameter adds lines. A new required one, or a moved one, changes a line."""
    every = parameters(function)
    required = [f"{p.name}=" if p.kind is p.KEYWORD_ONLY else p.name for p in every if p.default is p.empty]
    yield f"{name}({', '.join(required)})"
    if name == "Terms":  # A share may stand in for the discount, which is still the second argument.
        yield f"{name}({', '.join([*required, every[len(required)].name])})"
    for place, parameter in enumerate(every, 1):
        if parameter.default is not parameter.empty:
            where = "by name" if parameter.kind is parameter.KEYWORD_ONLY else f"in place {place}"
            yield f"{name} takes {parameter.name} {where}"
    yield from _defaults(name, function)


def _defaults(name, function):
    defaults = {p.name: p.default for p in parameters(function) if p.default is not p.empty}
    for field in dataclasses.fields(function) if dataclasses.is_dataclass(function) else ():
        if field.default_factory is not dataclasses.MISSING:
            defaults[field.name] = field.default_factory()
    return [f"{name} defaults {parameter} to {default!r}" for parameter, default in defaults.items()]


@cache
def _solver_members():
    """Most are set on instances, so a solver looks for them in a real negotiation."""
    found = {}

    class Looking(solvers.FastSolver):
        def __init__(self, problem):
            super().__init__(problem)
            self.given = problem

        def propose(self, consensus):
            offer = super().propose(consensus)
            roots = {"problem": self.given, "consensus": consensus, "offer": offer}
            for path, names in SOLVER_MEMBERS.items():
                root, _, member = path.removesuffix("[]").partition(".")
                value = getattr(roots[root], member) if member else roots[root]
                value = next(iter(value)) if path.endswith("[]") else value
                found[path] = [name for name in names.split() if getattr(value, name, None) is not None]
            return offer

    with tempfile.TemporaryDirectory() as folder:
        for outcome in Stage(Path(folder)).negotiate(load_case("ties"), cp={"solver": Looking}):
            if isinstance(outcome, Exception):
                raise outcome
    return [f"a solver has {path}.{name}" for path, names in found.items() for name in names]


def _flags(name, parser):
    required = [
        action.option_strings[0] if action.option_strings else action.dest
        for action in parser._actions
        if action.required
    ]
    yield " ".join([name, *required])
    # Where a share may stand in for the discount, the discount must still be enough.
    for group in parser._mutually_exclusive_groups:
        if group.required and (first := group._group_actions[0]).dest == "discount":
            either = [action for action in parser._actions if action.required or action is first]
            yield " ".join([name, *(action.option_strings[0] for action in either)])
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for word, inner in action.choices.items():
                yield from _flags(f"{name} {word}", inner)
        elif action.choices:
            yield from (f"{name} takes {action.option_strings[0]} {choice}" for choice in action.choices)
        elif action.option_strings and not action.required and action.dest != "help":
            yield f"{name} takes {action.option_strings[0]}"
        yield from (f"{name} takes {flag}" for flag in action.option_strings[1:] if action.dest != "help")
        # A flag without a default of its own takes the library's, which has its own line.
        if action.option_strings and not any(action.default is x for x in (None, False, argparse.SUPPRESS)):
            yield f"{name} defaults {action.option_strings[0]} to {action.default}"


if __name__ == "__main__":
    print("\n".join(promises()))
