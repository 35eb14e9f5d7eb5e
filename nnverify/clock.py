"""Lets work that is done on first use, deep under a run, keep that run's time limit."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from typing import TypeVar

from smc_engine.outcome import OutOfTime

Item = TypeVar("Item")

_check: ContextVar[Callable[[], None]] = ContextVar("check", default=lambda: None)


@contextmanager
def limited_by(check: Callable[[], None]) -> Iterator[None]:
    """In the block, which must not yield, `in_time` calls `check`. It raises once time is up."""
    token = _check.set(check)
    try:
        yield
    finally:
        _check.reset(token)


def until(deadline: float) -> Callable[[], None]:
    """Return the check for a reading of `time.perf_counter`."""

    def check() -> None:
        if time.perf_counter() >= deadline:
            raise OutOfTime

    return check


def paced(steps: Iterator[Item], check: Callable[[], None]) -> Iterator[Item]:
    """Yield the items, each made under `limited_by`. What the caller does with one is not."""
    while True:
        with limited_by(check):
            made = list(islice(steps, 1))
        if not made:
            return
        yield made[0]


def in_time(items: Iterable[Item]) -> Iterator[Item]:
    """Yield the items, with a look at the clock before each."""
    check = _check.get()
    for item in items:
        check()
        yield item
