import pytest

from tests.compatibility.release import Release
from tests.peers import Stage

# What `make check` runs: the folders and files under tests/ that together take under a minute on two cores.
QUICK = (
    "audit/",
    "bargaining/test_consensus_spec.py",
    "bargaining/test_corners.py",
    "bargaining/test_dcr.py",
    "cli/test_check.py",
    "compatibility/test_api.py",
    "compatibility/test_v1.py",
    "conformance/test_specification.py",
    "conformance/test_vectors.py",
    "market/",
    "privacy/test_noise.py",
    "privacy/test_page.py",
    "protocol/",
    "settlement/",
    "tariff/test_grouping.py",
    "test_central_solve.py",
    "test_exports.py",
    "test_manual.py",
    "test_quick.py",
)
# The slow tests within those.
NOT_QUICK = (
    "settlement/test_realised.py::test_the_standard_errors",
    "test_manual.py::test_the_pages_commands_and_snippets_run",
)


@pytest.hookimpl(tryfirst=True)  # Before `-m` selects.
def pytest_collection_modifyitems(items):
    for item in items:
        name = item.nodeid.removeprefix("tests/")
        if name.startswith(QUICK) and not name.startswith(NOT_QUICK):
            item.add_marker(pytest.mark.quick)


@pytest.fixture
def stage(tmp_path):
    return Stage(tmp_path)


@pytest.fixture(scope="session")
def release(request, tmp_path_factory):
    """The released version. Mark its tests `xdist_group("release")`, so that only one worker waits for its kernels."""
    cache = getattr(request.config, "cache", None)  # There is none under `-p no:cacheprovider`.
    return Release(cache.mkdir("release") if cache else tmp_path_factory.mktemp("release"))
