"""Numpy's functions that are made of simpler ones. A signature lists the traced keywords."""

from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from nnverify.graph.tracing.arrays import blank, call, dtype_of, is_symbolic, lifted, plain
from nnverify.graph.tracing.elementwise import accumulated, clip, reduced, where
from smc_engine.errors import InputError

_LARGEST_ADJUGATE = 3  # beyond this order, elimination takes far fewer products


def total(ufunc: np.ufunc) -> Callable[..., Any]:
    def function(
        a: Any,
        axis: Any = None,
        *,
        dtype: Any = None,
        keepdims: bool = False,
        initial: Any = None,
        where: Any = True,
    ) -> Any:
        return reduced(ufunc, a, axis, dtype, keepdims=keepdims, initial=initial, where=where)

    return function


def running(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda a, axis=None, dtype=None: accumulated(
        ufunc, lifted(a).ravel() if axis is None else a, axis or 0, dtype
    )


def mean(a: Any, axis: Any = None, *, keepdims: bool = False, where: Any = True) -> Any:
    ones = lifted(np.ones(lifted(a).shape, int))
    parts = (reduced(np.add, v, axis, keepdims=keepdims, where=where) for v in (a, ones))
    return np.divide(*parts)


def average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return mean(a, axis)
    a, weights = lifted(a), lifted(weights) * 1.0
    if a.shape != weights.shape:
        raise InputError("np.average is traced only with weights of the array's own shape")
    return (a * weights).sum(axis) / weights.sum(axis)


def var(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    middle = mean(a, axis, keepdims=True)
    squares = np.square(lifted(a) - middle).sum(axis, keepdims=keepdims)
    return squares / (lifted(a).size // middle.size - ddof)


def std(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    return np.sqrt(var(a, axis, ddof=ddof, keepdims=keepdims))


def diff(a: Any, n: int = 1, axis: int = -1) -> Any:
    a = lifted(a).swapaxes(axis, -1)
    for _ in range(n):
        a = (np.not_equal if a.dtype.kind == "b" else np.subtract)(a[..., 1:], a[..., :-1])
    return a.swapaxes(axis, -1)


def rounded(a: Any, decimals: int = 0) -> Any:
    a, scale = lifted(a), 10.0 ** abs(decimals)
    found = np.rint(a * scale) / scale if decimals > 0 else np.rint(a / scale) * scale
    return found.astype(np.round(blank(a)).dtype)


def isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    return abs(lifted(a) * 1.0 - b) <= atol + rtol * abs(lifted(b))


def sinc(x: Any) -> Any:
    angle = np.pi * lifted(x)
    return where(angle == 0, 1.0, np.sin(angle) / angle)[()]


def select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = where(condition, choice, default)
    return default


def piecewise(x: Any, condlist: Any, funclist: Any) -> Any:
    x = lifted(x)
    values, masks = x.ravel(), list(lifted(condlist).astype(bool).reshape(-1, x.size))
    if len(funclist) == len(masks) + 1:
        masks.append(~reduce(np.logical_or, masks))
    found = lifted(np.zeros(x.size, x.dtype))
    for mask, piece in zip(masks, funclist, strict=True):
        found[mask] = piece(values[mask]) if callable(piece) else piece
    return found.reshape(x.shape)


def interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    if is_symbolic(xp) or not (np.diff(plain(xp)) > 0).all():
        raise InputError("np.interp is traced only with constant xp that increase")
    x, places = lifted(x).astype(float), np.array(plain(xp), float)
    heights = lifted(fp).astype(float)
    found = heights[0] + 0 * x
    for (start, low), (end, high) in pairwise(zip(places, heights, strict=True)):
        found = found + (high - low) / (end - start) * (clip(x, start, end) - start)
    found = found if left is None else where(x < places[0], left, found)[()]
    return found if right is None else where(x > places[-1], right, found)[()]


def polyval(p: Any, x: Any) -> Any:
    return reduce(lambda found, factor: found * lifted(x) + factor, lifted(p), 0)


def sort(a: Any, axis: int = -1) -> Any:
    found = lifted(a).swapaxes(axis, -1).copy()
    for last in range(found.shape[-1] - 1, 0, -1):
        for i in range(last):
            pair = found[..., i], found[..., i + 1]
            found[..., i], found[..., i + 1] = np.minimum(*pair), np.maximum(*pair)
    return found.swapaxes(axis, -1)


def median(a: Any) -> Any:
    values = sort(lifted(a).ravel() * 1.0)
    return (values[len(values) // 2] + values[(len(values) - 1) // 2]) / 2


def first_place(beats: np.ufunc) -> Callable[..., Any]:
    def function(a: Any) -> Any:
        best, *rest = lifted(a).ravel()
        place = np.int64(0)
        for i, value in enumerate(rest, 1):
            better = beats(value, best)
            best, place = where(better, value, best), where(better, i, place)[()]
        return place

    return function


def cross(a: Any, b: Any) -> Any:
    a, b = lifted(a), lifted(b)
    if a.shape[-1] == b.shape[-1] == 2:
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    if not a.shape[-1] == b.shape[-1] == 3:
        raise InputError("np.cross is traced on two vectors of 3 entries, or two of 2")
    return a[..., [1, 2, 0]] * b[..., [2, 0, 1]] - a[..., [2, 0, 1]] * b[..., [1, 2, 0]]


def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    np.linalg.norm(blank(x), ord, axis)  # refuses what numpy refuses
    x = lifted(x) if dtype_of(x).kind == "f" else lifted(x).astype(float)
    axes = tuple(range(x.ndim) if axis is None else np.atleast_1d(axis).tolist())
    if ord in (None, "fro") or (len(axes), ord) == (1, 2):
        found = np.sqrt(np.square(x).sum(axes, keepdims=True))
    elif len(axes) == 2 and ord in (1, -1, np.inf, -np.inf):
        along, across = axes if abs(ord) == 1 else axes[::-1]
        sums = abs(x).sum(along, keepdims=True)
        found = (sums.max if ord > 0 else sums.min)(across, keepdims=True)
    elif len(axes) == 2:
        raise InputError(f"the norm of order {ord} of a matrix cannot be traced")
    elif abs(ord) == np.inf:
        found = (abs(x).max if ord > 0 else abs(x).min)(axes, keepdims=True)
    elif ord == 0:
        found = (x != 0).sum(axes, dtype=x.dtype, keepdims=True)
    else:
        found = (abs(x) ** ord).sum(axes, keepdims=True) ** (1 / ord)
    return found if keepdims else found.squeeze(axes)[()]


def _square(a: Any) -> Any:
    matrix = lifted(a) * 1.0
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"expected one square matrix, got the shape {matrix.shape}")
    return lifted(matrix)


def _cofactor(matrix: Any, row: int, column: int) -> Any:
    minor = call(np.delete, call(np.delete, matrix, row, 0), column, 1)
    return (-1) ** (row + column) * (det(minor) if minor.size else 1.0)


def det(a: Any) -> Any:
    matrix = _square(a)
    if len(matrix) > _LARGEST_ADJUGATE + 1:
        raise InputError(f"np.linalg.det is traced up to the order {_LARGEST_ADJUGATE + 1}")
    return sum(entry * _cofactor(matrix, 0, j) for j, entry in enumerate(matrix[0]))


def _is_zero(value: Any) -> bool:
    return not is_symbolic(value) and value == 0


def solve(a: Any, b: Any) -> Any:
    """A large matrix is eliminated with no pivoting by value, which suits a mass matrix."""
    matrix, right = _square(a), lifted(b)
    n = len(matrix)
    if not is_symbolic(matrix):
        return np.linalg.inv(plain(matrix)) @ right
    if n <= _LARGEST_ADJUGATE:
        adjugate = lifted([[_cofactor(matrix, j, i) for j in range(n)] for i in range(n)])
        return adjugate @ right / det(matrix)
    rows = [list(row) for row in call(np.column_stack, [matrix, right])]
    for k in range(n):
        rows[k:] = sorted(rows[k:], key=lambda row: _is_zero(row[k]))
        pivot = rows[k] = [v if _is_zero(v) else v / rows[k][k] for v in rows[k]]
        for row in (row for row in rows if row is not pivot and not _is_zero(row[k])):
            for j in (j for j in range(k + 1, len(row)) if not _is_zero(pivot[j])):
                row[j] = row[j] - row[k] * pivot[j]
    return lifted(rows)[:, n:].reshape(right.shape)


def inv(a: Any) -> Any:
    return solve(a, np.eye(len(a)))
