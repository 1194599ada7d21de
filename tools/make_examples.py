"""Write the specification's examples of stored files: python -m tools.make_examples"""

import shutil
import tempfile
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from qpq_protocol import Cdn, ContentProvider, Served, Server, Terms
from qpq_protocol.conformance.market import CROWD, DISCOUNT, OBSERVED, PRICE, SAVINGS_SHARE, SampleMarket
from tests.peers import ANY_PORT, Stage

FOLDER = Path(__file__).parents[1] / "docs/spec/examples"
SPECIFIED = (
    "agreement.json",
    "audit.jsonl",
    "blocks.bin",
    "policy.csv",
    "totals.csv",
    "*-opening.json",
    "answer.json",
)


def provider_folder(stage: Stage, tables: Path, method: str) -> Path:
    """Negotiate, and return the provider's folder. Under savings it serves, so that it counts its answer."""
    market = ContentProvider.load(tables / "cp"), Cdn.load(tables / "cdn")
    posted: dict[str, Any] = {"method": method, "cp": {"min_users": 3}, "cdn": {"exact_costs": True}}
    if method != "savings":
        options = (
            posted if method == "tariff" else {"keep_transcript": True, "cp": {"disclose": "commitment"}}
        )
        stage.negotiate(market, Terms(PRICE, DISCOUNT, max_rounds=2), **options)
        return Path(stage.out("cp"))
    posted["cdn"]["observed"] = tables / OBSERVED
    cp, cdn = stage.peers(market, Terms(PRICE, savings_share=SAVINGS_SHARE), **posted)
    ended: SimpleQueue[Served] = SimpleQueue()
    with Server(ANY_PORT, {"cdn": cp}, on_end=ended.put) as server:
        cdn.negotiate(server.address)
        return ended.get().folder


shutil.rmtree(FOLDER, ignore_errors=True)
with tempfile.TemporaryDirectory() as scratch:
    tables, stage = SampleMarket(Path(scratch, "market"), CROWD).folder, Stage(Path(scratch))
    for name in ("dcr", "tariff", "savings"):
        out = provider_folder(stage, tables, name)
        (FOLDER / name).mkdir(parents=True)
        for path in (path for pattern in SPECIFIED for path in out.glob(pattern)):
            shutil.copyfile(path, FOLDER / name / path.name)
        for role in ("cp", "cdn"):
            shutil.copyfile(stage.cert(role), FOLDER / f"{role}.pem")
            shutil.rmtree(stage.out(role))
