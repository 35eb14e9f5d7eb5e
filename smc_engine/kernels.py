"""How the engine's inner loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

from numba import njit
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Every error bound here holds for any order of summation, with or without fused multiply-adds.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}


def entry_point(function: Function) -> Function:
    """Compile a function that may allocate arrays."""
    return njit(cache=True, nogil=True, **_OPTIONS)(function)


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing, and so needs no reference counts.

    The counts are atomic, and on problems this small they cost more than the arithmetic.
    """
    return njit(cache=True, nogil=True, _nrt=False, **_OPTIONS)(function)


def inner(function: Function) -> Function:
    """Like `kernel`, but compiled only into its callers: from Python it runs as Python."""
    return register_jitable(_nrt=False, **_OPTIONS)(function)
