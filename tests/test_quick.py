from pathlib import Path

from tests.tiers import NOT_QUICK, QUICK, SLOW


def test_the_tiers_name_only_what_exists():
    """A renamed file would otherwise drop out of `make check` unnoticed."""
    for entry in (*QUICK, *NOT_QUICK, *SLOW):
        name, _, test = entry.partition("::")
        path = Path(__file__).parent / name
        assert f"def {test.partition('[')[0]}" in path.read_text() if test else path.exists(), entry
