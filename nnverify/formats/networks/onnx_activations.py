"""ONNX's activations and heads, and their parts. Parameters are as in `onnx_operators.py`."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from nnverify.formats.networks import activations, gates, heads, layers
from nnverify.formats.networks.onnx_layout import Operator
from nnverify.formats.networks.tensor import Tensor
from smc_engine.errors import InputError


def _single(default: float) -> float:
    """An attribute is a float32, and so is its default."""
    return float(np.float32(default))


def _clip(
    x: Tensor, /, min: Tensor | float | None = None, max: Tensor | float | None = None
) -> Tensor:
    def limit(value: Tensor | float | None, absent: float) -> np.ndarray:
        if value is None:
            return np.asarray(absent)
        array = value.constant("a limit") if isinstance(value, Tensor) else np.asarray(value)
        # The largest float32 is how exporters, and the standard, write "no limit".
        return np.where(array == math.copysign(np.finfo(np.float32).max, absent), absent, array)

    return activations.clip(x, limit(min, -np.inf), limit(max, np.inf))


def _prelu(x: Tensor, slope: Tensor, /, *, opset: int) -> Tensor:
    if opset < 7 and len(slope.shape) == 1:  # one slope a channel
        slope = slope.reshaped(slope.shape + (1,) * (len(x.shape) - 2))
    return activations.leaky_relu(x, slope)


def _over_scores(function: Callable[[Tensor, heads.Axes], Tensor]) -> Operator:
    def apply(x: Tensor, /, *, axis: int | None = None, opset: int) -> Tensor:
        if opset >= 13:
            return function(x, -1 if axis is None else axis)
        return function(
            x, range(len(x.shape))[min(1, len(x.shape) - 1) if axis is None else axis :]
        )

    return apply


def _hardmax(x: Tensor, axes: heads.Axes) -> Tensor:
    """1 at the first greatest entry over the `axes`, which are consecutive, and 0 elsewhere."""
    if x.terms:
        raise InputError("Hardmax is supported on constants only; end the network in an ArgMax")
    along = np.arange(len(x.shape))[np.ravel(axes)]
    rows = x.offset.reshape(*x.shape[: along[0]], -1, *x.shape[along[-1] + 1 :])
    marks = np.zeros(rows.shape)
    np.put_along_axis(marks, rows.argmax(along[0], keepdims=True), 1.0, along[0])
    return Tensor(marks.reshape(x.shape))


def _extreme(sign: float) -> Operator:
    def apply(
        x: Tensor, /, *, axis: int = 0, keepdims: int = 1, select_last_index: int = 0
    ) -> Tensor:
        return heads.argmax(x * sign, axis, bool(keepdims), bool(select_last_index))

    return apply


def _where(condition: Tensor, yes: Tensor, no: Tensor, /) -> Tensor:
    if condition.offset.dtype.kind == "b":
        return layers.selected(condition.offset, yes, no)
    return gates.choice(condition, yes, no)


_LEAK, _SLOPE, _QUICK = _single(0.01), _single(0.2), _single(1.702)
_ALPHA, _GAMMA = _single(activations.SELU_ALPHA), _single(activations.SELU_SCALE)

OPERATORS: dict[str, Operator] = {
    "Abs": lambda x, /: activations.absolute(x),
    "ArgMax": _extreme(1.0),
    "ArgMin": _extreme(-1.0),
    "Celu": lambda x, /, alpha=1.0: activations.celu(x, alpha),
    "Clip": _clip,
    "Elu": lambda x, /, alpha=1.0: activations.elu(x, alpha),
    "Erf": lambda x, /: gates.erf(x),
    "Exp": lambda x, /: heads.exp(x),
    "Gelu": lambda x, /, approximate="none": activations.gelu(x, approximate),
    "Greater": lambda a, b, /: gates.exceeds(a, b),
    "GreaterOrEqual": lambda a, b, /: gates.exceeds(a, b),
    "Hardmax": _over_scores(_hardmax),
    "HardSigmoid": lambda x, /, alpha=_SLOPE, beta=0.5: activations.hard_sigmoid(x, alpha, beta),
    "LeakyRelu": lambda x, /, alpha=_LEAK: activations.leaky_relu(x, alpha),
    "Less": lambda a, b, /: gates.exceeds(b, a),
    "LessOrEqual": lambda a, b, /: gates.exceeds(b, a),
    "Log": lambda x, /: gates.log(x),
    "LogSoftmax": _over_scores(heads.log_softmax),
    "Pow": lambda x, exponent, /: gates.power(x, exponent),
    "PRelu": _prelu,
    "Relu": lambda x, /: x.relu(),
    "Selu": lambda x, /, alpha=_ALPHA, gamma=_GAMMA: activations.selu(x, alpha, gamma),
    "Sigmoid": lambda x, /: x.through("sigmoid"),
    "Softmax": _over_scores(heads.softmax),
    "Softplus": lambda x, /: x.through("softplus"),
    "Swish": lambda x, /, alpha=1.0: activations.swish(x, alpha),
    "Tanh": lambda x, /: x.through("tanh"),
    "Where": _where,
    "com.microsoft.FastGelu": lambda x, bias=0.0, /: activations.gelu(x + bias, "tanh"),
    "com.microsoft.Gelu": lambda x, /: activations.gelu(x),
    "com.microsoft.QuickGelu": lambda x, /, alpha=_QUICK: activations.swish(x, alpha),
}
