"""The functions of `keras.ops`, and operators such as `+` and `[:, :2]`, within a Keras 3 model.

A function's parameters are the call's arguments and the operation's settings, under Keras's
names. A setting that is no parameter here is refused.
"""

from __future__ import annotations

import inspect
import operator
import string
from collections.abc import Callable
from typing import Any

import numpy as np

from nnverify.formats.networks import activations, gates, heads, keras_layout, layers
from nnverify.formats.networks.keras_calls import decoded, operand
from nnverify.formats.networks.keras_layers import LAYER_NAMES, MERGE_NAMES, pooled
from nnverify.formats.networks.keras_layout import Operation, plain
from nnverify.formats.networks.tensor import Tensor
from smc_engine.errors import InputError


def is_operation(layer: dict[str, Any], given: list[Any]) -> bool:
    """Whether this is no layer. An .h5 file names no modules, and `Add` is both."""
    if layer.get("module"):
        return "ops" in layer["module"].split(".")
    kind = layer["class_name"]
    if kind not in OPERATIONS or "trainable" in layer["config"]:
        return False
    if kind in MERGE_NAMES:  # such a layer takes one list
        return len(given) > 1 or any(isinstance(item, Tensor) for item in given)
    return kind not in LAYER_NAMES or "newshape" in layer["config"]


def apply_operation(
    kind: str, config: dict[str, Any], given: list[Any], keywords: dict[str, Any]
) -> list[Tensor]:
    """The results of the operation of the class `kind`."""
    if kind not in OPERATIONS:
        raise InputError(f"the operation {kind} is not supported")
    settings = {k: v for k, v in decoded(config).items() if k != "name" and v is not None}
    if kind not in ("Cast", "ZerosLike", "OnesLike") and _is_full_precision(settings.get("dtype")):
        settings.pop("dtype")
    try:
        bound = inspect.signature(OPERATIONS[kind]).bind(*given, **settings, **keywords)
    except TypeError as error:
        raise InputError(f"this form of the operation is not supported ({error})") from None
    result = OPERATIONS[kind](*bound.args, **bound.kwargs)
    return result if isinstance(result, list) else [result]


def _is_full_precision(dtype: Any) -> bool:
    name = dtype["config"].get("name") if isinstance(dtype, dict) else dtype
    return name in ("float32", "float64")


def _binary(function: Callable[[Tensor, Tensor], Tensor]) -> Operation:
    return lambda x1, x2: function(operand(x1), operand(x2))


def _named(name: str) -> Operation:
    return lambda x: activations.named(x, name)


def _reduction(kind: str) -> Operation:
    return lambda x, axis=None, keepdims=False: layers.reduced(x, kind, axis, keepdims)


def _extreme(sign: float) -> Operation:
    def apply(x: Tensor, axis: int | None = None, keepdims: bool = False) -> Tensor:
        return heads.argmax((x.reshaped((-1,)) if axis is None else x) * sign, axis or 0, keepdims)

    return apply


def _pool(kind: str) -> Operation:
    def apply(
        inputs: Tensor,
        pool_size: Any,
        strides: Any = None,
        padding: str = "valid",
        data_format: str | None = None,
    ) -> Tensor:
        if data_format is None:
            raise InputError("the file does not record its data_format; pass one to the call")
        config = {"pool_size": pool_size, "strides": strides, "padding": padding}
        return pooled(kind, inputs, config | {"data_format": data_format})

    return apply


def _clip(x: Tensor, x_min: Any = -np.inf, x_max: Any = np.inf) -> Tensor:
    return activations.clip(x, plain(x_min, "a limit"), plain(x_max, "a limit"))


def _cast(x: Tensor, dtype: Any) -> Tensor:
    if not (
        _is_full_precision(dtype) or (dtype in ("int32", "int64") and heads.is_whole(x, "argmax"))
    ):
        raise InputError(f"a cast to {dtype} rounds its values")
    return x


def _filled(value: float) -> Operation:
    return lambda x, dtype=None: Tensor(np.full(x.shape, value))


def _where(condition: Any, x1: Any, x2: Any) -> Tensor:
    if isinstance(condition, Tensor) and condition.terms:
        return gates.choice(condition, operand(x1), operand(x2))
    return layers.selected(operand(condition).offset != 0, operand(x1), operand(x2))


def _dot(x1: Tensor, x2: Tensor) -> Tensor:
    if len(x2.shape) > 2:
        raise InputError("a second factor with more than two axes is not supported")
    return x1 @ x2 if x1.shape and x2.shape else x1 * x2


def _tensordot(x1: Any, x2: Any, axes: Any = 2) -> Tensor:
    a, b = operand(x1), operand(x2)
    left, right = (range(-axes, 0), range(axes)) if isinstance(axes, int) else map(np.ravel, axes)
    first = list(string.ascii_lowercase[: len(a.shape)])
    second = list(string.ascii_uppercase[: len(b.shape)])
    for i, j in zip(left, right, strict=True):
        second[j] = first[i]
    kept = [letter for letter in first + second if (letter in first) != (letter in second)]
    return layers.einsum(f"{''.join(first)},{''.join(second)}->{''.join(kept)}", [a, b])


