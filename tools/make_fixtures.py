"""Store small negotiations that every later release must open: python -m tools.make_fixtures FOLDER

The keys are thrown away. Never replace a released folder: add one for each new version of a format.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import pytest

from qpq_protocol import Terms
from tests.deals import settings, small_market
from tests.node.test_late_endings import Nights
from tests.peers import ANY_PORT, Stage


def store(stage, target):
    for folder in (stage.folder / "run").iterdir():
        stage.verify(folder.name)
        shutil.copytree(folder, target / folder.name, ignore=shutil.ignore_patterns(".*"))
        shutil.copy(stage.cert(folder.name), target / f"{folder.name}.pem")


def mediated(stage):
    stage.mediate(small_market(), **settings("savings", Terms(0.5, savings_share=(0.3, 0.7))))


def served(stage):
    """A serving provider, whose folder counts its answer."""
    cp, cdn = stage.peers(small_market(), **settings("savings", cp={"out": stage.folder / "served"}))
    with cp.serve(ANY_PORT) as server:
        cdn.negotiate(server.address)
    next((stage.folder / "served").iterdir()).rename(stage.out("cp"))


def copied(stage):
    """A CDN that was in doubt, and finished from the provider's agreement."""
    nights = Nights(stage, layout="{role}")
    nights.lose_a_signature(0, pytest.MonkeyPatch())
    shutil.copy(stage.out("cp") / "agreement.json", stage.out("cdn"))
    with nights.peers(0)[1].listen(ANY_PORT) as listener:
        listener.accept()


with tempfile.TemporaryDirectory() as scratch:
    for play in (mediated, served, copied):
        play(stage := Stage(Path(scratch, play.__name__)))
        store(stage, Path(sys.argv[1], play.__name__))
