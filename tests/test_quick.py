from pathlib import Path

from tests.conftest import NOT_QUICK, QUICK


def test_the_lists_of_quick_tests_name_only_what_exists():
    """A renamed file would otherwise drop out of `make check` unnoticed."""
    for entry in (*QUICK, *NOT_QUICK):
        name, _, test = entry.partition("::")
        path = Path(__file__).parent / name
        assert f"def {test}(" in path.read_text() if test else path.exists(), entry
