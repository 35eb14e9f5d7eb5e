"""Numpy's ufuncs on traced values: calls and reductions. A signature lists the traced keywords."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from nnverify.graph.tracing import terms
from nnverify.graph.tracing.arrays import (
    Selection,
    blank,
    dtype_of,
    each,
    items_as,
    items_of,
    lifted,
    plain,
    wrapped,
)
from nnverify.graph.tracing.terms import terms_in
from smc_engine.errors import InputError

_ON_TRUTHS = {
    "add": "logical_or",
    "multiply": "logical_and",
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
}


def _operation(ufunc: np.ufunc, dtype: np.dtype) -> Callable[..., Any]:
    """Return what `ufunc` does to items, where its result is of `dtype`."""
    own = ufunc.__name__
    name = _ON_TRUTHS.get(own, own) if dtype.kind == "b" else own
    homes = np, sys.modules.get("scipy.special")
    if name not in terms.PATTERNS or not any(getattr(m, own, None) is ufunc for m in homes):
        hint = "; & | ^ ~ are traced on comparisons only" if own in _ON_TRUTHS else ""
        raise InputError(f"np.{own} cannot be traced{hint or '; write it with other functions'}")
    if name == "reciprocal" and dtype.kind != "f":
        raise InputError("np.reciprocal of integers cannot be traced")

    def operate(*items: Any) -> Any:
        if not (found := terms_in(items)):
            numbers = map(bool if name in terms.LOGIC else float, items)
            return dtype.type(ufunc(*numbers)).item()
        if own != name and own in ("add", "invert") and found[0].recorder.unboxed:
            raise InputError("after item() or tolist(), write | and np.logical_not on comparisons")
        return terms.converted(terms.applied(name, *items), dtype, dtype)

    return operate


def called(ufunc: np.ufunc, *inputs: Any, dtype: Any = None) -> Any:
    for selection in (value for value in inputs if type(value) is Selection):
        values = [Selection.values_of(value, selection.mask) for value in inputs]
        return Selection(called(ufunc, *values, dtype=dtype), selection.mask)
    if ufunc is np.divmod:
        return tuple(called(part, *inputs, dtype=dtype) for part in (np.floor_divide, np.remainder))
    result = ufunc(*blank(inputs), dtype=dtype)
    kind = np.result_type(*result) if ufunc.nout > 1 else result.dtype
    operate = _operation(ufunc, kind)
    logical = ufunc.__name__ in terms.LOGIC
    items = [items_as(value, kind) if logical else items_of(value) for value in inputs]
    return wrapped(each(operate, *items), kind)


def reduced(
    ufunc: np.ufunc,
    array: Any,
    axis: Any = 0,
    dtype: Any = None,
    *,
    keepdims: bool = False,
    initial: Any = None,
    where: Any = True,
) -> Any:
    kind = ufunc.reduce(blank(array), axis, dtype, keepdims=True).dtype
    start = {} if initial is None else {"initial": items_as(initial, kind).item()}
    items = items_as(array, kind)
    if where is not True:
        idempotent = ufunc in (np.minimum, np.maximum)
        filler = start.get("initial") if idempotent else ufunc.identity
        if filler is None:
            raise InputError(f"np.{ufunc.__name__}.reduce needs initial= beside where=")
        items = each(terms.chosen, items_as(where, np.dtype(bool)), items, np.array(filler, object))
    fold: Any = np.frompyfunc(_operation(ufunc, kind), 2, 1, identity=None)
    return wrapped(fold.reduce(items, axis, keepdims=keepdims, **start), kind)


def accumulated(ufunc: np.ufunc, array: Any, axis: Any = 0, dtype: Any = None) -> Any:
    kind = ufunc.accumulate(blank(array), axis, dtype).dtype
    fold = np.frompyfunc(_operation(ufunc, kind), 2, 1)
    return wrapped(fold.accumulate(items_as(array, kind), axis), kind)


def outer(ufunc: np.ufunc, left: Any, right: Any) -> Any:
    left, right = lifted(left), lifted(right)
    return called(ufunc, left.reshape(left.shape + (1,) * right.ndim), right)


def where(condition: Any, yes: Any, no: Any, /) -> Any:
    kind = np.where(True, blank(yes), blank(no)).dtype
    items = items_as(condition, np.dtype(bool)), items_as(yes, kind), items_as(no, kind)
    return wrapped(each(terms.chosen, *items), kind, scalar=False)


def clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = (min if a_min is None else a_min), (max if a_max is None else a_max)
    if type(a) is Selection:
        ends = (end if end is None else Selection.values_of(end, a.mask) for end in (low, high))
        return Selection(clip(a.values, *ends), a.mask)
    kind = np.clip(*blank((a, low, high))).dtype
    limits = items_of(-np.inf if low is None else low), items_of(np.inf if high is None else high)
    return wrapped(each(terms.clipped, items_of(a), *limits), kind)


def nan_to_num(x: Any, *, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    def mend(item: Any) -> Any:
        if terms_in([item]):
            return terms.applied("nan_to_num", item)
        return np.nan_to_num(item, True, *plain((nan, posinf, neginf))).item()

    return wrapped(each(mend, items_of(x)), dtype_of(x))
