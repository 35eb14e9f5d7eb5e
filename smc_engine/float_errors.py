"""Shields our arithmetic from the caller's `np.seterr`: outward rounding underflows on purpose."""

from collections.abc import Callable, Iterator
from functools import wraps
from inspect import isgeneratorfunction
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

_as_numpy_starts = np.errstate(divide="warn", over="warn", under="ignore", invalid="warn")
_resume = _as_numpy_starts(next)
_ENDED = object()


def default_float_errors(function: Function) -> Function:
    """Run an entry point under numpy's default handling of floating-point errors.

    Between the items of a generator, the caller has her own settings back.
    """
    if not isgeneratorfunction(function):
        return _as_numpy_starts(function)

    @wraps(function)
    def shielded(*arguments: Any, **keywords: Any) -> Iterator[Any]:
        items = function(*arguments, **keywords)
        try:
            while (item := _resume(items, _ENDED)) is not _ENDED:
                yield item
        finally:
            _as_numpy_starts(items.close)()

    return cast(Function, shielded)
