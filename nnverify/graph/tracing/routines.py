"""The list of numpy's functions that are traced. Any other function or keyword is refused."""

import inspect
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from nnverify.graph.tracing import composites, elementwise
from nnverify.graph.tracing.arrays import (
    Selection,
    Traced,
    TracedArray,
    blank,
    boxed,
    dtype_of,
    is_symbolic,
    is_traced,
    items_as,
    items_of,
    leaves,
    lifted,
    plain,
    wrapped,
)
from smc_engine.errors import InputError

_LAYOUT = {"axis", "axes", "axis1", "axis2", "source", "destination", "shape", "newshape", "order"}
_LAYOUT |= {"k", "offset", "shift", "reps", "repeats", "indices", "obj", "indexing"}


def _check_keywords(function: Any, keywords: Any, allowed: Any) -> None:
    for key in keywords:
        if key not in allowed:
            raise InputError(f"np.{_name(function)} is not traced with {key}=")


def _moved(function: Any, data: slice | tuple[int, ...], *arguments: Any, **keywords: Any) -> Any:
    """Trace a function that only moves the entries of its arguments in the places `data`."""
    dtype = keywords.pop("dtype", None)
    _check_keywords(function, keywords, _LAYOUT)
    places = range(len(arguments))[data] if isinstance(data, slice) else data
    keywords = {key: plain(value) for key, value in keywords.items()}

    def run(change: Callable[[Any], Any]) -> Any:
        changed = [change(a) if i in places else plain(a) for i, a in enumerate(arguments)]
        return function(*changed, **keywords)

    def like(items: Any, model: Any) -> Any:
        if isinstance(model, list | tuple):
            return type(model)(map(like, items, model))
        found = wrapped(items, model.dtype, np.isscalar(model))
        return found if dtype is None else found.astype(dtype)

    return like(run(_blocks if function in _JOINING else items_of), run(blank))


def _blocks(value: Any) -> Any:
    nested = isinstance(value, list | tuple) and any(map(is_traced, leaves(value)))
    return [_blocks(part) for part in value] if nested else items_of(value)


def _multiplied(function: Any, *arguments: Any, **keywords: Any) -> Any:
    """Trace a sum of products, by numpy's own code for arrays of objects."""
    _check_keywords(function, keywords, {"axes"} if function is np.tensordot else ())
    dtype = function(*blank(arguments), **keywords).dtype
    first = int(function is np.einsum)
    last = len(arguments) if first else 1 if function in (np.trace, np.linalg.matrix_power) else 2
    factors = [boxed(lifted(a).astype(dtype)) for a in arguments[first:last]]
    if function is np.dot and not all(factor.ndim for factor in factors):
        return lifted(arguments[0]) * lifted(arguments[1])
    found = function(*arguments[:first], *factors, *plain(arguments[last:]), **keywords)
    return wrapped(items_as(found, dtype), dtype)


def _array(object: Any, dtype: Any = None, *, copy: Any = True, ndmin: int = 0) -> Any:
    found = lifted(object)
    found = found.astype(found.dtype if dtype is None else dtype, copy=bool(copy))
    return found.reshape((1,) * (ndmin - found.ndim) + found.shape) if ndmin else found


def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    found = _array(fill_value, dtype)
    return TracedArray(np.broadcast_to(found.items, shape).copy(), found.dtype)


