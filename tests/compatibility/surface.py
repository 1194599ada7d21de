"""The public API and the command line, one promise a line: python -m tests.compatibility.surface > api.txt"""

import argparse
import dataclasses
import importlib
import inspect

import qpq_protocol
from qpq_protocol import solvers
from qpq_protocol.audit.openings import OpenedGain
from qpq_protocol.audit.replay import Replayed
from qpq_protocol.audit.verify import Verified
from qpq_protocol.cli.main import COMMANDS
from qpq_protocol.experiments.measures import Measures
from qpq_protocol.experiments.sweeps import Sweep
from qpq_protocol.leak_analysis import report
from qpq_protocol.market.network import Network
from qpq_protocol.outcome import Gains
from qpq_protocol.settlement import Settlement

EXPORTS = {name: getattr(module, name) for module in (qpq_protocol, solvers) for name in module.__all__}
CONSTRUCTED = "ConstrainedSolver FastSolver Limits Mediator Peer Protection Server Terms Trust"
METHODS = {
    "Cdn": "load from_tables network",
    "ContentProvider": "load from_tables from_arrays",
    "Identity": "load from_pem generate save name fingerprint certificate",
    "Listener": "address accept accept_async close",
    "LocalSolver": "can_gain propose",
    "Mediator": "listen",
    "Outcome": "agreed as_json",
    "Peer": "negotiate negotiate_async listen serve",
    "Policy": "load baseline save sample sample_all __getitem__ __contains__ __iter__ __len__",
    "Problem": "gain ideal",
    "Rows": "of_item",
    "Server": "address close",
    "Network": "hits costs",
    "Leakage": "as_json",
    "Settlement": "as_json",
}
RETURNED = [Gains, Measures, OpenedGain, Replayed, Settlement, Sweep, Verified]
RETURNED += [report.Leakage, report.Exposure, report.Accuracy, report.Discovery, report.Finding]
RECORDS = [
    *(EXPORTS[name] for name in ("Limits", "Outcome", "Progress", "Rows", "Served", "Terms")),
    *RETURNED,
]


def promises():
    kinds = EXPORTS | {kind.__name__: kind for kind in (Network, *RETURNED)}
    for name, value in EXPORTS.items():
        if inspect.isfunction(value) or name in CONSTRUCTED.split():
            yield from _parameters(name, value)
        elif issubclass(value, Exception):
            yield from (f"{name} is a {base.__name__}" for base in value.__mro__[1:-2])
        else:
            yield name
    for name, members in METHODS.items():
        for member in members.split():
            value = getattr(kinds[name], member)
            yield from _parameters(f"{name}.{member}", value) if callable(value) else [f"{name}.{member}"]
    for kind in RECORDS:
        fields = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
        yield from (f"{kind.__name__}.{field}" for field in fields)
    for command in COMMANDS:
        parser = argparse.ArgumentParser(add_help=False)
        importlib.import_module(f"qpq_protocol.cli.{command}").configure(parser)
        yield from _flags(f"qpq {command}", parser)


def _parameters(name, function):
    """A new optional parameter adds a line. A new required one, or a moved one, changes a line."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    required = [
        f"{p.name}=" if p.kind is p.KEYWORD_ONLY else p.name for p in parameters if p.default is p.empty
    ]
    yield f"{name}({', '.join(required)})"
    for place, parameter in enumerate(parameters, 1):
        if parameter.default is not parameter.empty:
            where = "by name" if parameter.kind is parameter.KEYWORD_ONLY else f"in place {place}"
            yield f"{name} takes {parameter.name} {where}"


def _flags(name, parser):
    required = [
        action.option_strings[0] if action.option_strings else action.dest
        for action in parser._actions
        if action.required
    ]
    yield " ".join([name, *required])
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for word, inner in action.choices.items():
                yield from _flags(f"{name} {word}", inner)
        elif action.choices:
            yield from (f"{name} takes {action.option_strings[0]} {choice}" for choice in action.choices)
        elif action.option_strings and not action.required and action.dest != "help":
            yield f"{name} takes {action.option_strings[0]}"


if __name__ == "__main__":
    print("\n".join(promises()))
