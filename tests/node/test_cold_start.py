"""A nightly job names last night's folder as its warm start, whatever happened that night."""

import pytest

from qpq_protocol import InputError, Terms
from qpq_protocol.audit.result import load_result
from tests import tariff_deals as tariff
from tests.markets import load_case
from tests.peers import Stage

NIGHTS = {
    "no deal": lambda stage: stage.negotiate(terms=Terms(0.11, 0.9)),
    "without rounds": lambda stage: tariff.negotiate(stage, load_case("ties"), cp={"min_users": 1}),
    "no result": lambda stage: stage.negotiate(cdn={"terms": Terms(0.2, 0.3)}),
}


@pytest.mark.parametrize("why", NIGHTS)
def test_a_night_that_left_no_warm_start_is_followed_by_a_cold_one_with_a_note(stage, tmp_path, why):
    NIGHTS[why](stage)
    tonight = Stage(tmp_path / "tonight")
    cp, cdn = tonight.negotiate(cp={"warm_start": stage.out("cp")})
    assert cp.agreed
    (note,) = (note for note in cp.notes if "started cold" in note)
    assert why in note and str(stage.out("cp")) in note
    assert note in load_result(tonight.out("cp")).notes
    assert not any("started cold" in note for note in cdn.notes)


def test_a_wrong_or_damaged_folder_is_still_an_error(stage, tmp_path):
    def refused(folder, complaint):
        with pytest.raises(InputError, match=complaint):
            stage.peer("cp", warm_start=folder)

    stage.negotiate()
    folder, missing = stage.out("cp"), "has no warm-start.npz"
    for wrong in (tmp_path / "nowhere", tmp_path / "certs", stage.out("cdn")):
        refused(wrong, missing)
    (folder / "warm-start.npz").write_bytes(b"")
    refused(folder, "is damaged")
    (folder / "warm-start.npz").unlink()
    refused(folder, missing)
    (folder / "result.json").write_bytes(b"{")
    refused(folder, "result.json")
    (folder / "result.json").unlink()
    refused(folder, missing)
