import importlib
import re
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_the_privacy_page_lists_every_field_that_crosses_and_no_other():
    section = (ROOT / "docs" / "privacy.md").read_text("utf-8").split("## What crosses")[1].split("\n## ")[0]
    listed = defaultdict(set)
    for message, fields in re.findall(r"^\| `(\w+)` \|([^|]*)\|", section, re.MULTILINE):
        listed[message] |= set(re.findall(r"`(\w+)`", fields))
    modules = [
        importlib.import_module(f"qpq_protocol.v1.{path.stem}_pb2") for path in ROOT.glob("proto/**/*.proto")
    ]
    assert listed == {
        name: set(message.fields_by_name)
        for module in modules
        for name, message in module.DESCRIPTOR.message_types_by_name.items()
    }
