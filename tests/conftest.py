import pytest

from tests.peers import Stage

# What `make check` runs: the folders and files under tests/ that together take under a minute.
QUICK = (
    "compatibility/test_api.py",
    "market/",
    "protocol/",
    "test_exports.py",
)


@pytest.hookimpl(tryfirst=True)  # Before `-m` selects.
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(QUICK):
            item.add_marker(pytest.mark.quick)


@pytest.fixture
def stage(tmp_path):
    return Stage(tmp_path)
