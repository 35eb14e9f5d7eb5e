"""The ONNX operators that are read, one function each.

A function's parameters are the operator's inputs, then its attributes under their ONNX names. An
attribute that is no parameter here is refused, so none can be overlooked. What old opsets gave
as an attribute and new ones give as an input is one parameter that takes either.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nnverify.formats.networks import (
    activations,
    gates,
    heads,
    layers,
    onnx_activations,
    onnx_layout,
    onnx_windows,
)
from nnverify.formats.networks.onnx_layout import Integers, Operator, flatten, integers
from nnverify.formats.networks.tensor import Tensor
from smc_engine.errors import InputError


def _elementwise(function: Callable[[Tensor, Tensor], Tensor]) -> Operator:
    def apply(a: Tensor, b: Tensor, /, *, broadcast: int = 0, axis: int | None = None) -> Tensor:
        if broadcast and axis is not None:  # before opset 7, b's axes start at `axis` of a
            trailing = len(a.shape) - axis % len(a.shape) - len(b.shape)
            b = b.reshaped(b.shape + (1,) * trailing)
        return function(a, b)

    return apply


def _divide(a: Tensor, b: Tensor) -> Tensor:
    quotient = heads.quotient(a, b)
    if a.offset.dtype.kind == "f":
        return quotient
    return Tensor(np.asarray(np.trunc(quotient.offset)).astype(a.offset.dtype))


def _gemm(
    a: Tensor,
    b: Tensor,
    c: Tensor | None = None,
    /,
    *,
    alpha: float = 1.0,
    beta: float = 1.0,
    transA: int = 0,
    transB: int = 0,
    broadcast: int = 1,
) -> Tensor:
    if len(a.shape) > 2 and not transA:  # early exporters relied on an implied Flatten
        a = flatten(a)
    product = (a.transposed() if transA else a) @ (b.transposed() if transB else b)
    product = product * Tensor.of(alpha)
    return product if c is None else product + c * Tensor.of(beta)


def _batch_normalization(
    x: Tensor,
    /,
    *statistics: Tensor,
    epsilon: float = float(np.float32(1e-5)),
    momentum: float = 0.9,
    spatial: int = 1,
    is_test: int = 0,
    training_mode: int = 0,
    opset: int,
    results: int,
) -> Tensor:
    if training_mode or results > 1 or (opset < 7 and not is_test):
        raise InputError("it is in training mode; export the model in evaluation mode")
    arrays = [tensor.constant("a stored statistic") for tensor in statistics]
    return layers.batch_normalization(x, arrays, epsilon, axis=min(1, len(x.shape) - 1))


def _dropout(
    x: Tensor,
    /,
    ratio: Tensor | float = 0.5,
    training_mode: Tensor | None = None,
    *,
    seed: int = 0,
    is_test: int = 0,
    opset: int,
) -> Tensor:
    training = training_mode is not None and training_mode.constant("training_mode").any()
    if training or (opset < 7 and not is_test):
        raise InputError("it is in training mode; export the model in evaluation mode")
    return x


def _constant(
    *,
    value: Tensor | None = None,
    value_float: float | None = None,
    value_floats: Sequence[float] | None = None,
    value_int: int | None = None,
    value_ints: Sequence[int] | None = None,
) -> Tensor:
    if value is not None:
        return value
    (given,) = (v for v in (value_float, value_floats, value_int, value_ints) if v is not None)
    return Tensor.of(given)


def _constant_of_shape(shape: Tensor, /, *, value: Tensor | None = None) -> Tensor:
    return (value or Tensor.of(0.0)).reshaped(()).broadcast(integers(shape, "the shape"))


def _shape(x: Tensor, /, *, start: int = 0, end: int | None = None) -> Tensor:
    return Tensor(np.array(x.shape[start:end], dtype=np.int64))


def _scaler(
    x: Tensor, /, *, offset: Sequence[float] = (0.0,), scale: Sequence[float] = (1.0,)
) -> Tensor:
    return (x - Tensor.of(offset)) * Tensor.of(scale)


def _linear_regressor(
    x: Tensor,
    /,
    *,
    coefficients: Sequence[float],
    intercepts: Sequence[float] = (),
    targets: int = 1,
    post_transform: str = "NONE",
) -> Tensor:
    if post_transform != "NONE":
        raise InputError(f"post_transform = {post_transform} is not supported")
    bias = np.array(intercepts) if intercepts else None
    return layers.dense(x, np.reshape(coefficients, (targets, -1)), bias)


def _folded(function: Callable[[Any, Any], Tensor]) -> Operator:
    return lambda *tensors: functools.reduce(function, tensors)


def _mean(*tensors: Tensor) -> Tensor:
    return functools.reduce(operator.add, tensors) / len(tensors)


def _reduction(function: Callable[[Tensor, Sequence[int]], Tensor]) -> Operator:
    """`function` keeps the axes that it reduces."""

    def apply(
        x: Tensor, /, axes: Integers = (), *, keepdims: int = 1, noop_with_empty_axes: int = 0
    ) -> Tensor:
        along = integers(axes, "the axes") or range(0 if noop_with_empty_axes else len(x.shape))
        result = function(x, along)
        return result if keepdims else result.reshaped(result.offset.squeeze(tuple(along)).shape)

    return apply


def _plain_reduction(kind: str) -> Operator:
    return _reduction(lambda x, axes: layers.reduced(x, kind, axes, keepdims=True))


def _cumulative_sum(x: Tensor, axis: Tensor, /, *, exclusive: int = 0, reverse: int = 0) -> Tensor:
    (along,) = integers(axis, "the axis")

    def turned(y: Tensor) -> Tensor:
        return y.rearranged(lambda array: np.flip(array, along)) if reverse else y

    sums = turned(layers.running_sum(turned(x), along))
    return sums - x if exclusive else sums


OPERATORS: dict[str, Operator] = {
    **onnx_activations.OPERATORS,
    **onnx_layout.OPERATORS,
    **onnx_windows.OPERATORS,
    "Add": _elementwise(operator.add),
    "BatchNormalization": _batch_normalization,
    "Constant": _constant,
    "ConstantOfShape": _constant_of_shape,
    "CumSum": _cumulative_sum,
    "Div": _elementwise(_divide),
    "Dropout": _dropout,
    "Einsum": lambda *operands, equation: layers.einsum(equation, operands),
    "Gemm": _gemm,
    "MatMul": operator.matmul,
    "Max": _folded(layers.maximum),
    "Mean": _mean,
    "Min": _folded(layers.minimum),
    "Mul": _elementwise(gates.product),
    "Neg": operator.neg,
    "ReduceL1": _reduction(
        lambda x, axes: layers.reduced(activations.absolute(x), "sum", axes, True)
    ),
    "ReduceLogSumExp": _reduction(heads.log_sum_exp),
    "ReduceMax": _plain_reduction("max"),
    "ReduceMean": _plain_reduction("mean"),
    "ReduceMin": _plain_reduction("min"),
    "ReduceSum": _plain_reduction("sum"),
    "Shape": _shape,
    "Size": lambda x, /: Tensor.of(x.size),
    "Sub": _elementwise(operator.sub),
    "Sum": _folded(operator.add),
    "ai.onnx.ml.LinearRegressor": _linear_regressor,
    "ai.onnx.ml.Scaler": _scaler,
}
