import pytest

from tests.compatibility.release import Release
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


@pytest.fixture(scope="session")
def release(request, tmp_path_factory):
    """The released version. Mark its tests `xdist_group("release")`, so that only one worker waits for its kernels."""
    cache = getattr(request.config, "cache", None)  # There is none under `-p no:cacheprovider`.
    return Release(cache.mkdir("release") if cache else tmp_path_factory.mktemp("release"))
