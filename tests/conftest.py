import os
from functools import partial

import pytest

from tests.compatibility.release import Release
from tests.forking import Warm
from tests.peers import Process, Stage

Process.warm = Warm("tests.warm")  # Only here, since the benchmarks measure whole processes.


@pytest.hookimpl(wrapper=True, optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than the cores, since a worker spends much of its time waiting for time-outs and the disk."""
    return (yield) + ("PYTEST_XDIST_AUTO_NUM_WORKERS" not in os.environ)


@pytest.fixture
def stage(tmp_path):
    return Stage(tmp_path)


@pytest.fixture(scope="session")
def releases(request, tmp_path_factory):
    """Gives a release by its version. Mark its tests `xdist_group("release")`, so that one worker compiles it."""
    cache = getattr(request.config, "cache", None)  # There is none under `-p no:cacheprovider`.
    return partial(Release, cache.mkdir("release") if cache else tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="session", params=[pytest.param("0.1.0", marks=pytest.mark.slow), "0.2.0"])
def release(request, releases):
    return releases(request.param)
