import math
import threading

import pytest

from nnverify import clock
from nnverify.parallel import Workers
from smc_engine.outcome import OutOfTime
from tests.support.clock import FakeClock
from tests.support.waiting import wait_until


def is_out_of_time(_=None):
    try:
        clock.check()
    except OutOfTime:
        return True
    return False


def test_an_inner_limit_only_shortens_the_time(monkeypatch):
    time = FakeClock(monkeypatch)
    with clock.within(10):
        with clock.within(60), clock.within(None):
            assert clock.seconds_left() == 10
        with clock.within(3):
            time.reading = 4
            assert is_out_of_time()
            assert clock.seconds_left() == 0
            with clock.unlimited():
                assert not is_out_of_time()
        assert clock.seconds_left() == 6
    assert clock.deadline() == math.inf


def test_a_paced_generator_is_limited_and_its_caller_is_not():
    made = (is_out_of_time() for _ in range(2))
    seen = [(inside, is_out_of_time()) for inside in clock.paced(made, clock.until(-math.inf))]
    assert seen == [(True, False)] * 2


def test_batches_are_sized_by_cost_and_the_first_is_always_made():
    cost = clock.WORK_A_LOOK / 4
    assert list(clock.batches(9, cost)) == [slice(0, 4), slice(4, 8), slice(8, 9)]
    with clock.within(0):
        batches = clock.batches(9, 100 * cost)
        assert next(batches) == slice(0, 1)
        with pytest.raises(OutOfTime):
            next(batches)


def test_a_limit_reaches_worker_threads_and_does_not_stay_there():
    with Workers(2) as workers:
        with clock.within(0):
            assert workers.threads(is_out_of_time, range(4)) == [True] * 4
        assert workers.threads(is_out_of_time, range(4)) == [False] * 4


def test_an_interrupt_ends_the_tasks_on_other_threads():
    started, ended = threading.Event(), []

    def task(is_endless):
        if not is_endless:
            started.wait()
            raise KeyboardInterrupt
        started.set()
        wait_until(is_out_of_time)
        ended.append(True)

    with pytest.raises(KeyboardInterrupt), Workers(2) as workers:
        workers.threads(task, [False, True])
    assert ended


def test_overtime_starts_at_the_first_look_after_the_deadline_or_a_signal(monkeypatch):
    time, signals = FakeClock(monkeypatch), []
    for overtime, start in ((clock.Overtime(10), 60), (clock.Overtime(math.inf, signals.copy), 70)):
        with overtime.up_to(1):
            assert not is_out_of_time()
            time.reading = start  # as after a compilation
            signals.append(start)
            assert not is_out_of_time()
            time.reading += 1
            assert is_out_of_time()
        with overtime.up_to(2):
            assert not is_out_of_time()
            assert clock.seconds_left() == 0
        signals.clear()


def test_patient_overtime_stands_still_while_other_processes_run(monkeypatch):
    time, overtime = FakeClock(monkeypatch), clock.Overtime(0)
    monkeypatch.setattr("time.process_time", lambda: 0.0)
    with overtime.up_to(1, patient=True):
        clock.check()
        time.reading = 5
        assert not is_out_of_time()
    with overtime.up_to(1):
        assert is_out_of_time()
