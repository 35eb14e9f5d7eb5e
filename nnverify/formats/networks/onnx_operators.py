"""The ONNX operators that are affine or piecewise linear, one function each.

A function's parameters are the operator's inputs, then its attributes under their ONNX names. An
attribute that is no parameter here is refused, so none can be overlooked. What old opsets gave
as an attribute and new ones give as an input is one parameter that takes either.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nnverify.formats.networks import layers
from nnverify.formats.networks.onnx_schema import REAL_TYPES, numpy_type, type_name
from nnverify.formats.networks.tensor import Tensor, concatenate, require_size
from smc_engine.errors import InputError

Integers = Tensor | Sequence[int]
Operator = Callable[..., Tensor | list[Tensor]]


def _integers(values: Integers, role: str) -> list[int]:
    array = values.constant(role) if isinstance(values, Tensor) else values
    return [operator.index(value) for value in np.ravel(array)]


def _elementwise(function: Callable[[Tensor, Tensor], Tensor]) -> Operator:
    def apply(a: Tensor, b: Tensor, /, *, broadcast: int = 0, axis: int | None = None) -> Tensor:
        if broadcast and axis is not None:  # before opset 7, b's axes start at `axis` of a
            trailing = len(a.shape) - axis % len(a.shape) - len(b.shape)
            b = b.reshaped(b.shape + (1,) * trailing)
        return function(a, b)

    return apply


def _divide(a: Tensor, b: Tensor) -> Tensor:
    quotient = a / b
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
        a = _flatten(a)
    product = (a.transposed() if transA else a) @ (b.transposed() if transB else b)
    product = product * Tensor.of(alpha)
    return product if c is None else product + c * Tensor.of(beta)


def _conv(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    /,
    *,
    auto_pad: str = "NOTSET",
    dilations: Sequence[int] = (),
    group: int = 1,
    kernel_shape: Sequence[int] = (),
    pads: Sequence[int] = (),
    strides: Sequence[int] = (),
) -> Tensor:
    kernel = weight.constant("the kernel")
    window = kernel.shape[2:]
    if kernel_shape and tuple(kernel_shape) != window:
        raise InputError(f"kernel_shape is {list(kernel_shape)}, but the kernel is {list(window)}")
    rank = len(window)
    strides, dilations = strides or [1] * rank, dilations or [1] * rank
    if auto_pad in ("SAME_UPPER", "SAME_LOWER"):
        _require_agreed_padding(x.shape[2:], window, strides)
        padding = layers.same_padding(x.shape[2:], window, strides, dilations)
        if auto_pad == "SAME_LOWER":
            padding = [(after, before) for before, after in padding]
    elif auto_pad in ("NOTSET", "") or (auto_pad == "VALID" and not any(pads)):
        pads = pads or [0] * (2 * rank)
        padding = list(zip(pads[:rank], pads[rank:], strict=True))
    else:
        raise InputError(f"auto_pad = {auto_pad!r} with pads = {list(pads)} is not supported")
    y = layers.convolution(x, kernel, strides, dilations, padding, group)
    return y if bias is None else y + bias.reshaped((len(kernel),) + (1,) * rank)


def _require_agreed_padding(
    sizes: Sequence[int], window: Sequence[int], strides: Sequence[int]
) -> None:
    """Where the last window ends well short of the input's end, onnxruntime shifts them all."""
    axes = zip(sizes, window, strides, strict=True)
    if any((size - 1) % stride >= width + 2 for size, width, stride in axes):
        raise InputError(
            "with strides so much longer than the kernel, runtimes disagree on auto_pad; "
            "export it with explicit pads"
        )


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


def _clip(
    x: Tensor, /, min: Tensor | float | None = None, max: Tensor | float | None = None
) -> Tensor:
    def limit(value: Tensor | float | None, absent: float) -> np.ndarray:
        if value is None:
            return np.asarray(absent)
        array = value.constant("a limit") if isinstance(value, Tensor) else np.asarray(value)
        # The largest float32 is how exporters, and the standard, write "no limit".
        return np.where(array == math.copysign(np.finfo(np.float32).max, absent), absent, array)

    return layers.clip(x, limit(min, -np.inf), limit(max, np.inf))


def _leaky_relu(x: Tensor, /, *, alpha: float = float(np.float32(0.01))) -> Tensor:
    return layers.leaky_relu(x, Tensor.of(alpha))


def _prelu(x: Tensor, slope: Tensor, /, *, opset: int) -> Tensor:
    if opset < 7 and len(slope.shape) == 1:  # one slope a channel
        slope = slope.reshaped(slope.shape + (1,) * (len(x.shape) - 2))
    return layers.leaky_relu(x, slope)


def _cast(x: Tensor, /, *, to: int | str, saturate: int = 1, round_mode: str = "up") -> Tensor:
    kind = to if isinstance(to, str) else type_name(to)
    if not x.terms:
        return Tensor.of(x.offset.astype(numpy_type(kind)))
    if kind not in REAL_TYPES:
        raise InputError(f"a cast to {kind} rounds its values")
    return x


