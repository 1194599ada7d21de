import ast
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "qpq_protocol"
LAYERS = [
    *("__main__", "cli", "conformance", "__init__", "analysis", "peer", "server", "solving", "solvers"),
    *("node", "transport", "audit", "protocol", "pki", "v1", "bargaining", "market"),
]


def imports():
    """(the importing part, the imported module) for every import that runs."""
    for path in PACKAGE.rglob("*.py"):
        tree = ast.parse(path.read_text())
        tree.body = [node for node in tree.body if not ast.unparse(node).startswith("if TYPE_CHECKING")]
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                yield part, node.module
            elif isinstance(node, ast.Import):
                yield from ((part, alias.name) for alias in node.names)


def depth(part):
    return LAYERS.index(part) if part in LAYERS else len(LAYERS)


def test_imports_point_down():
    inside = [(part, module) for part, module in imports() if module.split(".")[0] == "qpq_protocol"]
    assert inside
    assert not {
        (part, module) for part, module in inside if depth([*module.split("."), "__init__"][1]) < depth(part)
    }


def test_only_the_transport_imports_grpc():
    assert {part for part, module in imports() if module.startswith("grpc")} == {"transport"}
