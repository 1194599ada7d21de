"""What is exported loads lazily, is complete, and explains itself in `help()`."""

import ast
import inspect
import pkgutil
import re
import subprocess
import sys
import textwrap
import typing
from pathlib import Path

import pytest

import qpq_protocol
from tests.compatibility.surface import CONSTRUCTED, EXPORTS, RECORDS, fields_of, members, parameters

PACKAGE = Path(qpq_protocol.__file__).parent
PUBLIC = EXPORTS | {name: member for name, member in members() if member is not None}


def test_no_module_has_the_name_of_an_export():
    """Importing such a module would put it in the export's place."""
    modules = {module.name for module in pkgutil.iter_modules(qpq_protocol.__path__)}
    assert "peer" in modules
    assert not modules & set(qpq_protocol.__all__)


def test_type_checkers_see_the_same_exports():
    imported = {
        name.asname: node.module
        for node in ast.walk(ast.parse((PACKAGE / "__init__.pyi").read_text()))
        if isinstance(node, ast.ImportFrom)
        for name in node.names
    }
    assert imported == {name: getattr(qpq_protocol, name).__module__ for name in qpq_protocol.__all__}
    assert dir(qpq_protocol) == sorted(imported)


def test_the_errors_and_the_terms_load_no_heavy_library():
    code = "import sys; from qpq_protocol import Limits, Outcome, QpqError, Terms; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "qpq_protocol.market.terms" in loaded
    assert not loaded & {"cvxpy", "grpc", "numba", "numpy", "pyarrow"}


def kinds_in(hint):
    if typing.get_origin(hint) is None and inspect.isclass(hint):
        yield hint
    for part in typing.get_args(hint):
        yield from kinds_in(part)


def test_every_type_that_a_public_name_returns_or_holds_is_exported():
    returned = set()
    for name, value in PUBLIC.items():
        if name.partition(".")[0] not in qpq_protocol.__all__:
            continue
        value = getattr(value, "fget", value)
        if name in RECORDS:
            hints = typing.get_type_hints(value, localns=EXPORTS)
            returned.update(kind for field in fields_of(value) for kind in kinds_in(hints[field]))
        elif inspect.isroutine(value) and hasattr(value, "__annotations__"):
            hint = value.__annotations__["return"]
            if isinstance(hint, str):
                hint = eval(hint, inspect.unwrap(value).__globals__ | EXPORTS)
            returned.update(kinds_in(hint))
    own = {kind for kind in returned if kind.__module__.startswith("qpq_protocol.")}
    assert {qpq_protocol.Verified, qpq_protocol.Finding, qpq_protocol.Network} <= own
    assert own - set(EXPORTS.values()) == set()


def test_every_class_has_a_docstring():
    sources = [path for path in PACKAGE.rglob("*.py") if not path.name.endswith("_pb2.py")]
    documented = {
        f"{path.relative_to(PACKAGE)}:{node.lineno} {node.name}": ast.get_docstring(node)
        for path in sources
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ClassDef)
    }
    assert documented
    assert not (bare := [place for place, text in documented.items() if not text]), "\n".join(bare)


def syntax(value):
    return ast.parse(textwrap.dedent(inspect.getsource(value))).body[0]


def section(text, *titles):
    """The names that the entries under these titles of a docstring explain."""
    bodies = re.findall(rf"^(?:{'|'.join(titles)}):\n((?:    .*\n?)+)", text, re.MULTILINE)
    heads = re.findall(r"^    ([\w*, ]+): +\S", "\n".join(bodies), re.MULTILINE)
    return {name.strip("* ") for head in heads for name in head.split(",")}


@pytest.mark.parametrize("name", PUBLIC)
def test_help_explains_the_arguments_the_fields_and_what_is_raised(name):
    """An argument may be explained in the prose, in backticks. A field needs an entry of its own."""
    value = PUBLIC[name]
    value = getattr(value, "fget", None) or getattr(value, "func", value)
    assert ast.get_docstring(syntax(value)), "it has no docstring"
    called = [value]
    if inspect.isclass(value):
        hooks = [vars(value).get(hook) for hook in ("__init__", "__post_init__") if name in CONSTRUCTED]
        called = [hook for hook in hooks if hook and hook.__code__.co_filename.endswith(".py")]
    text = "\n\n".join(inspect.cleandoc(each.__doc__ or "") for each in (value, *called))
    entries = section(text, "Args", "Attributes")

    if name in RECORDS:
        assert set(fields_of(value)) - entries == set()
    if called:
        arguments = {parameter.name for parameter in parameters(value)}
        assert arguments - entries - set(re.findall(r"`(\w+)`", text)) == set()
        assert section(text, "Args") - arguments == set(), "these are not its arguments"

    raises = [node for each in called for node in ast.walk(syntax(each)) if isinstance(node, ast.Raise)]
    raised = {ast.unparse(node.exc).partition("(")[0] for node in raises if node.exc} & set(EXPORTS)
    assert raised - section(text, "Raises") == set()
    if name in qpq_protocol.__all__ and called:  # Each checks its input, if only by way of another function.
        assert section(text, "Raises"), "it does not say what it raises"