def _cast_like(x: Tensor, like: Tensor, /, *, saturate: int = 1) -> Tensor:
    return _cast(
        x, to="DOUBLE" if like.offset.dtype.kind == "f" else like.offset.dtype.name.upper()
    )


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
    return (value or Tensor.of(0.0)).reshaped(()).broadcast(_integers(shape, "the shape"))


def _shape(x: Tensor, /, *, start: int = 0, end: int | None = None) -> Tensor:
    return Tensor(np.array(x.shape[start:end], dtype=np.int64))


def _flatten(x: Tensor, /, *, axis: int = 1) -> Tensor:
    return x.reshaped((math.prod(x.shape[:axis]), math.prod(x.shape[axis:])))


def _reshape(x: Tensor, /, shape: Integers, *, allowzero: int = 0) -> Tensor:
    sizes = _integers(shape, "the shape")
    return x.reshaped([size if size or allowzero else x.shape[i] for i, size in enumerate(sizes)])


def _transpose(x: Tensor, /, *, perm: Sequence[int] | None = None) -> Tensor:
    return x.transposed(perm)


def _squeeze(x: Tensor, /, axes: Integers = ()) -> Tensor:
    return x.reshaped(x.offset.squeeze(tuple(_integers(axes, "the axes")) or None).shape)


def _unsqueeze(x: Tensor, /, axes: Integers) -> Tensor:
    return x.reshaped(np.expand_dims(x.offset, _integers(axes, "the axes")).shape)


def _gather(x: Tensor, indices: Tensor, /, *, axis: int = 0) -> Tensor:
    chosen = indices.constant("the indices")
    require_size((x.size // x.shape[axis], chosen.size))
    return x.rearranged(lambda array: np.take(array, chosen, axis))


def _slice(
    x: Tensor,
    /,
    starts: Integers,
    ends: Integers,
    axes: Integers | None = None,
    steps: Integers | None = None,
) -> Tensor:
    first, last = _integers(starts, "the start"), _integers(ends, "the end")
    along = range(len(first)) if axes is None else _integers(axes, "the axes")
    strides = [1] * len(first) if steps is None else _integers(steps, "the step")
    index = [slice(None)] * len(x.shape)
    for axis, start, end, step in zip(along, first, last, strides, strict=True):
        # Going backwards from before the start, ONNX keeps the first entry and Python none.
        index[axis] = slice(max(start, -x.shape[axis]), end, step)
    return x.rearranged(lambda array: array[tuple(index)])


def _split(
    x: Tensor, /, split: Integers = (), *, axis: int = 0, num_outputs: int = 0, results: int
) -> list[Tensor]:
    sizes = _integers(split, "the split") or [-(-x.shape[axis] // results)] * results
    ends = np.cumsum(sizes).tolist()
    return [_slice(x, [end - size], [end], [axis]) for size, end in zip(sizes, ends, strict=True)]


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
        raise InputError(f"post_transform = {post_transform} is not piecewise linear")
    bias = np.array(intercepts) if intercepts else None
    return layers.dense(x, np.reshape(coefficients, (targets, -1)), bias)


def _folded(function: Callable[[Any, Any], Tensor]) -> Operator:
    return lambda *tensors: functools.reduce(function, tensors)


OPERATORS: dict[str, Operator] = {
    "Abs": lambda x, /: x.relu() + (-x).relu(),
    "Add": _elementwise(operator.add),
    "BatchNormalization": _batch_normalization,
    "Cast": _cast,
    "CastLike": _cast_like,
    "Clip": _clip,
    "Concat": lambda *parts, axis=1: concatenate(parts, axis),
    "Constant": _constant,
    "ConstantOfShape": _constant_of_shape,
    "Conv": _conv,
    "Div": _elementwise(_divide),
    "Dropout": _dropout,
    "Expand": lambda x, shape, /: x.broadcast(_integers(shape, "the shape")),
    "Flatten": _flatten,
    "Gather": _gather,
    "Gemm": _gemm,
    "Identity": lambda x, /: x,
    "LeakyRelu": _leaky_relu,
    "MatMul": operator.matmul,
    "Max": _folded(layers.maximum),
    "Min": _folded(lambda a, b: -layers.maximum(-a, -b)),
    "Mul": _elementwise(operator.mul),
    "Neg": operator.neg,
    "PRelu": _prelu,
    "Relu": lambda x, /: x.relu(),
    "Reshape": _reshape,
    "Shape": _shape,
    "Slice": _slice,
    "Split": _split,
    "Squeeze": _squeeze,
    "Sub": _elementwise(operator.sub),
    "Sum": _folded(operator.add),
    "Transpose": _transpose,
    "Unsqueeze": _unsqueeze,
    "ai.onnx.ml.LinearRegressor": _linear_regressor,
    "ai.onnx.ml.Scaler": _scaler,
}
