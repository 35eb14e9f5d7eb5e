"""How the engine's inner loops are compiled.

Only `entry_point` functions get a wrapper for Python at once; wrappers are slow to compile.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from numba import njit
from numba.extending import overload, register_jitable

from smc_engine.kernel_cache import NO_REFERENCE_COUNTS, cached, shared

Function = TypeVar("Function", bound=Callable[..., Any])

# Every error bound in the engine holds with or without fused multiply-adds.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
# Reference counts are atomic, and on problems this small they cost more than the arithmetic.
# Code that neither allocates nor returns an array can do without them.
_UNCOUNTED = {**_OPTIONS, **NO_REFERENCE_COUNTS}


def entry_point(function: Function) -> Function:
    """Compile a function that Python calls."""
    return cast(Function, cached(njit(nogil=True, **_OPTIONS)(function), __file__))


def kernel(function: Function) -> Function:
    """Compile a function into its callers, and by itself when Python first calls it.

    It must neither allocate nor return an array.
    """
    alone = cached(njit(nogil=True, **_UNCOUNTED)(function), __file__)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return alone(*arguments)

    overload(call, jit_options=_UNCOUNTED, strict=False)(lambda *arguments: function)
    return cast(Function, call)


def inner(function: Function) -> Function:
    """Like `kernel`, but when Python calls the function it runs as Python."""
    return cast(Function, register_jitable(**_UNCOUNTED)(function))


def apart(function: Function) -> Function:
    """Like `inner`, for a large function: it is compiled and cached by itself, and only called."""
    dispatcher = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_UNCOUNTED)(function)
    shared(function, cached(dispatcher, __file__))
    return function


def summing(function: Function) -> Function:
    """Like `inner`, for a small function whose sums may be taken in any order, as vectors are."""
    options = {**_UNCOUNTED, "fastmath": {"contract", "reassoc"}, "forceinline": True}
    return cast(Function, register_jitable(**options)(function))


def allocating(function: Function) -> Function:
    """Like `inner`, for a function that allocates or returns arrays."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def pasted(function: Function) -> Function:
    """Like `inner`, for a thin layer over a large function.

    numba generates code for a function together with everything that it calls, so each such
    layer would compile the large function once more. This one is pasted into its callers.
    """
    return cast(Function, register_jitable(inline="always", **_UNCOUNTED)(function))


def inlined(function: Function) -> Function:
    """Like `inner`, for a small function whose call would cost more than its work.

    Unlike `pasted`, it is typed once, and inlined as machine code.
    """
    options = {**NO_REFERENCE_COUNTS, "error_model": "numpy", "forceinline": True}
    return cast(Function, register_jitable(**options)(function))
