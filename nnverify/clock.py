"""Lets work that is done on first use, deep under a run, keep that run's time limit."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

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


def in_time(items: Iterable[Item]) -> Iterator[Item]:
    """Yield the items, with a look at the clock before each."""
    check = _check.get()
    for item in items:
        check()
        yield item
