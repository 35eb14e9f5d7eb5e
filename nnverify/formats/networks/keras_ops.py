"""The functions of `keras.ops`, and operators such as `+` and `[:, :2]`, within a Keras 3 model.

A function's parameters are the call's arguments and the operation's settings, under Keras's
names. A setting that is no parameter here is refused.
"""

from __future__ import annotations

import inspect
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nnverify.formats.networks import activations, gates, heads, layers
from nnverify.formats.networks.budget import require_size
from nnverify.formats.networks.keras_calls import decoded, operand
from nnverify.formats.networks.keras_layers import LAYER_NAMES, pooled
from nnverify.formats.networks.tensor import Tensor, shuffled
from smc_engine.errors import InputError

Operation = Callable[..., Tensor | list[Tensor]]


def is_operation(layer: dict[str, Any], given: list[Any]) -> bool:
    """Whether this is no layer. An .h5 file names no modules, and `Add` is both."""
    if layer.get("module"):
        return "ops" in layer["module"].split(".")
    kind = layer["class_name"]
    if kind not in OPERATIONS or "trainable" in layer["config"]:
        return False
    return kind not in LAYER_NAMES or len(given) > 1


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


def _plain(item: Any, role: str) -> Any:
    if isinstance(item, list | tuple):
        return type(item)(_plain(each, role) for each in item)
    return item.constant(role) if isinstance(item, Tensor) else item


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


def _joining(function: Callable[..., np.ndarray], xs: Sequence[Any], **options: Any) -> Tensor:
    return shuffled([operand(x) for x in xs], lambda *arrays: function(arrays, **options))


def _axes(axis: Any) -> Any:
    return tuple(axis) if isinstance(axis, list) else axis


def _get_item(x: Tensor, key: Any) -> Tensor:
    # JSON has no tuples, and Keras itself reads a list here as one.
    index = _plain(tuple(key) if isinstance(key, list) else key, "the index")
    return x.rearranged(lambda array: array[index])


def _slice(inputs: Tensor, start_indices: Sequence[int], shape: Sequence[int | None]) -> Tensor:
    ends = zip(_plain(start_indices, "the start"), shape, inputs.shape, strict=True)
    key = []
    for start, size, whole in ends:
        stop = whole if size in (None, -1) else start + size
        if not 0 <= start <= stop <= whole:
            raise InputError("the slice passes an end, and back ends disagree on the result")
        key.append(slice(start, stop))
    return _get_item(inputs, key)


def _pieces(x: Tensor, function: Callable[[np.ndarray], Sequence[np.ndarray]]) -> list[Tensor]:
    return [x.taken(np.asarray(i)) for i in function(np.arange(x.size).reshape(x.shape))]


def _repeat(x: Tensor, repeats: Any, axis: int | None = None) -> Tensor:
    require_size((x.size, np.max(repeats)))
    return x.rearranged(lambda array: np.repeat(array, repeats, axis))


def _take(x: Tensor, indices: Any, axis: int | None = None) -> Tensor:
    return operand(x).rearranged(lambda array: np.take(array, _plain(indices, "an index"), axis))


def _pad(x: Tensor, pad_width: Any, mode: str = "constant", constant_values: Any = 0.0) -> Tensor:
    widths = np.broadcast_to(pad_width, (len(x.shape), 2)).tolist()
    return layers.padded(x, widths, mode, operand(constant_values))


def _clip(x: Tensor, x_min: Any = -np.inf, x_max: Any = np.inf) -> Tensor:
    return activations.clip(x, _plain(x_min, "a limit"), _plain(x_max, "a limit"))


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
    "Einsum": lambda *xs, subscripts: layers.einsum(subscripts, [operand(x) for x in xs]),
    "Sum": _reduction("sum"),
    "Mean": _reduction("mean"),
    "Average": lambda x, axis=None: layers.reduced(x, "mean", axis, keepdims=False),
    "Cumsum": _cumsum,
    "Diff": _diff,
    "AveragePool": _pool("mean"),
    # Piecewise linear
    **dict.fromkeys(("Abs", "Absolute"), activations.absolute),
    **dict.fromkeys(("Max", "Amax"), _reduction("max")),
    **dict.fromkeys(("Min", "Amin"), _reduction("min")),
    "Maximum": _binary(layers.maximum),
    "Minimum": _binary(layers.minimum),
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
    # Layout
    "GetItem": _get_item,
    "Slice": _slice,
    "Take": _take,
    "Reshape": lambda x, newshape: x.reshaped(newshape),
    "Ravel": lambda x: x.reshaped((-1,)),
    "Transpose": lambda x, axes=None: x.transposed(axes),
    "Swapaxes": lambda x, axis1, axis2: x.rearranged(lambda a: a.swapaxes(axis1, axis2)),
    "Moveaxis": lambda x, source, destination: x.rearranged(
        lambda array: np.moveaxis(array, source, destination)
    ),
    "Squeeze": lambda x, axis=None: x.reshaped(x.offset.squeeze(_axes(axis)).shape),
    "ExpandDims": lambda x, axis: x.reshaped(np.expand_dims(x.offset, axis).shape),
    "BroadcastTo": lambda x, shape: x.broadcast(shape),
    "Flip": lambda x, axis=None: x.rearranged(lambda array: np.flip(array, axis)),
    "Roll": lambda x, shift, axis=None: x.rearranged(lambda array: np.roll(array, shift, axis)),
    "Tile": layers.tiled,
    "Repeat": _repeat,
    "Pad": _pad,
    "Concatenate": lambda xs, axis=0: _joining(np.concatenate, xs, axis=axis),
    "Append": lambda x1, x2, axis=None: _joining(np.concatenate, [x1, x2], axis=axis),
    "Stack": lambda x, axis=0: _joining(np.stack, x, axis=axis),
    "Hstack": lambda xs: _joining(np.hstack, xs),
    "Vstack": lambda xs: _joining(np.vstack, xs),
    "Dstack": lambda xs: _joining(np.dstack, xs),
    "Split": lambda x, indices_or_sections, axis=0: _pieces(
        x, lambda array: np.split(array, indices_or_sections, axis)
    ),
    "Unstack": lambda x, num=None, axis=0: _pieces(x, lambda a: list(np.moveaxis(a, axis, 0))),
    # No effect, and constants
    **dict.fromkeys(("Copy", "Positive"), lambda x: x),
    "StopGradient": lambda variable: variable,
    "ConvertToTensor": lambda x, sparse=None, ragged=None: operand(x),
    "Cast": _cast,
    "ZerosLike": _filled(0.0),
    "OnesLike": _filled(1.0),
}