def _divide_no_nan(x1: Tensor, x2: Tensor) -> Tensor:
    divisor = x2.constant("the divisor")
    return x1 / np.where(divisor == 0, 1.0, divisor) * (divisor != 0)


def _threshold(x: Tensor, threshold: float, default_value: float) -> Tensor:
    if threshold != default_value:
        raise InputError("a default value other than the threshold makes it discontinuous")
    return activations.clip(x, threshold, np.inf)


def _range(x: Tensor, axis: Any = None, keepdims: bool = False) -> Tensor:
    return layers.reduced(x, "max", axis, keepdims) - layers.reduced(x, "min", axis, keepdims)


def _cumsum(x: Tensor, axis: int | None = None) -> Tensor:
    return layers.running_sum(x.reshaped((-1,)) if axis is None else x, axis or 0)


def _diff(a: Tensor, n: int = 1, axis: int = -1) -> Tensor:
    along = range(len(a.shape))[axis] + 1
    return a.mapped(lambda stack: np.diff(stack, n, along), a.size)


OPERATIONS: dict[str, Operation] = {
    "Add": _binary(operator.add),
    "Subtract": _binary(operator.sub),
    "Multiply": _binary(gates.product),
    **dict.fromkeys(("Divide", "TrueDivide"), _binary(heads.quotient)),
    "Negative": lambda x: -x,
    "Matmul": _binary(operator.matmul),
    "Dot": _binary(_dot),
    "Tensordot": _tensordot,
    "Inner": lambda x1, x2: _tensordot(x1, x2, (-1, -1)),
    "DivideNoNan": _binary(_divide_no_nan),
    "Deg2rad": lambda x: x * (np.pi / 180),
    "Rad2deg": lambda x: x * (180 / np.pi),
    "Trace": lambda x, **place: layers.reduced(keras_layout.diagonal(x, **place), "sum", -1, False),
    "Einsum": lambda *xs, subscripts: layers.einsum(subscripts, [operand(x) for x in xs]),
    "Sum": _reduction("sum"),
    "Mean": _reduction("mean"),
    "Average": lambda x, axis=None: layers.reduced(x, "mean", axis, keepdims=False),
    "Cumsum": _cumsum,
    "Diff": _diff,
    "AveragePool": _pool("mean"),
    # Piecewise linear
    **dict.fromkeys(("Abs", "Absolute", "Fabs"), activations.absolute),
    **dict.fromkeys(("Max", "Amax"), _reduction("max")),
    **dict.fromkeys(("Min", "Amin"), _reduction("min")),
    **dict.fromkeys(("Maximum", "Fmax"), _binary(layers.maximum)),
    **dict.fromkeys(("Minimum", "Fmin"), _binary(layers.minimum)),
    "Ptp": _range,
    "Threshold": _threshold,
    "SparseSigmoid": _named("sparse_sigmoid"),
    "MaxPool": _pool("max"),
    "Clip": _clip,
    "Relu": _named("relu"),
    "Relu6": _named("relu6"),
    "HardTanh": _named("hard_tanh"),
    "HardSigmoid": lambda x: activations.hard_sigmoid(x, 1 / 6),
    "LeakyRelu": lambda x, negative_slope=0.2: activations.leaky_relu(x, negative_slope),
    "SoftShrink": lambda x, threshold=0.5: activations.soft_shrink(x, threshold),
    # Smooth, the parts of such, and heads
    **{kind: _named(kind) for kind in ("Tanh", "Sigmoid", "Softplus", "Silu", "Selu")},
    "LogSigmoid": _named("log_sigmoid"),
    "TanhShrink": _named("tanh_shrink"),
    "Elu": activations.elu,
    "Celu": activations.celu,
    "Gelu": lambda x, approximate: activations.gelu(x, "tanh" if approximate else "none"),
    "Erf": gates.erf,
    "Exp": heads.exp,
    "Square": lambda x: gates.product(x, x),
    "Power": _binary(gates.power),
    **dict.fromkeys(("Greater", "GreaterEqual"), _binary(gates.exceeds)),
    **dict.fromkeys(("Less", "LessEqual"), _binary(lambda a, b: gates.exceeds(b, a))),
    "Where": _where,
    "Softmax": lambda x, axis: heads.softmax(x, axis),
    "LogSoftmax": lambda x, axis: heads.log_softmax(x, axis),
    "Argmax": _extreme(1.0),
    "Argmin": _extreme(-1.0),
    **keras_layout.OPERATIONS,
    # No effect, and constants
    **dict.fromkeys(("Copy", "Positive"), lambda x: x),
    "StopGradient": lambda variable: variable,
    "ConvertToTensor": lambda x, sparse=None, ragged=None: operand(x),
    "Cast": _cast,
    "ZerosLike": _filled(0.0),
    "OnesLike": _filled(1.0),
}
