from pathlib import Path

from tests.compatibility.surface import promises

PROMISED = set(Path(__file__).with_name("api.txt").read_text().splitlines())


def test_no_promised_name_argument_or_flag_has_gone_or_moved():
    assert PROMISED - set(promises()) == set()


def test_nothing_becomes_public_by_accident():
    assert set(promises()) - PROMISED == set()
