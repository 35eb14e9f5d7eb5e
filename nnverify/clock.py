"""The one clock. A limit is set around a block, and all work under it looks at that limit.

Long work calls `check`, or loops over `in_time` or `batches`, and is left by `OutOfTime`. Limits
nest: an inner one can only shorten the time. `Workers` hands them to its threads.
"""

import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import islice
from typing import TypeVar

from smc_engine.outcome import OutOfTime

Item = TypeVar("Item")
Value = TypeVar("Value")
Check = Callable[[], None]
"""Raises once the work should end."""

WORK_A_LOOK = 5 * 10**7
"""The most multiplications between two looks at the clock: some 0.1 s. Compiled code hears no
signal either, so no call of it should be given more."""

_checks: ContextVar[tuple[Check, ...]] = ContextVar("checks", default=())


def now() -> float:
    """Return the reading in seconds that deadlines are given in, as the engine's are."""
    return time.perf_counter()


@dataclass(frozen=True)
class _Deadline:
    reading: float

    def __call__(self) -> None:
        if now() >= self.reading:
            raise OutOfTime


def until(deadline: float) -> Check:
    """Return the check for a reading of `now`."""
    return _Deadline(deadline)


class Overtime:
    """Time past a deadline, for the stages without which there is no answer, or a poorer one.

    It starts at the first look after the deadline, or after `is_called_off` turns true.
    """

    def __init__(self, deadline: float, is_called_off: Callable[[], object] = bool) -> None:
        self._deadline, self._is_called_off = deadline, is_called_off
        self._start: tuple[float, float] | None = None

    def up_to(self, seconds: float, patient: bool = False) -> AbstractContextManager[None]:
        """Limit a block to the first so many seconds of it. Overtime is no time left.

        A `patient` limit counts only the time in which this process runs, so that a busy machine
        does not rob a small problem of its answer.
        """

        def limit() -> None:
            readings = now(), time.process_time()
            if self._start is None and (readings[0] >= self._deadline or self._is_called_off()):
                self._start = readings
            if self._start is not None:
                passed, used = readings[0] - self._start[0], readings[1] - self._start[1]
                if (min(passed, used) if patient else passed) >= seconds:
                    raise OutOfTime

        return limited_by(_Extended(now() if self._is_called_off() else self._deadline, limit))


@dataclass(frozen=True)
class _Extended(_Deadline):
    """A deadline to plan by, past which work may go on until `limit` raises."""

    limit: Check

    def __call__(self) -> None:
        self.limit()


def check() -> None:
    """Raise OutOfTime if any limit in force is spent."""
    for one in _checks.get():
        one()


def deadline() -> float:
    """Return the earliest deadline in force, for the engine. It is infinite if there is none."""
    return min((c.reading for c in _checks.get() if isinstance(c, _Deadline)), default=math.inf)


def seconds_left() -> float:
    return max(deadline() - now(), 0.0)


def limited_by(limit: Check) -> AbstractContextManager[None]:
    """Add `limit` to those in force in the block, which must not yield: see `paced`."""
    return _in_force((*_checks.get(), limit))


def within(seconds: float | None) -> AbstractContextManager[None]:
    """Give the block at most so many seconds from now. None sets no further limit."""
    return limited_by(until(math.inf if seconds is None else now() + seconds))


def unlimited() -> AbstractContextManager[None]:
    """Lift every limit, for short work without which there is no answer."""
    return _in_force(())


@contextmanager
def _in_force(checks: tuple[Check, ...]) -> Iterator[None]:
    token = _checks.set(checks)
    try:
        yield
    finally:
        _checks.reset(token)


def carried(function: Callable[[Item], Value]) -> Callable[[Item], Value]:
    """Return `function` under the limits now in force, to be called on another thread."""
    checks = _checks.get()

    def limited(item: Item) -> Value:
        with _in_force(checks):
            return function(item)

    return limited


def in_background(work: Callable[[], Value]) -> "Future[Value]":
    """Start work that cannot look at the clock, on a thread that does not delay the exit."""
    outcome: Future[Value] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome


def paced(steps: Iterator[Item], limit: Check) -> Iterator[Item]:
    """Yield the items, each made under `limited_by`. What the caller does with one is not."""
    while True:
        with limited_by(limit):
            made = list(islice(steps, 1))
        if not made:
            return
        yield made[0]


def in_time(items: Iterable[Item]) -> Iterator[Item]:
    """Yield the items, with a look at the clock before each."""
    for item in items:
        check()
        yield item


def batches(count: int, cost: float) -> Iterator[slice]:
    """Cut `count` items, of `cost` multiplications each, with a look at the clock between cuts."""
    length = max(int(WORK_A_LOOK / max(cost, 1.0)), 1)
    for first in range(0, count, length):
        if first:
            check()
        yield slice(first, min(first + length, count))