def _full_like(a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    shape = lifted(a).shape if shape is None else shape
    return _full(shape, fill_value, dtype_of(a) if dtype is None else dtype)


def _filled_like(number: float) -> Callable[..., Any]:
    return lambda a, dtype=None, *, shape=None: _full_like(a, number, dtype, shape=shape)


def _copyto(dst: Any, src: Any, *, where: Any = True) -> None:
    if not np.can_cast(dtype_of(src), dtype_of(dst), "same_kind"):
        raise InputError(f"values of type {dtype_of(src)} do not fit an array of {dtype_of(dst)}")
    found = src if where is True else elementwise.where(where, src, dst)
    if type(dst) is np.ndarray:
        found = boxed(lifted(found)) if dst.dtype == object else plain(found)
    dst[...] = found


def _count_nonzero(a: Any, axis: Any = None) -> Any:
    return elementwise.reduced(np.add, lifted(a).astype(bool), axis)


def _converter(kind: type) -> Callable[..., Any]:
    return lambda value: lifted(value).astype(kind)[()]


def _named(names: str, home: Any = np) -> list[Any]:
    return [getattr(home, name) for name in names.split()]


SCALAR_TYPES = (np.float32, np.float64, np.int32, np.int64, np.bool_)
_JOINING = _named("concatenate stack hstack vstack dstack column_stack block")
_MOVING = _named(
    "reshape ravel squeeze expand_dims transpose swapaxes moveaxis flip fliplr flipud roll tile "
    "repeat take delete diag diagflat diagonal triu tril broadcast_to split array_split hsplit "
    "vsplit pad real"
)
# These give views, or write. So they are traced even on a buffer that holds no term yet.
_SHARING: dict[Any, Callable[..., Any]] = {
    **{f: partial(_moved, f, (0,)) for f in (*_JOINING, *_MOVING)},
    **{f: partial(_moved, f, slice(None)) for f in _named("atleast_1d atleast_2d meshgrid")},
    np.append: partial(_moved, np.append, (0, 1)),
    np.array: _array,
    **dict.fromkeys(
        _named("asarray asanyarray"), lambda a, dtype=None: _array(a, dtype, copy=False)
    ),
    np.copyto: _copyto,
}
_WRITING = ("fill_diagonal", "put", "putmask", "place", "at")  # to their first argument
_PRODUCTS = _named("matmul dot vdot inner outer kron tensordot einsum trace convolve")
_ROUTINES: dict[Any, Callable[..., Any]] = {
    **_SHARING,
    **{f: partial(_multiplied, f) for f in (*_PRODUCTS, np.linalg.matrix_power)},
    **{kind: _converter(kind) for kind in SCALAR_TYPES},
    **{f: lambda a, f=f: f(blank(a)) for f in _named("shape ndim size iscomplexobj isrealobj")},
    **{f: getattr(composites, f.__name__) for f in _named("norm det solve inv", np.linalg)},
    **{
        f: getattr(composites, f.__name__)
        for f in _named(
            "mean average var std diff isclose sinc select piecewise "
            "interp polyval sort median cross"
        )
    },
    **dict.fromkeys((np.max, np.amax), composites.total(np.maximum)),
    **dict.fromkeys((np.min, np.amin), composites.total(np.minimum)),
    **dict.fromkeys((np.round, np.around), composites.rounded),
    np.sum: composites.total(np.add),
    np.prod: composites.total(np.multiply),
    np.any: composites.total(np.logical_or),
    np.all: composites.total(np.logical_and),
    np.cumsum: composites.running(np.add),
    np.cumprod: composites.running(np.multiply),
    np.argmax: composites.first_place(np.greater),
    np.argmin: composites.first_place(np.less),
    np.count_nonzero: _count_nonzero,
    np.fix: lambda x: np.trunc(lifted(x)),
    np.where: elementwise.where,
    np.clip: elementwise.clip,
    np.nan_to_num: elementwise.nan_to_num,
    np.isscalar: lambda element: np.isscalar(element),
    np.copy: lambda a: _array(a),
    np.full: _full,
    np.full_like: _full_like,
    np.zeros_like: _filled_like(0),
    np.ones_like: _filled_like(1),
    np.empty_like: _filled_like(np.nan),
}
_OF_UFUNCS: dict[str, Callable[..., Any]] = {
    "reduce": elementwise.reduced,
    "accumulate": elementwise.accumulated,
    "outer": elementwise.outer,
}


def dispatch(function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """Call one of numpy's functions on arguments that may be traced."""
    keywords, mask = dict(keywords), True
    out = keywords.pop("out", None)
    out = out[0] if isinstance(out, tuple) and len(out) == 1 else out
    if isinstance(function, np.ufunc):
        if len(arguments) == function.nin + 1:
            *inputs, out = arguments
            arguments = tuple(inputs)
        if (mask := keywords.pop("where", True)) is not True and out is None:
            raise InputError(f"np.{_name(function)} with where= leaves values unset; give out=")
    given = (*arguments, *keywords.values())
    if is_symbolic(given) or (function in _SHARING and any(map(is_traced, leaves(given)))):
        found = _traced(function, arguments, keywords)
    else:
        found = _untraced(function, arguments, keywords)
    if out is None or type(out) is Traced:  # a += b makes a new scalar
        return found
    if type(out) is Selection:
        out.values = Selection.values_of(found, out.mask)
    else:
        _copyto(out, found, where=mask)
    return out


def _traced(function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    owner, routine = getattr(function, "__self__", None), _ROUTINES.get(function)
    if routine is None and isinstance(function, np.ufunc):
        routine, arguments = elementwise.called, (function, *arguments)
    elif isinstance(owner, np.ufunc):
        routine, arguments = _OF_UFUNCS.get(function.__name__), (owner, *arguments)
    if routine is None:
        raise InputError(f"np.{_name(function)} cannot be traced; write it with other functions")
    signature = _signature(routine)
    if not isinstance(routine, partial):  # those check their own
        _check_keywords(function, keywords, signature.parameters)
    try:
        signature.bind(*arguments, **keywords)
    except TypeError as error:
        raise InputError(f"np.{_name(function)} is not traced in this form: {error}") from None
    return routine(*arguments, **keywords)


def _untraced(function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """Leave constants to numpy. A new array of floats may be a buffer, and is made to record."""
    options = {key: plain(value) for key, value in keywords.items()}
    writes = getattr(function, "__name__", "") in _WRITING
    if writes and arguments and type(buffer := arguments[0]) is TracedArray:
        function(numbers := buffer.plain().copy(), *plain(arguments[1:]), **options)
        return _copyto(buffer, numbers)
    found = function(*plain(arguments), **options)
    if type(found) is not np.ndarray or found.dtype.kind != "f" or not found.flags.writeable:
        return found
    given = (*arguments, *keywords.values())
    if any(type(a) is np.ndarray and np.may_share_memory(a, found) for a in leaves(given)):
        return found
    if function in (np.empty, np.empty_like):
        found.fill(np.nan)
    return lifted(found)


_signature = cache(inspect.signature)


def _name(function: Any) -> str:
    owner = getattr(function, "__self__", None)
    home = str(getattr(function, "__module__", "")).removeprefix("numpy").strip(".")
    home = owner.__name__ if isinstance(owner, np.ufunc) else home * (home in ("linalg", "fft"))
    return f"{home}.{function.__name__}".strip(".")
