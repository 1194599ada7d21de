"""A written file that names users can be read by its owner's group, and by nobody else."""

import os
import stat

import pytest

from qpq_protocol.cli.main import main

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs file modes")


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def test_a_policy_and_its_lists_are_for_the_group(stage):
    outcome, _ = stage.negotiate()
    folder = stage.out("cp")
    outcome.policy.save(folder / "saved.parquet")
    assert main(["sample", str(folder), "--out", str(folder / "lists.csv")]) == 0
    assert {mode(folder / name) for name in ("policy.csv", "saved.parquet", "lists.csv")} == {0o640}
    assert (mode(folder), mode(folder / "agreement.json")) == (0o755, 0o644)
