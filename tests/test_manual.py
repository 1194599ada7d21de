"""The manual's `sh` and `python` blocks run, page by page, and its links and tables are current."""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from dataclasses import fields
from pathlib import Path

import pytest

import qpq_protocol
from qpq_protocol.cli.main import COMMANDS
from qpq_protocol.experiments.scenarios import synthetic
from tests.peers import Stage, free_address

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def name(page):
    return str(page.relative_to(ROOT))


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    """What every page may assume: a market, two identities and a finished negotiation."""
    stage, scenario = Stage(tmp_path_factory.mktemp("start")), synthetic(100, items=300, candidates=30)
    scenario.save(stage.folder / "market")
    stage.negotiate((scenario.provider(), scenario.cdn()))
    return stage.folder


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=name)
def test_the_pages_commands_and_snippets_run(page, start, tmp_path):
    folder, script = shutil.copytree(start, tmp_path / "page"), ["import subprocess"]
    for language, code in BLOCK.findall(page.read_text().replace("127.0.0.1:7443", free_address())):
        script.append(
            code if language == "python" else f"subprocess.run(['bash', '-ec', {code!r}], check=True)"
        )
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"cwd": folder, "env": os.environ | {"PATH": path, "XDG_STATE_HOME": str(tmp_path)}}
    with subprocess.Popen(
        [sys.executable, "-c", "\n".join(script)], start_new_session=True, **options
    ) as process:
        try:
            assert process.wait(300) == 0
        finally:
            with suppress(ProcessLookupError):  # A failed page may leave its listener behind.
                os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.parametrize("page", [*PAGES, ROOT / "certs/README.md", ROOT / "examples/README.md"], ids=name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_every_limit_command_and_export_is_documented():
    operations, commands, api = (
        (ROOT / f"docs/{page}.md").read_text() for page in ("operations", "commands", "embedding")
    )
    for limit in fields(qpq_protocol.Limits):
        assert f"| `{limit.name}` | {limit.default:,.0f} |" in operations
    assert not [command for command in COMMANDS if f"`{command}" not in commands]
    assert not [export for export in qpq_protocol.__all__ if export not in api]
