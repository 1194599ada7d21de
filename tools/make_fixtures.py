"""Store small negotiations that every later release must open: python -m tools.make_fixtures FOLDER

The keys are thrown away. Never replace a released folder: add one for each new version of a format.
"""

import shutil
import sys
import tempfile
from pathlib import Path

from tests.markets import load_case
from tests.peers import Stage
from tests.realistic import realistic_market


def store(stage, target):
    for folder in (stage.folder / "run").iterdir():
        stage.verify(folder.name)
        shutil.copytree(folder, target / folder.name, ignore=shutil.ignore_patterns(".*"))
        shutil.copy(stage.cert(folder.name), target / f"{folder.name}.pem")


with tempfile.TemporaryDirectory() as scratch:
    dcr, restarted, tariff = (Stage(Path(scratch, name)) for name in ("dcr", "restarted", "tariff"))
    provider, cdn, terms = realistic_market(2, thin=True, users=20, cohorts=True)
    restarted.negotiate((provider, cdn), terms, keep_transcript=True)
    dcr.negotiate(load_case("ties"), keep_transcript=True, cdn={"disclose": "commitment"})
    tariff.mediate(load_case("ties"), method="tariff", cp={"min_users": 2}, cdn={"exact_costs": True})
    for stage in (dcr, restarted, tariff):
        store(stage, Path(sys.argv[1], stage.folder.name))
