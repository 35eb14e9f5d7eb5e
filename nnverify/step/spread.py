"""Shares out independent questions about cells among workers, under the clock."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from nnverify import clock
from nnverify.parallel import Workers
from smc_engine.outcome import OutOfTime

Key = TypeVar("Key")
Value = TypeVar("Value")

# Each bundle carries the whole problem. A quick question takes some milliseconds, and until so
# many are due this process answers them, and compiles the kernels that the others then find ready.
_BUNDLE, _QUICK_BUNDLE, _QUICK_ALONE = 4, 48, 800
_SECONDS_TO_START = 4.0  # a shorter time limit would go on starting other processes


def answers(
    workers: Workers,
    ask: Callable[..., Value],
    questions: Mapping[Key, tuple[Any, ...]],
    quick: bool = False,
    earlier: int = 0,
) -> Iterator[dict[Key, Value]]:
    """Yield `ask(*question)` for all `questions`, in order and some at a time.

    `earlier` is how many the run has had before. All that is answered in time is yielded before
    OutOfTime is raised.
    """
    todo, left = list(questions.items()), clock.seconds_left()
    if left <= _SECONDS_TO_START or (quick and earlier + len(todo) <= _QUICK_ALONE):
        workers = Workers(1)
    bundles, first = [], 0
    while first < len(todo):  # The last bundles are small, so that the workers end together.
        share = 1 + (len(todo) - first) // (8 * workers.count)
        size = _QUICK_BUNDLE if quick else min(share, _BUNDLE)
        bundles.append(todo[first : first + size])
        first += size
    missing = len(todo)
    # Other processes have clocks of their own, and share only the time of day.
    for found in workers.map(partial(_answer, ask, time.time() + left), bundles):
        missing -= len(found)
        if found:
            yield found
    if missing:
        raise OutOfTime


def _answer(
    ask: Callable[..., Value], end: float, bundle: list[tuple[Key, tuple[Any, ...]]]
) -> dict[Key, Value]:
    found = {}
    with suppress(OutOfTime), clock.within(end - time.time()):
        for key, question in clock.in_time(bundle):
            found[key] = ask(*question)
    return found
