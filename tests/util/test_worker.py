"""When a worker runs its job, and what becomes of the job's errors."""

import math
import threading

import pytest

from agent.clock import Clock
from agent.util.troubles import Troubles
from agent.util.worker import Worker
from tests.support.clocks import MovableClock
from tests.support.waiting import TIMEOUT


def seconds_until_due(worker, clock):
    left = worker.due_at - clock.monotonic()
    return left if math.isinf(left) else round(left, 3)


@pytest.mark.parametrize(
    ("asks_for", "is_woken", "expected"),
    [(30, False, 30), (None, False, math.inf), (30, True, 2), (None, True, 2), (1, True, 1), (0, False, 0)],
)
def test_the_next_run_is_the_sooner_of_the_jobs_wish_and_a_waking(asks_for, is_woken, expected):
    worker = Worker("job", lambda: asks_for, clock := MovableClock(), Troubles("agent"), gather=2)
    worker.run_once()
    if is_woken:
        worker.wake("any", "news")
    assert seconds_until_due(worker, clock) == expected


def test_more_news_does_not_put_a_run_off():
    worker = Worker("job", lambda: None, clock := MovableClock(), Troubles("agent"), gather=2, is_due=False)
    assert seconds_until_due(worker, clock) == math.inf
    worker.wake()
    clock.sleep(1.5)
    worker.wake()
    assert seconds_until_due(worker, clock) == 0.5


def test_a_waking_during_a_run_is_not_lost():
    worker = Worker("job", lambda: worker.wake(), clock := MovableClock(), Troubles("agent"))
    worker.run_once()
    assert seconds_until_due(worker, clock) == 0


def test_a_failing_job_is_logged_once_and_tried_ever_more_rarely_until_it_works(caplog):
    divisors, troubles, pauses = [0] * 8 + [1, 0], Troubles("agent"), []
    worker = Worker("sums", lambda: 5 / divisors.pop(0), clock := MovableClock(), troubles)
    for _ in range(8):
        worker.run_once()
        worker.wake()
        pauses.append(seconds_until_due(worker, clock))
    assert pauses == [1, 2, 4, 8, 16, 32, 60, 60]
    assert [text.values for text in troubles.messages()] == [{"job": "sums", "error": "ZeroDivisionError"}]
    worker.run_once()
    assert (troubles.messages(), seconds_until_due(worker, clock)) == ([], 5)
    worker.run_once()
    assert seconds_until_due(worker, clock) == 1
    assert [record.exc_info[0] for record in caplog.records] == [ZeroDivisionError]


def test_its_thread_runs_the_job_when_woken_and_the_last_job_at_the_stop():
    has_run, threads = threading.Event(), []
    worker = Worker(
        "job",
        has_run.set,
        Clock(),
        Troubles("agent"),
        at_stop=lambda: threads.append(threading.current_thread().name),
        is_due=False,
    )
    worker.start()
    worker.wake()
    assert has_run.wait(TIMEOUT)
    worker.stop()
    assert (worker.join(TIMEOUT), threads) == (True, ["job"])
