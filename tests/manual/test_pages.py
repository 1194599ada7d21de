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
from qpq_protocol import solvers
from qpq_protocol.cli.main import COMMANDS
from qpq_protocol.experiments.scenarios import synthetic
from qpq_protocol.experiments.scenarios.scenario import save_table
from qpq_protocol.experiments.scenarios.traffic import expected_deliveries
from tests.peers import Stage, free_address

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def name(page):
    return str(page.relative_to(ROOT))


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    """What every page may assume: a market, two identities and a finished negotiation."""
    stage, scenario = Stage(tmp_path_factory.mktemp("start")), synthetic(100, items=300, candidates=30)
    scenario.save(stage.folder / "market")
    save_table(
        stage.folder / "market/deliveries.csv", expected_deliveries(scenario.provider(), scenario.cdn())
    )
    shutil.copytree(ROOT / "examples", stage.folder / "examples")
    stage.negotiate((scenario.provider(), scenario.cdn()))
    return stage.folder


@pytest.mark.slow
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


def read(page):
    return (ROOT / f"docs/{page}.md").read_text()


def spans(text):
    """What stands in backticks, outside the code blocks."""
    return re.findall(r"`([^`]+)`", re.sub(r"(?ms)^```.*?^```", "", text))


def listed(page, heading):
    """The names in the first column of the table whose header starts with `heading`."""
    (table,) = re.findall(rf"(?m)^\| {re.escape(heading)}.*\n((?:\|.*\n)+)", read(page))
    return {span for row in table.splitlines() for span in spans(row.split("|")[1])}


def test_the_table_of_limits_has_every_limit_with_its_default():
    assert listed("operations", "`Limits` field |") == {limit.name for limit in fields(qpq_protocol.Limits)}
    for limit in fields(qpq_protocol.Limits):
        default = "by method" if limit.default is None else f"{limit.default:,.0f}"
        assert f"| `{limit.name}` | {default} |" in read("operations")


def test_the_table_of_commands_has_every_command_and_no_other():
    assert {command.split()[0] for command in listed("commands", "Command |")} == set(COMMANDS)


@pytest.mark.parametrize(
    ("module", "pages"),
    [(qpq_protocol, ["embedding", "troubleshooting"]), (solvers, ["embedding", "solvers"])],
    ids=["top", "solvers"],
)
def test_every_export_is_named_in_the_manual(module, pages):
    """A name must stand alone in backticks, or be called there: `TermsError` does not document `Terms`."""
    text = "".join(map(read, pages))
    named = {match[1] for span in spans(text) if (match := re.fullmatch(r"(\w+)(\(.*\))?", span))}
    assert set(module.__all__) - named == set()


def test_every_member_that_the_manual_gives_a_solver_is_pinned():
    pinned = (ROOT / "tests/compatibility/api.txt").read_text().splitlines()
    rows = re.findall(r"(?m)^\| `(problem|consensus)\.(.*)", read("solvers"))
    assert {root for root, _ in rows} == {"problem", "consensus"}
    for root, row in rows:
        for span in spans("`" + row.split("|")[0]):
            assert f"a solver has {root}.{span.partition('(')[0]}" in pinned
