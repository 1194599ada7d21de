"""Write the transition table into the specification, as its state diagram."""

import re
from pathlib import Path

from qpq_protocol.protocol.methods.registry import TRANSITIONS

SPECIFICATION = Path(__file__).parents[1] / "docs/spec/README.md"
_SPEAKERS = {"cp": "CP", "cdn": "CDN", "mediator": "mediator"}


def with_diagram(page: str) -> str:
    lines = ["stateDiagram-v2", f"[*] --> {TRANSITIONS[0].state.name}"]
    for row in TRANSITIONS:
        label = f"{_SPEAKERS[row.speaker]} {row.body}" + (f" ({row.when})" if row.when else "")
        lines.append(f"{row.state.name} --> {row.then.name}: {label}")
    return re.sub(
        "```mermaid\n.*?```", "```mermaid\n" + "\n    ".join(lines) + "\n```", page, flags=re.DOTALL
    )


if __name__ == "__main__":
    SPECIFICATION.write_text(with_diagram(SPECIFICATION.read_text("utf-8")), "utf-8")
