import threading
import time

import pytest

from qpq_protocol import Terms
from qpq_protocol.compute import workers
from qpq_protocol.compute.workers import Threads
from qpq_protocol.progress import under_way
from tests.markets import random_market
from tests.peers import Stage


def test_long_tasks_are_shared_and_come_back_in_order():
    both = threading.Barrier(2, timeout=60)

    def task(index):
        if index:
            both.wait()
        else:
            time.sleep(0.01)
        return index

    with Threads(2) as threads:
        assert threads.run(task, 7) == list(range(7))


def test_a_pass_tells_how_far_it_has_come():
    seen = Threads(1).run(lambda _: (under_way()[-1].done, under_way()[-1].total), 3)
    assert seen == [(0, 3), (1, 3), (2, 3)]


def test_an_error_on_any_thread_reaches_the_caller():
    def task(index):
        time.sleep(0.002)
        return 1 / (index - 4)

    with Threads(3) as threads, pytest.raises(ZeroDivisionError):
        threads.run(task, 9)


def test_a_large_view_is_computed_anew_and_a_small_one_is_kept():
    for count, passes in ((3, 1), (100, 2)):
        seen = []
        view = Threads(1).hold(range(count)).view(seen.append)
        assert list(view) == list(view) == [None] * count
        assert len(seen) == passes * count


@pytest.mark.slow
def test_a_negotiation_that_keeps_no_view_signs_the_same_policy(stage, tmp_path, monkeypatch):
    market, terms, first = random_market(1, floors=True), Terms(0.11, (0.1, 0.4)), Stage(tmp_path / "first")
    first.negotiate(market)
    options = {"cp": {"warm_start": first.out("cp")}}
    stage.negotiate(market, terms, **options)
    monkeypatch.setattr(workers, "_FEW_BLOCKS", 0)
    lean = Stage(tmp_path / "lean")
    assert lean.negotiate(market, terms, **options)[0].agreed
    assert lean.verify("cp").policy_digest == stage.verify("cp").policy_digest
