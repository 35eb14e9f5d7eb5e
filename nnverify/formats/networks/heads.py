"""Softmax and argmax, which may end a network, and the forms in which exporters write them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from nnverify.formats.networks.tensor import Tensor
from smc_engine.errors import InputError

Axes = int | Sequence[int]


def is_whole(x: Tensor, kind: str) -> bool:
    """Whether x is just the result of one function of this kind: all of it, and in order."""
    if len(x.terms) != 1 or x.offset.any():
        return False
    (units,) = x.terms
    if units.kind != kind or units.count != x.size:
        return False
    matrix = x.matrix(units)
    return np.count_nonzero(matrix) == x.size and bool((matrix.diagonal() == 1).all())


def log_sum_exp(x: Tensor, axes: Axes) -> Tensor:
    """With the axes kept. A head ignores it, as it is subtracted from all scores alike."""
    along = _tuple(axes)
    return x.through(
        "a logarithm of a sum of exponentials",
        lambda values: np.logaddexp.reduce(values, along, keepdims=True),
        x.offset.sum(along, keepdims=True).shape,
    )


def log_softmax(x: Tensor, axes: Axes) -> Tensor:
    return x - log_sum_exp(x, axes)


def softmax(x: Tensor, axes: Axes) -> Tensor:
    if not x.terms:
        return Tensor(np.exp(log_softmax(x, axes).offset))
    return _scores(x, axes).through("softmax")


def argmax(x: Tensor, axis: int, keepdims: bool, last: bool = False) -> Tensor:
    """Of equal values it takes the first, or the `last`."""

    def index(values: np.ndarray) -> np.ndarray:
        spoiled = np.isnan(values).any(axis, keepdims=keepdims)
        found = (np.flip(values, axis) if last else values).argmax(axis, keepdims=keepdims)
        return np.where(spoiled, np.nan, values.shape[axis] - 1 - found if last else found)

    kind = "argmax_last" if last else "argmax"
    if x.terms:
        scores = _scores(x, axis)
        if is_whole(scores, "softmax"):  # it keeps the order
            scores = next(iter(scores.terms)).argument or scores
        return scores.through(kind, index, index(x.offset).shape)
    return x.through(kind, index)


def exp(x: Tensor) -> Tensor:
    return x.through("exp", np.exp)


def quotient(a: Tensor, b: Tensor) -> Tensor:
    """a / b for a constant b, or the softmax that exp(x) / sum(exp(x)) spells out."""
    if is_whole(a, "exp") and b.terms.keys() == a.terms.keys() and not b.offset.any():
        (units,) = a.terms
        if (
            units.argument is not None
            and a.broadcast(b.shape) is a
            and (b.matrix(units) == 1).all()
        ):
            return softmax(units.argument.reshaped(a.shape), range(len(a.shape)))
    return a / b


def _scores(x: Tensor, axes: Axes) -> Tensor:
    """x without the terms that all of its entries share, which change neither head."""
    if math.prod(x.shape[axis] for axis in _tuple(axes)) != x.size:
        raise InputError(
            f"it must compare all values of a sample, not groups of the shape {list(x.shape)}"
        )
    terms = {u: term for u, term in x.terms.items() if (x.matrix(u) != x.matrix(u)[0]).any()}
    return Tensor(x.offset, terms or x.terms)


def _tuple(axes: Axes) -> tuple[int, ...]:
    return tuple(np.ravel(axes).tolist())
