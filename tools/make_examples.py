"""Write the specification's examples of stored files: python -m tools.make_examples"""

import shutil
import tempfile
from pathlib import Path

from qpq_protocol import Cdn, ContentProvider, Terms
from qpq_protocol.conformance.market import CROWD, DISCOUNT, PRICE, SampleMarket
from tests.peers import Stage

FOLDER = Path(__file__).parents[1] / "docs/spec/examples"
SPECIFIED = ("agreement.json", "audit.jsonl", "blocks.bin", "policy.csv", "totals.csv", "*-opening.json")
RUNS = {
    "dcr": {"keep_transcript": True, "cp": {"disclose": "commitment"}},
    "tariff": {"method": "tariff", "cp": {"min_users": 3}, "cdn": {"exact_costs": True}},
}

shutil.rmtree(FOLDER, ignore_errors=True)
with tempfile.TemporaryDirectory() as scratch:
    tables, stage = SampleMarket(Path(scratch, "market"), CROWD).folder, Stage(Path(scratch))
    market = ContentProvider.load(tables / "cp"), Cdn.load(tables / "cdn")
    for name, options in RUNS.items():
        stage.negotiate(market, Terms(PRICE, DISCOUNT, max_rounds=2), **options)
        (FOLDER / name).mkdir(parents=True)
        for path in (path for pattern in SPECIFIED for path in stage.out("cp").glob(pattern)):
            shutil.copyfile(path, FOLDER / name / path.name)
        for role in ("cp", "cdn"):
            shutil.copyfile(stage.cert(role), FOLDER / f"{role}.pem")
            shutil.rmtree(stage.out(role))
