"""A month settles although some of its nights failed."""

import shutil

import pytest

from qpq_protocol import InputError, Terms, VerificationError, settle
from qpq_protocol.market.model import Role
from tests.deals import by_role, command, small_market, trusting
from tests.node.test_late_endings import Nights
from tests.node.test_resumption import at_message, crash
from tests.peers import Stage

TRAFFIC = {"zone": ["north"], "item": ["c"], "requests": [400]}


@pytest.fixture(scope="module")
def month(tmp_path_factory):
    """A deal, other terms, a crash, a folder that was only made, and one whose failure was set aside."""
    nights = Nights(Stage(tmp_path_factory.mktemp("month")))
    nights.play(1)
    nights.play(2, cp={"terms": Terms(0.4, 0.3)})
    with pytest.MonkeyPatch.context() as patch:
        at_message(patch, Role.CP, 6, crash)
        nights.play_and_hang_up(3)
    for role in ("cp", "cdn"):
        nights.out(role, 4).mkdir()
        shutil.copytree(nights.out(role, 2), nights.out(role, 5) / "failed-1")
    return nights


@pytest.mark.parametrize("role", ["cp", "cdn"])
def test_each_failed_night_is_skipped_with_a_note(month, role, tmp_path, capsys):
    folders, trust = [month.out(role, night) for night in range(1, 6)], by_role(month.stage)
    owed = settle(folders, TRAFFIC, trust=trust)
    assert owed.rebate == settle(folders[0], TRAFFIC, trust=trust).rebate > 0
    assert [note.partition("was skipped: its negotiation ")[2] for note in owed.notes[:4]] == [
        "failed with 'TERMS_MISMATCH'.",
        "broke off before this side had signed.",
        "never began.",
        "never began.",
    ]
    (tmp_path / "traffic.csv").write_text("zone,item,requests\nnorth,c,400\n")
    status, *printed = command(
        capsys, "settle", *folders, "--traffic", tmp_path / "traffic.csv", *trusting(month.stage)
    )
    assert status == 0 and "".join(printed).count("was skipped") == 4


def test_a_failed_night_alone_is_still_an_error(month):
    with pytest.raises(VerificationError, match="failed with"):
        settle(month.out("cp", 2), TRAFFIC, trust=by_role(month.stage))
    with pytest.raises(InputError, match=r"no folder to settle.*night-2 was skipped"):
        settle([month.out("cp", 2), month.out("cp", 3)], TRAFFIC, trust=by_role(month.stage))


@pytest.mark.parametrize("harm", ["cut short", "only tables", "no such folder", "a forged seal", "strangers"])
def test_what_may_have_held_a_deal_is_never_skipped(month, tmp_path, harm):
    folder = tmp_path / "night"
    if harm == "strangers":
        other = Nights(Stage(tmp_path))
        other.stage.negotiate(small_market(), cp={"terms": Terms(0.4, 0.3)})
        folder = other.stage.out("cp")
    elif harm != "no such folder":
        shutil.copytree(month.out("cp", 2 if harm == "a forged seal" else 1), folder)
        (folder / "agreement.json").unlink(missing_ok=True)
        lines = (folder / "audit.jsonl").read_text().splitlines(keepends=True)
        kept = {"cut short": lines[:5], "only tables": []}.get(
            harm, [*lines[:-1], lines[-1].replace("TERMS", "OTHER")]
        )
        (folder / "audit.jsonl").write_text("".join(kept))
    with pytest.raises((InputError, VerificationError)):
        settle([month.out("cp", 1), folder], TRAFFIC, trust=by_role(month.stage))
