"""What reading a network may cost: memory always, and time if a deadline is set."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from smc_engine.errors import InputError
from smc_engine.outcome import OutOfTime, watch_clock

MAX_FILE_BYTES = 2**29
MAX_ENTRIES = 2**26  # in one array: half a gigabyte of float64

_DEADLINE = ContextVar("deadline", default=math.inf)


class _Stopped(BaseException):
    """No Exception, because the readers blame every Exception on the file."""


def require_size(shape: Sequence[int]) -> None:
    """Refuse an array of this shape before anything allocates it, and `watch_deadline`."""
    watch_deadline()
    sizes = [int(size) for size in shape]
    if any(size < 0 for size in sizes):
        raise InputError(f"the shape {sizes} has a negative size")
    if math.prod(max(size, 1) for size in sizes) > MAX_ENTRIES:
        raise InputError(
            f"too large: it needs an array of shape {sizes}, and the limit is "
            f"{MAX_ENTRIES:,} entries"
        )


def watch_deadline() -> None:
    """Leave the enclosing `reading_until` if its time is up."""
    try:
        watch_clock(_DEADLINE.get())
    except OutOfTime:
        raise _Stopped from None


@contextmanager
def reading_until(deadline: float) -> Iterator[None]:
    """Raise OutOfTime if a network that is read in the block takes past `deadline`."""
    token = _DEADLINE.set(deadline)
    try:
        yield
    except _Stopped:
        raise OutOfTime from None
    finally:
        _DEADLINE.reset(token)
