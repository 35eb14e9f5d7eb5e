"""Values that pass for numpy's arrays and scalars, and record what is done with them.

The type of each result is numpy's own, from the same call on blanks of the same shape and type.
That is what makes a sum of truths a count, and their `+` an `or`.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from nnverify.graph.tracing import terms
from nnverify.graph.tracing.terms import Term, terms_in
from smc_engine.errors import InputError

_BRANCHING = (
    "a traced value has no truth, so `if`, `while`, `assert`, `and`, `or`, min() and max() cannot "
    "take it. Use np.where(a <= b, yes, no), &, |, np.minimum and so on"
)
_NO_NUMBER = (
    "a traced value is no plain number, so float(), int(), the math module, an index and other "
    "libraries cannot take it, nor can an array of integers or one made outside the function. Use "
    "np.sin and so on, and make arrays inside it, with np.zeros, np.stack or np.array(A) for a copy"
)
_METHODS = {
    *("all", "any", "argmax", "argmin", "clip", "conj", "conjugate", "copy", "cumprod", "cumsum"),
    *("diagonal", "dot", "max", "mean", "min", "prod", "ravel", "repeat", "round", "squeeze"),
    *("std", "sum", "swapaxes", "take", "trace", "var"),
}


def call(function: Any, /, *arguments: Any, **keywords: Any) -> Any:
    from nnverify.graph.tracing.routines import dispatch  # which is written in terms of this file

    return dispatch(function, arguments, keywords)


class Operand(np.lib.mixins.NDArrayOperatorsMixin):
    """Sends numpy's functions and Python's operators to `dispatch`."""

    __slots__ = ()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return call(ufunc if method == "__call__" else getattr(ufunc, method), *inputs, **options)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        return call(function, *arguments, **options)


class Traced(Operand):
    """A scalar, or the base of an array. `items` has a term or a number for each place."""

    __slots__ = ("dtype", "items")

    def __init__(self, items: np.ndarray, dtype: np.dtype) -> None:
        self.items, self.dtype = items, dtype

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """So that np.isscalar and isinstance answer as they do for floats."""
        return np.ndarray if type(self) is TracedArray else self.dtype.type

    def plain(self, cause: str = _NO_NUMBER) -> np.ndarray:
        """Return its numbers, if it has no term. The copy is read-only: a write would be lost."""
        for term in terms_in(self.items.flat):
            raise term.recorder.refuse(cause)
        numbers = self.items.astype(self.dtype)
        numbers.flags.writeable = False
        return numbers

    def __bool__(self) -> bool:
        return bool(self.plain(_BRANCHING))

    def __float__(self) -> float:
        return float(self.plain())

    def __int__(self) -> int:
        return int(self.plain())

    def __round__(self, digits: int | None = None) -> Any:
        return np.rint(self).astype(int) if digits is None else call(np.round, self, digits)

    def __repr__(self) -> str:
        return "<traced>"

    def __format__(self, _: str) -> str:
        return repr(self)

    def __deepcopy__(self, _: Any = None) -> Any:
        return self.astype(self.dtype)

    __copy__ = __deepcopy__

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if not is_symbolic(self):
            return np.array(self.plain(), dtype, copy=copy or None)
        if self.dtype.kind != "f" or dtype not in (None, object):
            return self.plain()
        return boxed(self)

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "ndim", "size"):
            return getattr(self.items, name)
        if name in ("T", "mT"):
            return wrapped(getattr(self.items, name), self.dtype, type(self) is Traced)
        if name in _METHODS:
            return partial(call, getattr(np, name), self)
        if name in terms.PATTERNS and hasattr(np, name) and type(self) is Traced:
            return partial(call, getattr(np, name), self)  # np.sin asks this of each object
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"an array has no attribute {name!r}")
        return getattr(self.plain(f"the attribute {name} of an array cannot be traced"), name)

    @property
    def real(self) -> Any:
        return self

    def astype(self, dtype: Any, *, copy: bool = True) -> Any:
        new = self.dtype if np.dtype(dtype).kind == "O" else np.dtype(dtype)
        if new == self.dtype and not copy:
            return self
        return wrapped(items_as(self, new), new, type(self) is Traced)

    def reshape(self, *shape: Any, order: Any = "C") -> Any:
        return TracedArray(self.items.reshape(*shape, order=order), self.dtype)

    def transpose(self, *axes: Any) -> Any:
        return TracedArray(self.items.transpose(*axes), self.dtype)

    def flatten(self, order: Any = "C") -> Any:
        return TracedArray(self.items.flatten(order), self.dtype)

    def tolist(self) -> Any:
        for term in terms_in(self.items.flat):
            term.recorder.unboxed = True
        return boxed(self).tolist() if is_symbolic(self) else self.plain().tolist()

    def item(self, index: int | None = None) -> Any:
        return self.reshape(()).tolist() if index is None else self.flatten().tolist()[index]


class TracedArray(Traced):
    __slots__ = ()

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        if self._is_masked_by(key):
            return Selection(self.copy(), key.copy())
        found = self.items[plain(key)]
        return wrapped(found, self.dtype, not isinstance(found, np.ndarray))

    def __setitem__(self, key: Any, value: Any) -> None:
        if self._is_masked_by(key):
            key, value = ..., call(np.where, key, Selection.values_of(value, key), self)
        items, key = items_as(value, self.dtype), plain(key)
        self.items[key] = items if isinstance(self.items[key], np.ndarray) else items.item()

    def fill(self, value: Any) -> None:
        self[...] = value

    def _is_masked_by(self, key: Any) -> bool:
        return type(key) is TracedArray and is_symbolic(key) and _is_mask(key, self.shape)


def _is_mask(key: Traced, shape: tuple[int, ...]) -> bool:
    return key.dtype.kind == "b" and key.shape == shape


class Selection(Operand):
    """`values[mask]` for a traced mask. Its length is unknown, so it keeps all the values."""

    __slots__ = ("mask", "values")

    CAUSE = "x[mask] with a traced mask can only be assigned to y[mask]; use np.where(mask, a, b)"

    def __init__(self, values: Any, mask: Traced) -> None:
        self.values, self.mask = values, mask

    def __getattr__(self, name: str) -> Any:
        raise InputError(self.CAUSE)

    def __len__(self) -> int:
        raise InputError(self.CAUSE)

    @staticmethod
    def values_of(value: Any, mask: Traced) -> Any:
        """Return `value` at every place, if it is one number or was selected by `mask` too."""
        if type(value) is not Selection:
            if items_of(value).size == 1:
                return value
        elif value.mask.shape == mask.shape:
            pairs = zip(value.mask.items.flat, mask.items.flat, strict=True)
            if all(terms.text_of(one) == terms.text_of(other) for one, other in pairs):
                return value.values
        raise InputError(Selection.CAUSE)


def is_traced(value: Any) -> bool:
    return type(value) in (Traced, TracedArray)


def _is_nest(value: Any) -> bool:
    return type(value) in (list, tuple) or (type(value) is np.ndarray and value.dtype == object)


def leaves(value: Any) -> Iterator[Any]:
    if not _is_nest(value):
        yield value
        return
    for part in value.flat if type(value) is np.ndarray else value:
        yield from leaves(part)


def is_symbolic(value: Any) -> bool:
    """Say whether there is a term anywhere in `value`."""
    return any(
        type(leaf) is Selection or (is_traced(leaf) and Term in map(type, leaf.items.flat))
        for leaf in leaves(value)
    )


def mapped(change: Callable[[Traced], Any], value: Any) -> Any:
    """Change each traced value in nested lists."""
    if is_traced(value):
        return change(value)
    if type(value) is Selection:
        raise InputError(Selection.CAUSE)
    if type(value) is np.ndarray and value.dtype == object:
        return np.array(mapped(change, value.tolist()))
    if isinstance(value, list | tuple):  # a named tuple too
        return (list if isinstance(value, list) else tuple)(mapped(change, v) for v in value)
    return value


def plain(value: Any) -> Any:
    return mapped(Traced.plain, value)


def blank(value: Any) -> Any:
    """Return ones in place of the traced values."""
    return mapped(lambda one: np.ones(one.shape, one.dtype), value)


def items_of(value: Any) -> np.ndarray:
    """Return the items of the array that numpy would make of `value`."""
    if is_traced(value):
        return value.items
    if type(value) is np.ndarray and value.dtype == object:
        return items_of(value.tolist())
    if isinstance(value, list | tuple) and value:
        return np.stack([items_of(part) for part in value])
    numbers = np.asarray(blank(value))
    if numbers.dtype.kind not in "biuf":
        raise InputError(f"expected finite numbers or traced values, got {value!r:.60}")
    return numbers.astype(object)


def dtype_of(value: Any) -> np.dtype:
    return value.dtype if is_traced(value) else np.asarray(blank(value)).dtype


def each(function: Callable[..., Any], *items: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(items), 1)(*items), dtype=object)


def items_as(value: Any, dtype: np.dtype) -> np.ndarray:
    """Return a converted copy of the items."""
    items = items_of(value)
    return each(partial(terms.converted, old=dtype_of(value), new=dtype), items)


def wrapped(items: Any, dtype: np.dtype, scalar: bool = True) -> Any:
    """Return a traced array; or, for `scalar` items with no axes, a traced or a plain scalar."""
    items = np.asarray(items, dtype=object)
    if items.ndim or not scalar:
        return TracedArray(items, dtype)
    return Traced(items, dtype) if isinstance(items[()], Term) else dtype.type(items[()])


def lifted(value: Any) -> TracedArray:
    """As np.asarray."""
    if type(value) is TracedArray:
        return value
    items = items_of(value)
    return TracedArray(items.copy(), dtype_of(value))


def boxed(value: Traced) -> np.ndarray:
    """Return an array of objects, each a scalar, on which numpy's own arithmetic runs."""
    objects = np.empty(value.shape, dtype=object)
    for place, item in np.ndenumerate(value.items):
        objects[place] = wrapped(item, value.dtype)
    return objects
